//! Objects that a power cut left empty or cut short, and the way back to the last whole commit.
//!
//! The gateway flushes all that it accepts. This is for what it did not: the operator's commits, a
//! worker's write that was under way, and whatever an earlier release left.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use git2::{ObjectType, Oid};

use super::folder::read_note;
use super::objects::{TooBig, loose_file};
use super::worktree::OnDisk;
use super::{Folder, Git, Objects, Transaction, Unjudged, Worktree, recovery, refs};

/// No more history than this is given up. Older damage is left for the operator, and a backup.
const MOST_COMMITS: usize = 100;
/// How many of the newest objects the quick look reads, and up to what size.
const NEWEST: (usize, u64) = (12, 256 << 10);

const NONE_WHOLE: &str = "none of the last commits is whole; restore a backup";

/// A quick look.
pub fn is_suspected(repo: &Path) -> bool {
    let Ok(objects) = Objects::open(repo) else { return false };
    let mut loose = loose_objects(repo);
    loose.sort_by_key(|(_, file)| Reverse(file.modified().ok()));
    let mut newest = loose.iter().take(NEWEST.0).filter(|(_, file)| file.len() <= NEWEST.1);
    let check = Check { objects: &objects, damaged: HashSet::new() };
    loose.iter().any(|(_, file)| file.len() == 0)
        || newest.any(|(id, _)| !is_readable(repo, *id))
        || objects.head().map_or(true, |head| match head {
            Some(head) => !check.is_whole(head),
            None => has_lost_its_branch(&objects),
        })
}

pub struct WentBack {
    /// `None` if the branch's own file was damaged.
    pub from: Option<Oid>,
    pub to: Oid,
}

/// Sets the damaged objects aside. If the branch needs any that cannot be made again, it is put at
/// its last whole commit, and the working tree is left as it is.
pub fn repair(git: &Git, folder: &Folder) -> Result<Option<WentBack>> {
    let repo = folder.repo();
    let objects = Objects::open(&repo)?;
    let loose = loose_objects(&repo).into_iter().map(|(id, _)| id);
    let mut damaged = loose.filter(|id| !is_readable(&repo, *id)).collect();
    make_blobs_again(folder, &objects, &mut damaged)?;
    let (check, branch) = (Check { objects: &objects, damaged }, objects.branch()?);
    let (head, whole) = match objects.head() {
        Ok(Some(head)) => (Some(head), Some(check.last_whole(&branch, head)?)),
        _ if has_lost_its_branch(&objects) => {
            let last = check.newest_readable(None).context(NONE_WHOLE)?;
            (None, Some(check.last_whole(&branch, last)?))
        }
        unborn => (unborn?, None),
    };
    let went_back = whole.filter(|_| head != whole);
    if let Some(whole) = went_back {
        if let Some(head) = head.filter(|_| check.damaged.is_empty()) {
            confirm_missing(git, &repo, whole, head)?;
        }
        tracing::error!(
            repository = %repo.display(),
            %whole,
            last = head.map(|head| head.to_string()),
            "the last commits are damaged: the wiki goes back to its last whole one"
        );
        if let Some(open) = Transaction::read(&repo) {
            Unjudged::begin(folder, open.rights, whole)?;
        }
        refs::force(&repo, &branch, Some(whole))?;
        // It began at a commit that is gone, so there is nothing to roll it back to.
        if Transaction::is_open(&repo) {
            Transaction::forget(&repo)?;
        }
    }
    for id in &check.damaged {
        recovery::rescue(folder, OsStr::new(&loose_file(*id)))?;
    }
    if went_back.is_some() {
        refs::forget_after(&repo, &branch, whole)?;
        let _ = fs::remove_file(repo.join(".git/objects/info/commit-graph"));
    }
    // The index may name what has gone.
    if let Some(whole) = whole.filter(|_| went_back.is_some() || !check.damaged.is_empty()) {
        git.run(&repo, &["read-tree", &whole.to_string()])?;
    }
    Ok(went_back.map(|to| WentBack { from: head, to }))
}

/// Whether the file that says where the branch is has been emptied, or has gone while its log stays.
fn has_lost_its_branch(objects: &Objects) -> bool {
    let Ok(branch) = objects.branch() else { return false };
    let read = |name: &str| read_note(&objects.path.join(".git").join(name));
    match read(&branch) {
        Some(text) => text.trim().len() != 40 || text.contains('\0'),
        None => {
            let is_empty = |text: String| text.bytes().all(|byte| byte == 0);
            let has_log = objects.path.join(".git/logs").join(&branch).exists();
            read("packed-refs").map_or(has_log && matches!(objects.tip(), Ok(None)), is_empty)
        }
    }
}

/// A file in the working tree may be just what a damaged blob held. That costs no history.
fn make_blobs_again(folder: &Folder, objects: &Objects, damaged: &mut HashSet<Oid>) -> Result<()> {
    let (Ok(index), worktree) = (objects.repo.index(), Worktree::open(&objects.path)?) else {
        return Ok(());
    };
    for entry in index.iter() {
        let Ok(path) = str::from_utf8(&entry.path) else { continue };
        if damaged.contains(&entry.id) && worktree.look(path)? == OnDisk::Blob(entry.id) {
            recovery::rescue(folder, OsStr::new(&loose_file(entry.id)))?;
            objects.repo.blob_path(&objects.path.join(path))?;
            worktree.sync([loose_file(entry.id).as_str()].into_iter())?;
            damaged.remove(&entry.id);
            tracing::warn!(file = path, "a damaged object was made again from the working tree");
        }
    }
    Ok(())
}

