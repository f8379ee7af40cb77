//! Brings an edit that began at an earlier revision up to the page as it is now.

mod base;
mod merging;

use std::sync::Arc;

use base::{NEW_PAGE, base_commit, is_untouched, parse_base};
use git2::Oid;
use merging::BrowserEdit;
pub use merging::{ConcurrentChange, Rebased};

use super::protection::old_names::LazyPastMoves;
use super::worker_write::WorkerWrite;
use crate::guard::permit::Permit;
use crate::markdown::page_path::PagePath;
use crate::wiki::excerpts::Excerpts;
use crate::wiki::reading::{Readers, Snapshot};
use crate::wiki::{Error, Result};

pub struct Rebaser {
    pub(in crate::wiki) readers: Readers,
    pub(in crate::wiki) excerpts: Arc<Excerpts>,
}

impl Rebaser {
    /// Merges `content`, which was saved from an editor that opened `path` at `revision`, with what
    /// has become of the page since. `began_from` is the text that was edited, if that is not the
    /// text of `revision`.
    ///
    /// Returns `None` if there is nothing to merge: the page is as it was, or has the edit already.
    pub async fn rebase(
        &self,
        write: &WorkerWrite,
        path: &str,
        revision: &str,
        began_from: Option<&str>,
        content: &str,
    ) -> Result<Option<Rebased>> {
        let path = PagePath::parse(path)?;
        let revision = parse_base(revision)?;
        if began_from.is_none() && is_untouched(write, &path, &revision).await? {
            return Ok(None);
        }
        let edit = BrowserEdit::new(path, began_from, content);
        let job = move |wiki: &Snapshot<'_>, permit: &Permit, revision: &str| {
            edit.rebase(wiki, &permit.wiki().policy, revision)
        };
        self.read_with_revision(write, revision, job).await
    }

    /// Returns the new path of the page that was at `path` in `revision`, if it has been renamed. A
    /// write that was meant for that page is refused if more people read its new path, or if
    /// another page has replaced it.
    pub async fn renamed_since(
        &self,
        write: &WorkerWrite,
        path: &str,
        revision: &str,
    ) -> Result<Option<String>> {
        let path = PagePath::parse(path)?;
        let revision = parse_base(revision)?;
        if is_untouched(write, &path, &revision).await? {
            return Ok(None);
        }
        let job = move |wiki: &Snapshot<'_>, permit: &Permit, revision: &str| {
            new_path_of(wiki, permit, &path, revision)
        };
        self.read_with_revision(write, revision, job).await
    }

    /// Runs `job` with the writer's permit, and with the id that `revision` has in the writer's
    /// repository.
    async fn read_with_revision<T: Send + 'static>(
        &self,
        write: &WorkerWrite,
        revision: String,
        job: impl Fn(&Snapshot<'_>, &Permit, &str) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let excerpts = self.excerpts.clone();
        let served = write.served().clone();
        let permit = write.permit().clone();
        let job = move |wiki: &Snapshot<'_>| {
            let mut revision = revision.clone();
            // A rule that was made or removed since has given the same history other ids.
            let is_unknown =
                revision != NEW_PAGE && wiki.index.commits_starting(&revision)?.is_empty();
            if is_unknown
                && let Some(id) = excerpts.translate(permit.wiki().id, &revision, served.excerpt())
            {
                revision = id.to_string();
            }
            job(wiki, &permit, &revision)
        };
        self.readers.inspect_under_lock(write.served(), job).await
    }
}

fn new_path_of(
    wiki: &Snapshot<'_>,
    permit: &Permit,
    path: &PagePath,
    revision: &str,
) -> Result<Option<String>> {
    let old_file = format!("{}.md", wiki.style.stem(path));
    let Some(base) = base_commit(wiki, &old_file, revision)? else { return Ok(None) };
    let new_file = wiki.follow_renames_since(&old_file, base.number)?;
    let policy = &permit.wiki().policy;
    if !policy.readers_of(&new_file).is_subset_of(&policy.readers_of(&old_file)) {
        let why = "The page has moved to where more people read. Open it again there.";
        return Err(Error::conflict(why));
    }
    if new_file != old_file {
        return Ok(Some(wiki.style.display(&wiki.style.stem_of(&new_file))));
    }
    if has_left_unnoticed(wiki, permit, &old_file, base.id)? {
        let why = "The page has been replaced since you opened it. Open it again.";
        return Err(Error::conflict(why));
    }
    Ok(None)
}

/// Whether `file` has moved to fewer readers since `base`. The index sees no rename in a commit
/// that also puts another page at the old name.
fn has_left_unnoticed(wiki: &Snapshot<'_>, permit: &Permit, file: &str, base: Oid) -> Result<bool> {
    let Some(head) = wiki.head else { return Ok(false) };
    let past_moves = LazyPastMoves::default();
    for hiding_move in past_moves.hiding_moves(wiki.outside, permit, file)? {
        let has_files = |commit| wiki.objects.has_files_in(commit, &hiding_move.new_name);
        if has_files(head)? && !has_files(base)? {
            return Ok(true);
        }
    }
    Ok(false)
}
