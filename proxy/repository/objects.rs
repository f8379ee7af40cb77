//! A repository's commits, trees and blobs, read and written in this process by libgit2.
//!
//! No text is read from the working tree, so no symlink on disk is ever followed.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap, HashSet, hash_map};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use git2::build::TreeUpdateBuilder;
use git2::{
    ConfigLevel, ErrorCode, FileMode, Oid, Repository, RepositoryOpenFlags, Signature, Sort,
    StatusOptions, Tree,
};

use super::{Author, Transaction, Worktree};

/// A few small trees that name one another can stand for billions of files.
pub(super) const MAX_CHANGES: usize = 500_000;
const MAX_PATH_BYTES: usize = 64 << 20;
pub(super) const MAX_DEPTH: usize = 64;
/// Linux follows 40.
const MAX_LINK_HOPS: usize = 41;

pub struct Objects {
    pub(super) repo: Repository,
    pub(super) path: PathBuf,
    /// Another folder of objects that it reads.
    pub(super) borrowed: Option<PathBuf>,
}

/// What a tree holds under one name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub id: Oid,
    pub mode: i32,
}

impl Entry {
    pub fn file(id: Oid) -> Self {
        Self { id, mode: FileMode::Blob.into() }
    }

    pub fn is_file(self) -> bool {
        self.mode & 0o170000 == 0o100000
    }

    pub fn is_link(self) -> bool {
        self.mode == i32::from(FileMode::Link)
    }

    pub fn is_folder(self) -> bool {
        self.mode == i32::from(FileMode::Tree)
    }

    pub(super) fn of(entry: &git2::TreeEntry<'_>) -> Self {
        Self { id: entry.id(), mode: entry.filemode() }
    }
}

/// One path that differs between two trees. It is never a folder.
#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    /// With U+FFFD where the name is not UTF-8.
    pub path: String,
    pub old: Option<Entry>,
    pub new: Option<Entry>,
}

#[derive(Debug, thiserror::Error)]
#[error("it has over {MAX_CHANGES} files or changes, 64 MiB of names, or folders {MAX_DEPTH} deep")]
pub struct TooBig;

/// Keeps libgit2 from the operator's own git settings, which a confined thread could not read.
/// It must be called before any other thread starts.
pub fn ignore_personal_config() -> Result<()> {
    for level in [ConfigLevel::System, ConfigLevel::XDG, ConfigLevel::Global] {
        // SAFETY: this writes libgit2's global state with no lock, and there is no other thread.
        #[allow(unsafe_code)]
        unsafe {
            git2::opts::set_search_path(level, "")?;
        }
    }
    Ok(())
}

fn signature(name: &str, email: &str) -> Result<Signature<'static>, git2::Error> {
    #[cfg(test)]
    if let Some(simulation) = crate::base::simulation::Simulation::current() {
        return Signature::new(name, email, &git2::Time::new(simulation.now().0, 0));
    }
    Signature::now(name, email)
}

