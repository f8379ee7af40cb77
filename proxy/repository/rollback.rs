//! Puts the branch, git's index and the working tree back to the commit in a transaction's note.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use anyhow::Result;

use super::checkout::{self, Overwrite};
use super::git::nul_separated;
use super::transaction_note::{TransactionNote, WriterRights};
use super::{Folder, Git, Objects, Worktree, git_index, loose_objects, refs, rescue};

/// What a rollback does with the files that were added or changed since the transaction began.
#[derive(Clone, Copy, PartialEq)]
pub enum WrittenFiles {
    Discard,
    /// The files are moved to `rescued/`.
    Rescue,
}

/// Opens a transaction at the branch's commit, whatever the working tree holds.
pub fn note_current_commit(repo: &Path, rights: WriterRights) -> Result<TransactionNote> {
    let objects = Objects::open(repo)?;
    let note = TransactionNote { branch: objects.branch()?, base: objects.head()?, rights };
    note.write(repo)?;
    Ok(note)
}

/// Drops whatever is not committed. A transaction is opened for that, so that a crash halfway does
/// not leave the rest to be committed by recovery.
pub fn discard_uncommitted(git: &Git, folder: &Folder) -> Result<()> {
    let note = note_current_commit(&folder.repo(), WriterRights::Nobody)?;
    undo(git, folder, &note, WrittenFiles::Discard)
}

/// Rolls a transaction back, and ends it.
///
/// No step has git read the files, since a `.gitattributes` among them can make git fail.
pub fn undo(
    git: &Git,
    folder: &Folder,
    note: &TransactionNote,
    written_files: WrittenFiles,
) -> Result<()> {
    let repo = folder.repo();
    let began_at = TransactionNote::written_at(&repo).unwrap_or(SystemTime::UNIX_EPOCH);
    if !is_untouched(&repo, note).unwrap_or(false) {
        refs::force(&repo, &note.branch, note.base)?;
        refs::truncate_logs_after(&repo, &note.branch, note.base)?;
        let objects = git_index::reset(&repo, note.base)?;
        remove_untracked_files(git, folder, written_files)?;
        restore_tracked_files(git, folder, &objects, written_files)?;
    }
    // An unreachable object would count against the plan, and keep refused text on disk.
    loose_objects::prune_written_since(git, &repo, began_at);
    note.sync_and_remove(&repo, &[])
}

fn is_untouched(repo: &Path, note: &TransactionNote) -> Result<bool> {
    let objects = Objects::open(repo)?;
    Ok(objects.checked_out_branch()? == note.branch
        && objects.tip()? == note.base
        && objects.is_clean()?)
}

fn remove_untracked_files(git: &Git, folder: &Folder, written_files: WrittenFiles) -> Result<()> {
    let repo = folder.repo();
    // New folders go first, and whole, since a path in one can be too long for git to remove it.
    // The second listing finds what is in a folder that has taken the place of a file.
    for grouping in ["--directory", "--no-directory"] {
        let untracked = git.run(&repo, &["ls-files", "--others", "-z", grouping])?;
        for path in nul_separated(&untracked) {
            if written_files == WrittenFiles::Rescue {
                rescue::from_repository(folder, OsStr::from_bytes(path))?;
            } else if let Some(new_folder) = path.strip_suffix(b"/") {
                fs::remove_dir_all(repo.join(OsStr::from_bytes(new_folder)))?;
            } else {
                fs::remove_file(repo.join(OsStr::from_bytes(path)))?;
            }
        }
        let removed = nul_separated(&untracked).filter_map(|path| str::from_utf8(path).ok());
        Worktree::open(&repo)?.sync(removed)?;
    }
    git.run(&repo, &["clean", "--quiet", "-ffdx"])?;
    Ok(())
}

/// Makes the files that git's index lists as the index has them.
fn restore_tracked_files(
    git: &Git,
    folder: &Folder,
    objects: &Objects,
    written_files: WrittenFiles,
) -> Result<()> {
    let changes = git_index::changes_to_restore(objects)?;
    if written_files == WrittenFiles::Rescue {
        for change in changes.iter().filter(|change| change.old.is_some()) {
            rescue::from_repository(folder, OsStr::new(&change.path))?;
        }
    }
    // A folder that has taken a file's place has been emptied, but is still in the way.
    for change in changes.iter().filter(|change| change.new.is_some()) {
        let path = objects.path.join(&change.path);
        if path.symlink_metadata().is_ok_and(|metadata| metadata.is_dir()) {
            fs::remove_dir_all(path)?;
        }
    }
    checkout::check_out(git, objects, &changes, Overwrite::Always)
}
