//! Commits that were made in an excerpt, on their way to the wiki.
//!
//! Every file's content comes along, so naming a hidden file's id gets nobody that file.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Read, Seek, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use git2::{ErrorClass, ObjectType, Oid};
use tempfile::SpooledTempFile;

use super::Filter;
use super::commit_text::CommitText;
use crate::access::Sight;
use crate::base::disk::{self, DiskFull};
use crate::repository::commits::refuse;
use crate::repository::objects::are_nested;
use crate::repository::{Change, Objects, Rejection};

/// A parcel whose files have more bytes than this keeps them on disk.
const MAX_BYTES_IN_MEMORY: usize = 1 << 20;
/// A rough figure for what a commit adds to the history besides its own text and its files.
const OVERHEAD_BYTES_PER_COMMIT: u64 = 768;

pub struct Parcel {
    /// The excerpt's commits, parents first.
    commits: Vec<ExcerptCommit>,
    /// The size of each blob that the commits bring.
    blob_sizes: BTreeMap<Oid, u64>,
    /// The contents of those blobs, one after the other, in the order of `blob_sizes`.
    blob_contents: SpooledTempFile,
    /// The commits that `unpack` has added to the wiki's objects.
    added_commits: Vec<Oid>,
}

struct ExcerptCommit {
    id: Oid,
    text: Vec<u8>,
    /// How the commit differs from each of its parents. A commit with no parent has one list, of
    /// all its files.
    changes_by_parent: Vec<Vec<Change>>,
}

impl Parcel {
    /// Packs the excerpt's commits after `from`, up to `to`. This must run in the excerpt's
    /// sandbox.
    pub fn of(
        objects: &Objects,
        (from, to): (Option<Oid>, Oid),
        scratch: &Path,
        max_bytes: u64,
    ) -> Result<Self, Rejection> {
        let mut commits = Vec::new();
        let mut blob_sizes = BTreeMap::new();
        for id in objects.commits_between(from, to)? {
            let commit = ExcerptCommit::read(objects, id)?;
            for file in commit.all_changes().filter_map(|change| change.new) {
                blob_sizes.insert(file.id, objects.size(file.id)?);
            }
            commits.push(commit);
        }
        let bytes = blob_sizes.values().sum();
        if bytes > max_bytes {
            let max_mib = max_bytes >> 20;
            return refuse(format!("the files of its commits hold over {max_mib} MiB; send fewer"));
        }
        disk::require_room(scratch, bytes).map_err(anyhow::Error::from)?;
        let mut blob_contents = SpooledTempFile::new_in(MAX_BYTES_IN_MEMORY, scratch);
        for id in blob_sizes.keys() {
            blob_contents.write_all(objects.blob(*id)?.content()).map_err(anyhow::Error::from)?;
        }
        Ok(Self { commits, blob_sizes, blob_contents, added_commits: Vec::new() })
    }

    /// Returns the size of each blob that the commits bring.
    pub fn sizes(&self) -> HashMap<Oid, u64> {
        self.blob_sizes.clone().into_iter().collect()
    }

    /// Returns roughly how many bytes the parcel would add to the wiki's `objects`.
    pub fn history_bytes(&self, objects: &Objects) -> u64 {
        let mut bytes = 0;
        for (id, size) in &self.blob_sizes {
            let is_new = objects.size(*id).is_err();
            if is_new {
                bytes += size;
            }
        }
        for commit in &self.commits {
            bytes += commit.text.len() as u64 + OVERHEAD_BYTES_PER_COMMIT;
        }
        bytes
    }

    /// Makes the same commits in the wiki, on no branch, and returns the last. They are on disk on
    /// return. This must run in the wiki's sandbox.
    pub fn unpack(&mut self, objects: &Objects, filter: &Filter) -> Result<Oid, Rejection> {
        for Change { path, .. } in self.commits.iter().flat_map(ExcerptCommit::all_changes) {
            if !filter.cut().shows(path) {
                return refuse(format!("a commit changes {path:?}, which is not yours to change"));
            }
        }
        self.store_blobs(objects)?;
        let mut counterparts = HashMap::new();
        let mut last = None;
        for commit in &self.commits {
            let draft = WikiCommit::plan(objects, filter, commit, &counterparts)?;
            let id = draft.write(objects, &mut self.added_commits)?;
            counterparts.insert(commit.id, id);
            last = Some(id);
        }
        Ok(last.context("a parcel has no commit")?)
    }

    /// Removes the commits that `unpack` has made.
    pub fn discard(&self, objects: &Objects) {
        for commit in &self.added_commits {
            objects.discard_commit(*commit);
        }
    }

    fn store_blobs(&mut self, objects: &Objects) -> Result<()> {
        let odb = objects.repo.odb()?;
        self.blob_contents.rewind()?;
        for (id, size) in &self.blob_sizes {
            let mut writer = odb.writer(*size as usize, ObjectType::Blob)?;
            let mut content = (&mut self.blob_contents).take(*size);
            if let Err(error) = io::copy(&mut content, &mut writer) {
                // git2's stream does not say why a write has failed, so the disk is asked.
                ensure!(!disk::is_full(&objects.path), DiskFull);
                return Err(error.into());
            }
            ensure!(writer.finalize()? == *id, "a file of the excerpt is not what its id says");
        }
        Ok(())
    }
}

impl ExcerptCommit {
    fn read(objects: &Objects, id: Oid) -> Result<Self> {
        let text = objects.repo.odb()?.read(id)?.data().to_vec();
        let parents = CommitText::parse(&text)?.parents;
        let mut changes_by_parent = Vec::new();
        if parents.is_empty() {
            changes_by_parent.push(objects.changes(None, Some(id))?);
        }
        for parent in parents {
            changes_by_parent.push(objects.changes(Some(parent), Some(id))?);
        }
        Ok(Self { id, text, changes_by_parent })
    }