impl Objects {
    /// In a wiki's repository, call it inside the wiki's sandbox.
    pub fn open(path: &Path) -> Result<Self> {
        super::tampering::refuse_ways_out(path)?;
        let flags = RepositoryOpenFlags::NO_SEARCH | RepositoryOpenFlags::NO_DOTGIT;
        let repo = Repository::open_ext(path.join(".git"), flags, [""; 0])
            .with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self { repo, path: path.into(), borrowed: None })
    }

    /// The full name of the branch that Otterwiki shows.
    pub fn branch(&self) -> Result<String> {
        Transaction::read(&self.path)
            .map_or_else(|| self.checked_out_branch(), |one| Ok(one.branch))
    }

    pub(super) fn checked_out_branch(&self) -> Result<String> {
        let head = self.repo.find_reference("HEAD")?;
        Ok(head.symbolic_target()?.context("HEAD is not on a branch")?.to_owned())
    }

    /// The last commit that has been accepted. `None` before the first.
    pub fn head(&self) -> Result<Option<Oid>> {
        loop {
            let tip = self.tip();
            if let Some(open) = Transaction::read(&self.path) {
                return Ok(open.base);
            }
            // One may have ended in between, and been rolled back.
            let again = self.tip()?;
            if tip.is_ok_and(|tip| tip == again) {
                return Ok(again);
            }
        }
    }

    /// Where the branch is, be that a worker's commit that has yet to be judged.
    pub(super) fn tip(&self) -> Result<Option<Oid>> {
        match self.repo.refname_to_id("HEAD") {
            Err(error) if matches!(error.code(), ErrorCode::NotFound | ErrorCode::UnbornBranch) => {
                Ok(None)
            }
            found => Ok(Some(found?)),
        }
    }

    pub fn commit(&self, id: Oid) -> Result<git2::Commit<'_>> {
        Ok(self.repo.find_commit(id)?)
    }

    /// `None` unless exactly one object starts with these digits, and it is a commit.
    pub fn commit_starting(&self, prefix: &str) -> Option<Oid> {
        self.repo.find_commit_by_prefix(prefix).ok().map(|commit| commit.id())
    }

    /// The commit that git takes `name` for, such as `HEAD~2` or the start of an id.
    pub fn commit_named(&self, name: &str) -> Option<git2::Commit<'_>> {
        self.repo.revparse_single(name).ok()?.peel_to_commit().ok()
    }

    pub fn has_ancestor(&self, commit: Oid, ancestor: Oid) -> bool {
        commit == ancestor || self.repo.graph_descendant_of(commit, ancestor).unwrap_or(false)
    }

    /// The commits that `new` has and `old` lacks, parents first.
    pub fn commits_between(&self, old: Option<Oid>, new: Oid) -> Result<Vec<Oid>> {
        let mut walk = self.repo.revwalk()?;
        walk.set_sorting(Sort::TOPOLOGICAL | Sort::TIME | Sort::REVERSE)?;
        walk.push(new)?;
        old.map(|old| walk.hide(old)).transpose()?;
        Ok(walk.collect::<Result<_, _>>()?)
    }

    /// Removes a commit that has just been written, and that no branch has.
    pub fn discard_commit(&self, id: Oid) {
        if let Err(error) = std::fs::remove_file(self.path.join(loose_file(id))) {
            tracing::warn!(%error, %id, "a refused commit stays on disk until the next clean-up");
        }
    }

    pub fn size(&self, blob: Oid) -> Result<u64> {
        Ok(self.repo.odb()?.read_header(blob)?.0 as u64)
    }

    pub fn blob(&self, id: Oid) -> Result<git2::Blob<'_>> {
        Ok(self.repo.find_blob(id)?)
    }

    /// Git LFS keeps the content of such a file on another server.
    pub fn is_lfs_pointer(&self, file: Entry) -> bool {
        let starts_so = |blob: git2::Blob<'_>| {
            blob.content().starts_with(b"version https://git-lfs.github.com/spec/")
        };
        self.size(file.id).is_ok_and(|size| size < 1024) && self.blob(file.id).is_ok_and(starts_so)
    }

    pub fn entry(&self, commit: Oid, path: &str) -> Result<Option<Entry>> {
        let tree = self.commit(commit)?.tree()?;
        Ok(tree.get_path(Path::new(path)).ok().as_ref().map(Entry::of))
    }

    /// The file at `path`, through any symlinks that stay inside the tree.
    pub fn follow(&self, commit: Oid, path: &str) -> Result<Option<Entry>> {
        Ok(self.resolve(commit, path)?.map(|(_, entry)| entry))
    }

    /// The same, with the path at which that file really is.
    pub fn resolve(&self, commit: Oid, path: &str) -> Result<Option<(String, Entry)>> {
        let mut path = path.to_owned();
        for _ in 0..MAX_LINK_HOPS {
            let Some((start, entry)) = self.first_leaf(commit, &path)? else { break };
            let rest = &path[start.len()..];
            if !entry.is_link() {
                let is_the_file = entry.is_file() && rest.is_empty();
                return Ok(is_the_file.then_some((path, entry)));
            }
            let Some(target) = self.link_target(start, entry)? else { break };
            path = target + rest;
        }
        Ok(None)
    }

    /// The first thing on the way to `path` that is not a folder.
    fn first_leaf<'a>(&self, commit: Oid, path: &'a str) -> Result<Option<(&'a str, Entry)>> {
        let (mut tree, mut end) = (self.commit(commit)?.tree()?, 0);
        for part in path.split('/') {
            let Some((kind, entry)) = tree.get_name(part).map(|one| (one.kind(), Entry::of(&one)))
            else {
                break;
            };
            if kind != Some(git2::ObjectType::Tree) {
                return Ok(Some((&path[..end + part.len()], entry)));
            }
            (tree, end) = (self.repo.find_tree(entry.id)?, end + part.len() + 1);
        }
        Ok(None)
    }

    /// Where the symlink at `path` leads, unless that may be outside the tree.
    pub fn link_target(&self, path: &str, link: Entry) -> Result<Option<String>> {
        if self.size(link.id)? > 4096 {
            return Ok(None);
        }
        let blob = self.blob(link.id)?;
        let target = std::str::from_utf8(blob.content()).ok();
        Ok(target.and_then(|target| crate::markdown::names::link_target(path, target)))
    }

    /// The plain files that are directly in a folder, by name.
    pub fn files_in(&self, commit: Oid, folder: &str) -> Result<Vec<(String, Entry)>> {
        let Some(folder) = self.entry(commit, folder)?.filter(|entry| entry.is_folder()) else {
            return Ok(Vec::new());
        };
        let tree = self.repo.find_tree(folder.id)?;
        let named = |one: git2::TreeEntry<'_>| {
            Some((str::from_utf8(one.name_bytes()).ok()?.to_owned(), Entry::of(&one)))
        };
        Ok(tree.iter().filter_map(named).filter(|(_, entry)| entry.is_file()).collect())
    }

    pub fn changes(&self, old: Option<Oid>, new: Option<Oid>) -> Result<Vec<Change>> {
        let tree_of = |commit: Option<Oid>| -> Result<Option<Oid>> {
            commit.map(|id| Ok(self.commit(id)?.tree_id())).transpose()
        };
        let mut comparison =
            Comparison { objects: self, changes: Vec::new(), visited: 0, path_bytes: 0 };
        comparison.compare("", tree_of(old)?, tree_of(new)?)?;
        Ok(comparison.changes)
    }

    /// What a commit did itself. For a merge, that is what differs from every parent, and each
    /// change of one parent's that it dropped, as `merge -s ours` does.
    pub fn own_changes(&self, commit: &git2::Commit<'_>) -> Result<Vec<Change>> {
        let parents: Vec<Oid> = commit.parent_ids().collect();
        if parents.len() < 2 {
            return self.changes(parents.first().copied(), Some(commit.id()));
        }
        let mut differences = Vec::new();
        for parent in &parents {
            let changes = self.changes(Some(*parent), Some(commit.id()))?;
            let by_path = changes.into_iter().map(|change| (change.path.clone(), change));
            differences.push(by_path.collect::<BTreeMap<_, _>>());
        }
        // For two parents: the paths that the first has changed since they parted.
        let mut changed_since: HashMap<[usize; 2], HashSet<String>> = HashMap::new();
        let mut own = BTreeMap::new();
        for (side, changes) in differences.iter().enumerate() {
            for (path, change) in changes {
                let taken_from = differences.iter().position(|other| !other.contains_key(path));
                let is_own = match taken_from.map(|other| changed_since.entry([side, other])) {
                    None => true,
                    Some(hash_map::Entry::Occupied(known)) => known.get().contains(path),
                    Some(hash_map::Entry::Vacant(place)) => {
                        let [side, other] = place.key().map(|position| parents[position]);
                        place.insert(self.changed_since_parting(side, other)?).contains(path)
                    }
                };
                if is_own {
                    own.entry(path).or_insert(change);
                }
            }
        }
        Ok(own.into_values().cloned().collect())
    }

    /// The paths at which `side` differs from each of its last common ancestors with `other`.
    fn changed_since_parting(&self, side: Oid, other: Oid) -> Result<HashSet<String>> {
        let bases: Vec<Option<Oid>> = match self.repo.merge_bases(side, other) {
            Err(error) if error.code() == ErrorCode::NotFound => vec![None],
            found => found?.iter().copied().map(Some).collect(),
        };
        let mut common: Option<HashSet<String>> = None;
        for base in bases {
            let paths = self.changes(base, Some(side))?.into_iter().map(|change| change.path);
            let is_common = |path: &String| common.as_ref().is_none_or(|all| all.contains(path));
            common = Some(paths.filter(is_common).collect());
        }
        Ok(common.unwrap_or_default())
    }

    pub fn write_blob(&self, content: &[u8]) -> Result<Entry> {
        Ok(Entry::file(self.repo.blob(content)?))
    }

    /// Makes a commit that no branch has yet. It and all that it adds are on disk on return.
    pub fn write_commit(
        &self,
        parent: Option<Oid>,
        changes: &[Change],
        author: &Author,
        message: &str,
    ) -> Result<Oid> {
        let tree = self.repo.find_tree(self.tree_with(parent, changes)?)?;
        let parent = parent.map(|id| self.commit(id)).transpose()?;
        let sign = |who: &Author| signature(&who.name, &who.email);
        // git has no signature for a name that is all punctuation.
        let author = sign(author).or_else(|_| signature("Unnamed", &author.email))?;
        let parents: Vec<_> = parent.iter().collect();
        let committer = sign(&Author::gateway())?;
        let id = self.repo.commit(None, &author, &committer, message, &tree, &parents)?;
        self.sync_commit(id, changes).map(|()| id)
    }

    pub(super) fn tree_with(&self, parent: Option<Oid>, changes: &[Change]) -> Result<Oid> {
        let parent = parent.map(|id| self.commit(id)).transpose()?;
        let mut tree = match &parent {
            Some(parent) => parent.tree()?,
            None => self.repo.find_tree(self.repo.treebuilder(None)?.write()?)?,
        };
        // In two rounds, since a folder may take the name of a file that is removed.
        for removing in [true, false] {
            let mut round = changes.iter().filter(|one| one.new.is_none() == removing).peekable();
            if round.peek().is_none() {
                continue;
            }
            let mut update = TreeUpdateBuilder::new();
            for Change { path, new, .. } in round {
                match new {
                    Some(entry) => update.upsert(path, entry.id, file_mode(*entry)),
                    None => update.remove(path),
                };
            }
            tree = self.repo.find_tree(update.create_updated(&self.repo, &tree)?)?;
        }
        Ok(tree.id())
    }

    /// Puts a commit on disk, with the trees and blobs of its changes.
    pub(super) fn sync_commit(&self, id: Oid, changes: &[Change]) -> Result<()> {
        let tree = self.commit(id)?.tree()?;
        let mut written = HashSet::from([id, tree.id()]);
        for Change { path, new, .. } in changes {
            written.extend(new.map(|entry| entry.id));
            let folders = Path::new(path).ancestors().skip(1);
            written.extend(folders.filter_map(|one| tree.get_path(one).ok()).map(|one| one.id()));
        }
        let files: Vec<String> = written.into_iter().map(loose_file).collect();
        Worktree::open(&self.path)?.sync(files.iter().map(String::as_str))
    }

    /// Makes the commits after `base` again, each with one more paragraph in its message.
    pub(super) fn with_trailer(&self, base: Option<Oid>, tip: Oid, trailer: &str) -> Result<Oid> {
        let mut copies = HashMap::new();
        for id in self.commits_between(base, tip)? {
            let old = self.commit(id)?;
            let parents = old.parent_ids().map(|id| self.commit(*copies.get(&id).unwrap_or(&id)));
            let parents = parents.collect::<Result<Vec<_>>>()?;
            let text = String::from_utf8_lossy(old.message_bytes());
            let text = Some(text.trim()).filter(|text| !text.is_empty()).unwrap_or("Update");
            let (message, parents) = (format!("{text}\n\n{trailer}\n"), Vec::from_iter(&parents));
            let (author, committer, tree) = (old.author(), old.committer(), old.tree()?);
            copies.insert(
                id,
                self.repo.commit(None, &author, &committer, &message, &tree, &parents)?,
            );
        }
        Ok(*copies.get(&tip).unwrap_or(&tip))
    }

    /// Whether the working tree and git's index hold just what the branch does.
    pub(super) fn is_clean(&self) -> Result<bool> {
        let mut options = StatusOptions::new();
        options.include_untracked(true).recurse_untracked_dirs(true).exclude_submodules(true);
        options.include_ignored(true).recurse_ignored_dirs(true);
        // GitPython leaves a file's times out of the index, so it would be read again each time.
        let mut list = |update| self.repo.statuses(Some(options.update_index(update)));
        Ok(list(true).or_else(|_| list(false))?.is_empty())
    }

    /// Also reads the objects in `folder`, until this is dropped.
    pub fn borrow_from(&mut self, folder: &Path) -> Result<()> {
        self.borrowed = Some(folder.into());
        let folder = folder.to_str().context("data_dir is not UTF-8")?;
        Ok(self.repo.odb()?.add_disk_alternate(folder)?)
    }
}

