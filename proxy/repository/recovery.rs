//! Puts a repository in order after a crash, or after someone's work by hand.
//!
//! No text is discarded, except in a replica: there, what the database has not accepted is no part
//! of the wiki.

use std::path::Path;

use anyhow::{Result, ensure};

use super::damage::{self, Rewind};
use super::folder::Kind;
use super::rollback::{self, WrittenFiles};
use super::transaction_note::TransactionNote;
use super::{
    Author, Folder, Git, Objects, Unjudged, WriteGuard, checkout, fatal_names, git_index,
    leftovers, uncommitted,
};

const UNCOMMITTED_MESSAGE: &str = "Recover changes that were not committed";

/// Whether a write has left signs that it did not end. A write that is under way leaves the same.
pub fn was_interrupted(repo: &Path) -> bool {
    !leftovers::lock_files(repo).is_empty()
        || checkout::is_unfinished(repo)
        || TransactionNote::exists(repo)
        || git_index::is_missing(repo)
}

/// Enters the wiki's sandbox, and puts the repository in order there.
pub fn recover(git: &Git, guard: &WriteGuard) -> Result<()> {
    if TransactionNote::exists(&guard.folder().repo()) {
        guard.note_rollback();
    }
    guard.folder().sandbox().run(|| put_in_order(git, guard.folder()))
}

/// The caller must have the wiki's lock, and be in its sandbox.
pub fn put_in_order(git: &Git, folder: &Folder) -> Result<()> {
    match folder.kind() {
        Kind::Original | Kind::Excerpt(_) => recover_keeping_all_text(git, folder),
        Kind::Replica => {
            let outcome = reset_to_accepted_commit(git, folder);
            if outcome.is_err() {
                folder.spoil();
            }
            outcome
        }
    }
}

fn recover_keeping_all_text(git: &Git, folder: &Folder) -> Result<()> {
    let repo = folder.repo();
    leftovers::clear(&repo)?;
    let rewind = repair_any_damage(git, folder);
    end_interrupted_transaction(git, folder)?;
    if repo.join(".git/REVERT_HEAD").exists() {
        git.run(&repo, &["revert", "--quit"])?;
    }
    Unjudged::set_aside(git, folder)?;

    // This also makes a broken index again, which finishing a checkout needs.
    let mut uncommitted_files = git_index::status(git, &repo)?;
    if checkout::is_unfinished(&repo) {
        checkout::finish_after_crash(git, &repo)?;
        uncommitted_files = git_index::status(git, &repo)?;
    }

    let author = Author::gateway();
    if let Some(rewind) = rewind {
        uncommitted::stage_what_can_be_kept(git, folder, &uncommitted_files)?;
        git.commit(&repo, &author, &message_after(&rewind))?;
    } else if !uncommitted_files.is_empty() {
        tracing::warn!(
            repository = %repo.display(),
            "committing changes that were left uncommitted"
        );
        // The index and the working tree can hold different texts, so each gets its commit.
        uncommitted::commit_staged(git, &repo, &author, UNCOMMITTED_MESSAGE)?;
        uncommitted::stage_what_can_be_kept(git, folder, &uncommitted_files)?;
        uncommitted::commit_staged(git, &repo, &author, UNCOMMITTED_MESSAGE)?;
    }
    fatal_names::rename_fatal_names(git, &repo)?;
    Ok(())
}

/// Returns how far the branch had to go back, if it did. A repair that fails is only logged, since
/// what is not damaged can still be read and written.
fn repair_any_damage(git: &Git, folder: &Folder) -> Option<Rewind> {
    let repo = folder.repo();
    if !damage::seems_damaged(&repo) {
        return None;
    }
    match damage::repair(git, folder) {
        Ok(rewind) => rewind,
        Err(error) => {
            tracing::error!(
                repository = %repo.display(),
                error = format!("{error:#}"),
                "a damaged wiki was not repaired"
            );
            None
        }
    }
}

/// Returns the message of the commit that puts the working tree on top of a rewound branch.
fn message_after(rewind: &Rewind) -> String {
    let mut message = format!(
        "Recover from damaged commits\n\nThe commits after {:.7} were damaged on disk, as by \
         a power cut. The history goes on from there, and the pages keep their text.",
        rewind.to
    );
    if let Some(last) = rewind.from {
        message.push_str(&format!(" The last of them was {last}."));
    }
    message
}

/// Rolls back a transaction that a crash left open. Nobody could hand its text back, so the files
/// that it wrote, or that were put there since, are kept in `rescued/`.
fn end_interrupted_transaction(git: &Git, folder: &Folder) -> Result<()> {
    let repo = folder.repo();
    if let Some(note) = TransactionNote::read(&repo)
        && !has_operator_committed_since(&repo, &note).unwrap_or(false)
    {
        tracing::warn!(repository = %repo.display(), "rolling back a write that was interrupted");
        return rollback::undo(git, folder, &note, WrittenFiles::Rescue);
    }
    if TransactionNote::exists(&repo) {
        TransactionNote::remove(&repo)?;
    }
    Ok(())
}

/// A worker's commits have the gateway as their committer, so any other was made by hand.
fn has_operator_committed_since(repo: &Path, note: &TransactionNote) -> Result<bool> {
    let objects = Objects::open(repo)?;
    let Some(tip) = objects.tip()? else { return Ok(false) };
    if Some(tip) == note.base {
        return Ok(false);
    }
    let commit = objects.commit(tip)?;
    Ok(commit.committer().email_bytes() != Author::gateway().email.as_bytes())
}

/// Puts a replica back to its last accepted commit, and drops everything else. Damage is not
/// repaired, since the replica can be fetched again.
fn reset_to_accepted_commit(git: &Git, folder: &Folder) -> Result<()> {
    let repo = folder.repo();
    leftovers::clear(&repo)?;
    ensure!(!damage::seems_damaged(&repo), "the replica is damaged");
    if let Some(note) = TransactionNote::read(&repo) {
        rollback::undo(git, folder, &note, WrittenFiles::Discard)?;
    } else if TransactionNote::exists(&repo) {
        TransactionNote::remove(&repo)?;
    }
    checkout::finish_after_crash(git, &repo)?;
    if !Objects::open(&repo)?.is_clean().unwrap_or(false) {
        rollback::discard_uncommitted(git, folder)?;
    }
    Ok(())
}