    fn all_changes(&self) -> impl Iterator<Item = &Change> {
        self.changes_by_parent.iter().flatten()
    }
}

/// The commit that is to be made in the wiki for one of the excerpt's.
struct WikiCommit<'a> {
    /// The excerpt's commit, whose headers and message are kept.
    text: CommitText<'a>,
    parents: Vec<Oid>,
    /// The parent whose tree, hidden files and all, `changes` are made in.
    base: Option<Oid>,
    changes: Vec<Change>,
    /// The excerpt's commit, if the filter would not otherwise give it back as it was written.
    origin: Option<Oid>,
}

impl<'a> WikiCommit<'a> {
    /// `counterparts` has the wiki's commit for each earlier commit of the parcel.
    fn plan(
        objects: &Objects,
        filter: &Filter,
        commit: &'a ExcerptCommit,
        counterparts: &HashMap<Oid, Oid>,
    ) -> Result<Self, Rejection> {
        let text = CommitText::parse(&commit.text)?;
        let mut parents = Vec::new();
        for parent in &text.parents {
            let in_wiki = counterparts.get(parent).copied().or_else(|| filter.source_of(*parent));
            let Some(in_wiki) = in_wiki else {
                return refuse("its merges do not fit the wiki's history; rebase it");
            };
            parents.push(in_wiki);
        }
        let base_position = position_of_newest(objects, filter.head, &parents);
        let base = parents.get(base_position).copied();
        let requested = &commit.changes_by_parent[base_position];
        let changes = match base {
            Some(base) if Some(base) != filter.head => {
                displace_sealed_files(objects, filter, base, requested)?
            }
            _ => requested.clone(),
        };
        let is_plain = parents.len() == 1 && !changes.is_empty() && changes == *requested;
        let origin = if is_plain { None } else { Some(commit.id) };
        Ok(Self { text, parents, base, changes, origin })
    }

    /// Writes the commit and puts it on disk. If the wiki did not have it, it is noted in
    /// `added_commits`, even if it is then refused.
    fn write(&self, objects: &Objects, added_commits: &mut Vec<Oid>) -> Result<Oid, Rejection> {
        // A hidden folder may have the name of a new file, or a hidden file that of a new folder.
        // libgit2 then either fails to make the tree, or makes one that changes too much.
        let name_clash = || refuse("a name in it is taken by something that you cannot see");
        let id = match self.write_if_exact(objects, added_commits) {
            Ok(Some(id)) => id,
            Ok(None) => return name_clash(),
            Err(error) if is_tree_error(&error) => return name_clash(),
            Err(error) => return Err(error.into()),
        };
        objects.sync_commit(id, &self.changes)?;
        Ok(id)
    }

    /// Writes the commit, and returns its id if it differs from its base by exactly `changes`.
    fn write_if_exact(
        &self,
        objects: &Objects,
        added_commits: &mut Vec<Oid>,
    ) -> Result<Option<Oid>> {
        let tree = objects.write_tree(self.base, &self.changes)?;
        let text = self.text.rebuild(tree, &self.parents, self.origin);
        let odb = objects.repo.odb()?;
        let is_new = !odb.exists(Oid::hash_object(ObjectType::Commit, &text)?);
        let id = odb.write(ObjectType::Commit, &text)?;
        if is_new {
            added_commits.push(id);
        }
        let is_exact = objects.changes(self.base, Some(id))? == self.changes;
        Ok(is_exact.then_some(id))
    }
}

fn is_tree_error(error: &anyhow::Error) -> bool {
    error.downcast_ref::<git2::Error>().is_some_and(|error| error.class() == ErrorClass::Tree)
}

/// Returns the position of the parent whose hidden files a commit keeps: the one with the most of
/// the wiki's history. The choice does not depend on those files, so the answer to a push tells
/// nothing of them.
fn position_of_newest(objects: &Objects, head: Option<Oid>, parents: &[Oid]) -> usize {
    let Some(head) = head else { return 0 };
    let fork_from_head = |parent: Oid| objects.repo.merge_base(parent, head).ok();
    let mut newest = 0;
    for (position, parent) in parents.iter().enumerate().skip(1) {
        if let Some(newest_fork) = fork_from_head(parents[newest])
            && let Some(fork) = fork_from_head(*parent)
            && fork != newest_fork
            && objects.has_ancestor(fork, newest_fork)
        {
            newest = position;
        }
    }
    newest
}

/// Returns what `requested` does to the earlier commit `base`, where sealed versions may be in the
/// way of its new files. Those versions are replaced or removed, since a refusal would tell their
/// names.
fn displace_sealed_files(
    objects: &Objects,
    filter: &Filter,
    base: Oid,
    requested: &[Change],
) -> Result<Vec<Change>> {
    if filter.seals().is_empty() {
        return Ok(requested.to_vec());
    }
    let mut changes: BTreeMap<String, Change> =
        requested.iter().map(|change| (change.path.clone(), change.clone())).collect();
    for addition in requested.iter().filter(|change| change.old.is_none()) {
        let may_be_in_the_way = |path: &str, is_folder| {
            let clashes = path == addition.path || are_nested(path, &addition.path);
            if clashes && filter.has_seals_at(path, is_folder) {
                Sight::Part
            } else {
                Sight::Nothing
            }
        };
        for (path, file) in objects.files_where(base, may_be_in_the_way)? {
            if filter.is_sealed(&path, file.id) {
                let removal = Change { path: path.clone(), old: None, new: None };
                let change = changes.entry(path).or_insert(removal);
                change.old = Some(file);
            }
        }
    }
    Ok(changes.into_values().filter(|change| change.old != change.new).collect())
}