/// Where an object is in the repository, unless it has been packed.
pub(super) fn loose_file(id: Oid) -> String {
    let name = id.to_string();
    format!(".git/objects/{}/{}", &name[..2], &name[2..])
}

fn file_mode(entry: Entry) -> FileMode {
    let modes = [FileMode::BlobExecutable, FileMode::Link, FileMode::Commit];
    modes.into_iter().find(|mode| i32::from(*mode) == entry.mode).unwrap_or(FileMode::Blob)
}

/// libgit2's own diff opens every subtree, changed or not, and has no limit.
struct Comparison<'a> {
    objects: &'a Objects,
    changes: Vec<Change>,
    visited: usize,
    path_bytes: usize,
}

impl Comparison<'_> {
    fn compare(&mut self, folder: &str, old: Option<Oid>, new: Option<Oid>) -> Result<()> {
        if old == new {
            return Ok(());
        }
        ensure!(folder.matches('/').count() <= MAX_DEPTH, TooBig);
        let objects = self.objects;
        let load = |id: Option<Oid>| id.map(|id| objects.repo.find_tree(id)).transpose();
        let (old, new) = (load(old)?, load(new)?);
        let mut olds = old.iter().flat_map(Tree::iter).peekable();
        let mut news = new.iter().flat_map(Tree::iter).peekable();
        loop {
            let (old, new) = match (olds.peek(), news.peek()) {
                (None, None) => return Ok(()),
                (old, new) => match old.zip(new).map(|(old, new)| old.cmp(new)) {
                    Some(Ordering::Less) => (olds.next(), None),
                    Some(Ordering::Greater) => (None, news.next()),
                    _ => (olds.next(), news.next()),
                },
            };
            let name = old.as_ref().or(new.as_ref()).map_or(&b""[..], |one| one.name_bytes());
            let (old, new) = (old.as_ref().map(Entry::of), new.as_ref().map(Entry::of));
            if old == new {
                continue;
            }
            self.visited += 1;
            self.path_bytes += folder.len() + name.len();
            ensure!(self.visited <= MAX_CHANGES && self.path_bytes <= MAX_PATH_BYTES, TooBig);
            let path = format!("{folder}{}", String::from_utf8_lossy(name));
            // git sorts a folder as if its name ended in a slash, so a file never pairs with one.
            if old.or(new).is_some_and(Entry::is_folder) {
                self.compare(&format!("{path}/"), old.map(|one| one.id), new.map(|one| one.id))?;
            } else {
                self.changes.push(Change { path, old, new });
            }
        }
    }
}