/// An object can also seem to be missing when files cannot be opened. History is not given up on
/// libgit2's word alone.
fn confirm_missing(git: &Git, repo: &Path, whole: Oid, head: Oid) -> Result<()> {
    let mut folders = fs::read_dir(repo.join(".git/objects"))?.flatten();
    ensure!(!folders.any(|one| one.path().is_symlink()), ".git/objects has a symlink; remove it");
    let mut walk = git.command(repo);
    walk.args(["rev-list", "--objects", "--quiet", &format!("{whole}..{head}")]);
    let code = walk.output()?.status.code();
    ensure!(code.is_some_and(|code| code != 0), "git reads commits that the gateway cannot");
    Ok(())
}

struct Check<'a> {
    objects: &'a Objects,
    damaged: HashSet<Oid>,
}

impl Check<'_> {
    /// The parent of the earliest damaged commit.
    fn last_whole(&self, branch: &str, head: Oid) -> Result<Oid> {
        let mut line = vec![head];
        while line.len() <= MOST_COMMITS
            && let Some(parent) = self.parent_of(branch, line[line.len() - 1])
        {
            line.push(parent);
        }
        match line.iter().rposition(|commit| !self.is_whole(*commit)) {
            None => Ok(head),
            Some(earliest) if earliest + 1 < line.len() => Ok(line[earliest + 1]),
            Some(_) => bail!(NONE_WHOLE),
        }
    }

    fn parent_of(&self, branch: &str, commit: Oid) -> Option<Oid> {
        match self.commit(commit) {
            Some(commit) => commit.parent_ids().next(),
            None => refs::before(&self.objects.path, branch, commit)
                .or_else(|| self.newest_readable(Some(commit))),
        }
    }

    fn commit(&self, id: Oid) -> Option<git2::Commit<'_>> {
        (!self.damaged.contains(&id)).then(|| self.objects.commit(id).ok())?
    }

    /// Whether it, and all that it adds to its parent, can be read.
    fn is_whole(&self, id: Oid) -> bool {
        let Some(commit) = self.commit(id) else { return false };
        let changes = self.objects.changes(commit.parent_ids().next(), Some(id));
        let (changes, store) = match changes.and_then(|all| Ok((all, self.objects.repo.odb()?))) {
            Ok(found) => found,
            Err(error) => return error.is::<TooBig>(),
        };
        let added = changes.iter().filter_map(|change| change.new);
        let mut blobs = added.filter(|entry| entry.is_file() || entry.is_link());
        blobs.all(|blob| !self.damaged.contains(&blob.id) && store.exists(blob.id))
    }

    /// With no log to go by: the newest commit that nothing is built on, and that is not itself
    /// built on `lost`.
    fn newest_readable(&self, lost: Option<Oid>) -> Option<Oid> {
        let (store, mut commits) = (self.objects.repo.odb().ok()?, Vec::new());
        let note = |id: &Oid| {
            let is_commit = || matches!(store.read_header(*id), Ok((_, ObjectType::Commit)));
            if !self.damaged.contains(id) && is_commit() {
                commits.extend(self.commit(*id));
            }
            true
        };
        store.foreach(note).ok()?;
        let parents: HashSet<Oid> = commits.iter().flat_map(git2::Commit::parent_ids).collect();
        commits.retain(|commit| !parents.contains(&commit.id()));
        commits.sort_by_key(|commit| Reverse(commit.time().seconds()));
        let is_cut_off = |tip: &git2::Commit<'_>| {
            let parent = |id: &Oid| self.commit(*id)?.parent_ids().next();
            let mut line = std::iter::successors(Some(tip.id()), parent).take(MOST_COMMITS);
            line.any(|id| Some(id) == lost || self.commit(id).is_none())
        };
        commits.iter().find(|tip| !is_cut_off(tip)).map(git2::Commit::id)
    }
}

fn loose_objects(repo: &Path) -> Vec<(Oid, Metadata)> {
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let mut found = Vec::new();
    for folder in entries(&repo.join(".git/objects")).filter(|one| one.file_name().len() == 2) {
        for file in entries(&folder.path()).filter(|file| file.file_name().len() == 38) {
            let name = format!("{}{}", folder.file_name().display(), file.file_name().display());
            found.extend(name.parse().ok().zip(file.metadata().ok().filter(Metadata::is_file)));
        }
    }
    found
}

/// Whether it unpacks, with a right checksum, to as many bytes as its header says. One that cannot
/// be opened may just have been packed, and is not known to be damaged.
fn is_readable(repo: &Path, id: Oid) -> bool {
    let Ok(file) = File::open(repo.join(loose_file(id))) else { return true };
    let check = || {
        let (mut object, mut header) =
            (BufReader::new(flate2::read::ZlibDecoder::new(file)), vec![]);
        (&mut object).take(32).read_until(0, &mut header).ok()?;
        let size = str::from_utf8(header.strip_suffix(b"\0")?).ok()?.split_once(' ')?.1;
        Some(size.parse() == Ok(io::copy(&mut object, &mut io::sink()).ok()?))
    };
    check() == Some(true)
}
