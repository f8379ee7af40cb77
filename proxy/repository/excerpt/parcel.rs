//! Commits that were made in an excerpt, on their way to the wiki.
//!
//! Every file's content comes along, so naming a hidden file's id gets nobody that file.

use std::collections::{BTreeMap, HashMap};
use std::io::{Read, Seek, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use git2::{ObjectType, Oid};
use tempfile::SpooledTempFile;

use super::Filter;
use super::commit_text::CommitText;
use crate::access::Sight;
use crate::base::disk;
use crate::repository::commits::refuse;
use crate::repository::{Change, Objects, Rejection};

pub struct Parcel {
    /// Parents first.
    commits: Vec<Commit>,
    /// In the order of `contents`, each with its size.
    blobs: BTreeMap<Oid, u64>,
    contents: SpooledTempFile,
    /// The commits that `unpack` has added to the wiki's objects.
    unpacked: Vec<Oid>,
}

struct Commit {
    id: Oid,
    text: Vec<u8>,
    /// From each parent, or from nothing if it has none.
    changes: Vec<Vec<Change>>,
}

impl Parcel {
    /// In the excerpt's sandbox.
    pub fn of(
        objects: &Objects,
        (from, to): (Option<Oid>, Oid),
        scratch: &Path,
        most_bytes: u64,
    ) -> Result<Self, Rejection> {
        let list = || {
            let (mut commits, mut blobs) = (Vec::new(), BTreeMap::new());
            for id in objects.commits_between(from, to)? {
                let text = objects.repo.odb()?.read(id)?.data().to_vec();
                let parents = CommitText::parse(&text)?.parents;
                let bases =
                    parents.iter().copied().map(Some).chain(parents.is_empty().then_some(None));
                let changes: Vec<_> =
                    bases.map(|base| objects.changes(base, Some(id))).collect::<Result<_>>()?;
                for file in changes.iter().flatten().filter_map(|one| one.new) {
                    blobs.insert(file.id, objects.size(file.id)?);
                }
                commits.push(Commit { id, text, changes });
            }
            anyhow::Ok((commits, blobs))
        };
        let (commits, blobs) = list()?;
        let bytes = blobs.values().sum();
        if bytes > most_bytes {
            return refuse(format!(
                "the files of its commits hold over {} MiB; send fewer",
                most_bytes >> 20
            ));
        }
        disk::require_room(scratch, bytes).map_err(anyhow::Error::from)?;
        let mut contents = SpooledTempFile::new_in(1 << 20, scratch);
        blobs
            .keys()
            .try_for_each(|id| anyhow::Ok(contents.write_all(objects.blob(*id)?.content())?))?;
        Ok(Self { commits, blobs, contents, unpacked: Vec::new() })
    }

    pub fn sizes(&self) -> HashMap<Oid, u64> {
        self.blobs.clone().into_iter().collect()
    }

    /// Roughly the room that it would take in the wiki.
    pub fn history_bytes(&self, objects: &Objects) -> u64 {
        let new =
            self.blobs.iter().filter(|(id, _)| objects.size(**id).is_err()).map(|(_, size)| size);
        new.sum::<u64>() + self.commits.iter().map(|one| one.text.len() as u64 + 768).sum::<u64>()
    }

    /// In the wiki's sandbox. Makes the same commits there, on no branch, and returns the last. They
    /// are on disk on return.
    pub fn unpack(&mut self, objects: &Objects, filter: &Filter) -> Result<Oid, Rejection> {
        let mut paths =
            self.commits.iter().flat_map(|one| &one.changes).flatten().map(|one| &one.path);
        if let Some(path) = paths.find(|path| !filter.cut().shows(path)) {
            return refuse(format!("a commit changes {path:?}, which is not yours to change"));
        }
        self.store_blobs(objects)?;
        let (mut made, mut last) = (HashMap::new(), None);
        for Commit { id, text, changes } in &self.commits {
            let text = CommitText::parse(text)?;
            let in_the_wiki = |id: &Oid| made.get(id).copied().or_else(|| filter.source_of(*id));
            let Some(parents) = text.parents.iter().map(in_the_wiki).collect::<Option<Vec<Oid>>>()
            else {
                return refuse("its merges do not fit the wiki's history; rebase it");
            };
            let newest = newest(objects, filter.head, &parents);
            let (base, asked) = (parents.get(newest).copied(), &changes[newest]);
            let changes = &match base.filter(|_| base != filter.head) {
                Some(base) => over_seals(objects, filter, base, asked)?,
                None => asked.clone(),
            };
            let is_plain = parents.len() == 1 && !changes.is_empty() && changes == asked;
            let mut write = || {
                let text = text.with(
                    objects.tree_with(base, changes)?,
                    &parents,
                    Some(*id).filter(|_| !is_plain),
                );
                let store = objects.repo.odb()?;
                let is_new = !store.exists(Oid::hash_object(ObjectType::Commit, &text)?);
                let commit = store.write(ObjectType::Commit, &text)?;
                self.unpacked.extend(is_new.then_some(commit));
                anyhow::Ok((commit, objects.changes(base, Some(commit))? == *changes))
            };
            // A hidden folder may have the name of a new file, or a hidden file that of a folder.
            let clash = || refuse("a name in it is taken by something that you cannot see");
            let commit = match write() {
                Ok((commit, true)) => commit,
                Ok(_) => return clash(),
                Err(error)
                    if error
                        .downcast_ref::<git2::Error>()
                        .is_some_and(|one| one.class() == git2::ErrorClass::Tree) =>
                {
                    return clash();
                }
                Err(error) => return Err(error.into()),
            };
            objects.sync_commit(commit, changes)?;
            made.insert(*id, commit);
            last = Some(commit);
        }
        Ok(last.context("a parcel has no commit")?)
    }

    /// Removes the commits that `unpack` has made.
    pub fn discard(&self, objects: &Objects) {
        self.unpacked.iter().for_each(|commit| objects.discard_commit(*commit));
    }

    fn store_blobs(&mut self, objects: &Objects) -> Result<()> {
        let odb = objects.repo.odb()?;
        self.contents.rewind()?;
        for (id, size) in &self.blobs {
            let mut writer = odb.writer(*size as usize, ObjectType::Blob)?;
            std::io::copy(&mut (&mut self.contents).take(*size), &mut writer)?;
            ensure!(writer.finalize()? == *id, "a file of the excerpt is not what its id says");
        }
        Ok(())
    }
}

/// The position of the parent whose hidden files a commit keeps: the one with the most of the
/// wiki's history. It asks nothing of those files, so the answer to a push tells nothing of them.
fn newest(objects: &Objects, head: Option<Oid>, parents: &[Oid]) -> usize {
    let fork = |position: usize| objects.repo.merge_base(parents[position], head?).ok();
    let later = |best: usize, other: usize| match (fork(best), fork(other)) {
        (Some(own), Some(theirs)) if own != theirs && objects.has_ancestor(theirs, own) => other,
        _ => best,
    };
    (1..parents.len()).fold(0, later)
}

/// What `asked` does to the earlier commit `base`, where sealed versions may be in the way of its
/// new files. They make room, since a refusal would tell their names.
fn over_seals(
    objects: &Objects,
    filter: &Filter,
    base: Oid,
    asked: &[Change],
) -> Result<Vec<Change>> {
    let seals = filter.seals();
    if seals.is_empty() {
        return Ok(asked.to_vec());
    }
    let mut changes: BTreeMap<String, Change> =
        asked.iter().map(|change| (change.path.clone(), change.clone())).collect();
    for added in asked.iter().filter(|change| change.old.is_none()).map(|change| &change.path) {
        let is_below = |path: &str, top: &str| {
            path.strip_prefix(top).is_some_and(|rest| rest.starts_with('/'))
        };
        let may_be_in_the_way = |path: &str, is_folder| {
            let is_near = path == added || is_below(path, added) || is_below(added, path);
            let has_seals = if is_folder {
                seals.has_a_version_below(path)
            } else {
                seals.has_a_version_of(path)
            };
            if is_near && has_seals { Sight::Part } else { Sight::Nothing }
        };
        for (path, file) in objects.files_where(base, may_be_in_the_way)? {
            if !seals.rules_of(&path, file.id).is_empty() {
                let removal = Change { path: path.clone(), old: None, new: None };
                changes.entry(path).or_insert(removal).old = Some(file);
            }
        }
    }
    Ok(changes.into_values().filter(|change| change.old != change.new).collect())
}
