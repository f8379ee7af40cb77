//! Writes blobs, trees and commits. No branch is moved here.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::Path;

use anyhow::Result;
use git2::build::TreeUpdateBuilder;
use git2::{Commit, FileMode, Oid, Signature};

use super::{Change, Entry, Objects};
#[cfg(test)]
use crate::base::simulation::Simulation;
use crate::repository::{Author, Worktree, loose_objects};

impl Objects {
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
        let tree = self.repo.find_tree(self.write_tree(parent, changes)?)?;
        let parent = parent.map(|id| self.commit(id)).transpose()?;
        let parents: Vec<&Commit<'_>> = parent.iter().collect();
        // git has no signature for a name that is all punctuation.
        let author = signature(&author.name, &author.email)
            .or_else(|_| signature("Unnamed", &author.email))?;
        let gateway = Author::gateway();
        let committer = signature(&gateway.name, &gateway.email)?;
        let id = self.repo.commit(None, &author, &committer, message, &tree, &parents)?;
        self.sync_commit(id, changes)?;
        Ok(id)
    }

    /// Writes the tree that the commit `base` would have with `changes` made in it.
    pub(in crate::repository) fn write_tree(
        &self,
        base: Option<Oid>,
        changes: &[Change],
    ) -> Result<Oid> {
        let mut tree = match base {
            Some(base) => self.commit(base)?.tree()?,
            None => self.repo.find_tree(self.repo.treebuilder(None)?.write()?)?,
        };
        // Removals get a round of their own, since a folder may take the name of a removed file.
        let (removals, writes): (Vec<&Change>, Vec<&Change>) =
            changes.iter().partition(|change| change.new.is_none());
        for round in [removals, writes] {
            if round.is_empty() {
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
    pub(in crate::repository) fn sync_commit(&self, id: Oid, changes: &[Change]) -> Result<()> {
        let tree = self.commit(id)?.tree()?;
        let mut written = HashSet::from([id, tree.id()]);
        for Change { path, new, .. } in changes {
            if let Some(blob) = new {
                written.insert(blob.id);
            }
            for folder in Path::new(path).ancestors().skip(1) {
                if let Ok(subtree) = tree.get_path(folder) {
                    written.insert(subtree.id());
                }
            }
        }
        let files: Vec<String> = written.into_iter().map(loose_objects::path_of).collect();
        Worktree::open(&self.path)?.sync(files.iter().map(String::as_str))
    }

    /// Makes the commits after `base` again, each with `trailer` as the last paragraph of its
    /// message. Returns the copy of `tip`.
    pub(in crate::repository) fn rewrite_with_trailer(
        &self,
        base: Option<Oid>,
        tip: Oid,
        trailer: &str,
    ) -> Result<Oid> {
        let mut copies = HashMap::new();
        for id in self.commits_between(base, tip)? {
            let original = self.commit(id)?;
            let mut parents = Vec::new();
            for parent in original.parent_ids() {
                parents.push(self.commit(*copies.get(&parent).unwrap_or(&parent))?);
            }
            let copy = self.repo.commit(
                None,
                &original.author(),
                &original.committer(),
                &message_with_trailer(&original, trailer),
                &original.tree()?,
                &Vec::from_iter(&parents),
            )?;
            copies.insert(id, copy);
        }
        Ok(*copies.get(&tip).unwrap_or(&tip))
    }

    /// Removes a commit that has just been written, and that no branch has.
    pub fn discard_commit(&self, id: Oid) {
        if let Err(error) = fs::remove_file(self.path.join(loose_objects::path_of(id))) {
            tracing::warn!(%error, %id, "a refused commit stays on disk until the next clean-up");
        }
    }
}

fn signature(name: &str, email: &str) -> Result<Signature<'static>, git2::Error> {
    #[cfg(test)]
    if let Some(simulation) = Simulation::current() {
        return Signature::new(name, email, &git2::Time::new(simulation.now().0, 0));
    }
    Signature::now(name, email)
}

fn message_with_trailer(commit: &Commit<'_>, trailer: &str) -> String {
    let message = String::from_utf8_lossy(commit.message_bytes());
    let message = if message.trim().is_empty() { "Update" } else { message.trim() };
    format!("{message}\n\n{trailer}\n")
}

fn file_mode(entry: Entry) -> FileMode {
    let special_modes = [FileMode::BlobExecutable, FileMode::Link, FileMode::Commit];
    special_modes.into_iter().find(|mode| i32::from(*mode) == entry.mode).unwrap_or(FileMode::Blob)
}
