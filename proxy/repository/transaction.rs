//! A worker's write, from before it begins until it is accepted or rolled back.
//!
//! Otterwiki commits straight to the branch. So a note of the branch's commit is put on disk
//! first, and while the note is there, that commit is the wiki's state: for readers, and for
//! recovery after a crash. Removing the note is the moment of commit.

use std::path::Path;

use anyhow::{Result, ensure};
use git2::Oid;

use super::rollback::{self, WrittenFiles};
use super::transaction_note::{TransactionNote, WriterRights};
use super::{
    Author, Git, Objects, WriteGuard, fatal_names, git_index, leftovers, recovery, refs, tampering,
    uncommitted,
};

pub struct Transaction {
    /// The commit that the write began at, as the note has it. It is `None` in a wiki with no
    /// commit.
    pub base: Option<Oid>,
    note: TransactionNote,
}

impl Transaction {
    /// Whatever was uncommitted is committed first, so that all that follows is the worker's.
    pub fn begin(git: &Git, guard: &WriteGuard, rights: WriterRights) -> Result<Self> {
        let repo = guard.folder().repo();
        if recovery::was_interrupted(&repo) || !is_in_order(&repo).unwrap_or(false) {
            recovery::put_in_order(git, guard.folder())?;
        }
        let note = rollback::note_current_commit(&repo, rights)?;
        Ok(Self { base: note.base, note })
    }

    pub fn is_open(repo: &Path) -> bool {
        TransactionNote::exists(repo)
    }

    /// Returns the commit that the worker has moved the branch to, if it has. Files that the worker
    /// wrote and did not commit would be shown all the same, so they are committed for it.
    pub fn finish_workers_commits(
        &self,
        git: &Git,
        objects: &Objects,
        author: &Author,
    ) -> Result<Option<Oid>> {
        ensure!(objects.checked_out_branch()? == self.note.branch, "a worker changed the branch");
        if !objects.is_clean()? {
            tampering::disarm_config(&objects.path)?;
            uncommitted::commit_everything(git, &objects.path, author, "Update")?;
        }
        let tip = objects.tip()?;
        ensure!(tip.is_some() || self.base.is_none(), "a worker deleted the branch");
        Ok(if tip == self.base { None } else { tip })
    }

    /// Whether git's index, or a file that it lists, has gone from the disk with no commit that
    /// says so.
    pub fn has_lost_files(&self, objects: &Objects) -> Result<bool> {
        if git_index::is_missing(&objects.path) {
            return Ok(true);
        }
        let restorations = git_index::changes_to_restore(objects)?;
        Ok(restorations.iter().any(|change| change.old.is_none()))
    }

    /// Puts `trailer` at the end of each message up to `tip`, and returns the new tip.
    pub fn add_trailer(&self, objects: &Objects, tip: Oid, trailer: &str) -> Result<Oid> {
        let new_tip = objects.rewrite_with_trailer(self.base, tip, trailer)?;
        refs::force(&objects.path, &self.note.branch, Some(new_tip))?;
        Ok(new_tip)
    }

    /// Makes the commits up to `tip` the wiki's state. They, the working tree and git's index are
    /// on disk on return.
    pub fn commit(&self, objects: &Objects, tip: Oid) -> Result<()> {
        for id in objects.commits_between(self.base, tip)? {
            objects.sync_commit(id, &objects.changes_from_first_parent(id)?)?;
        }
        let changes = objects.changes(self.base, Some(tip))?;
        let changed_files: Vec<&str> = changes.iter().map(|change| change.path.as_str()).collect();
        self.note.sync_and_remove(&objects.path, &changed_files)
    }

    /// Ends a transaction that left the branch where it was. The branch is still put on disk, since
    /// git may have moved it to another file, as `git gc` does.
    pub fn end(&self, repo: &Path) -> Result<()> {
        self.note.sync_and_remove(repo, &[])
    }

    /// Leaves nothing of what the worker did: no file, no commit and no object.
    pub fn roll_back(&self, git: &Git, guard: &WriteGuard) -> Result<()> {
        guard.note_rollback();
        leftovers::clear(&guard.folder().repo())?;
        rollback::undo(git, guard.folder(), &self.note, WrittenFiles::Discard)
    }
}

/// Whether nothing is uncommitted, and no name at the top of the repository breaks Otterwiki.
fn is_in_order(repo: &Path) -> Result<bool> {
    let objects = Objects::open(repo)?;
    Ok(objects.is_clean()? && fatal_names::find(&objects)?.is_empty())
}
