//! The file that says that a worker's write is under way, and at which commit it began.
//!
//! While the note is there, that commit is the wiki's state: for readers, and for recovery after a
//! crash. The note's first line is the commit's id and the branch's name, and its second is the
//! writer's rights in JSON.

use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use anyhow::Result;
use git2::Oid;
use serde::{Deserialize, Serialize};

use super::Worktree;
use super::durable::{sync_folder_of, write_new};
use super::worktree::read_short_file;
use crate::base::names::UserId;

pub(super) struct TransactionNote {
    /// The full name of the branch that was checked out when the write began.
    pub branch: String,
    /// The commit that the branch was at. It is `None` in a wiki with no commit.
    pub base: Option<Oid>,
    pub rights: WriterRights,
}

/// The rights under which a transaction's files are judged, if a crash leaves no commit to roll it
/// back to.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum WriterRights {
    User(UserId),
    Unknown,
    /// None of the transaction's files may be committed.
    Nobody,
}

/// The note is beside the repository, since a new file in `.git` would drop the wiki's cached
/// pages.
fn note_file(repo: &Path) -> PathBuf {
    repo.with_file_name("transaction")
}

impl TransactionNote {
    /// Puts the note on disk. It fails if there is one already.
    pub fn write(&self, repo: &Path) -> Result<()> {
        let base = self.base.unwrap_or(Oid::ZERO_SHA1);
        let rights = serde_json::to_string(&self.rights)?;
        write_new(&note_file(repo), &format!("{base} {}\n{rights}\n", self.branch))?;
        sync_folder_of(&note_file(repo))
    }

    /// Whether there is a note, whole or not.
    pub fn exists(repo: &Path) -> bool {
        note_file(repo).symlink_metadata().is_ok()
    }

    pub fn written_at(repo: &Path) -> io::Result<SystemTime> {
        note_file(repo).symlink_metadata()?.modified()
    }

    /// Returns `None` if there is no note, or if it is not whole. Such a note was still being
    /// written, so no worker had begun.
    pub fn read(repo: &Path) -> Option<Self> {
        let text = read_short_file(&note_file(repo))?;
        let mut lines = text.strip_suffix('\n')?.lines();
        let (base, branch) = lines.next()?.split_once(' ')?;
        let rights = match lines.next() {
            Some(json) => serde_json::from_str(json).ok()?,
            None => WriterRights::Unknown,
        };
        let base: Oid = base.parse().ok()?;
        let base = if base.is_zero() { None } else { Some(base) };
        Some(Self { branch: branch.into(), base, rights })
    }

    /// Ends the transaction: puts the branch, git's index and `changed_files` on disk, and only
    /// then removes the note.
    pub fn sync_and_remove(&self, repo: &Path, changed_files: &[&str]) -> Result<()> {
        let branch_file = format!(".git/{}", self.branch);
        let mut files = vec![branch_file.as_str(), ".git/packed-refs", ".git/index"];
        files.extend_from_slice(changed_files);
        Worktree::open(repo)?.sync(files.into_iter())?;
        Self::remove(repo)
    }

    pub fn remove(repo: &Path) -> Result<()> {
        fs::remove_file(note_file(repo))?;
        sync_folder_of(&note_file(repo))
    }
}
