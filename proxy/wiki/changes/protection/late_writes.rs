//! Refuses writes that come too late for a move. Someone who has not heard of a move would put at
//! the old name what belongs with the pages, and those may now be hidden from the old name's
//! readers.
//!
//! A write is late if it was begun before the move, as an old proposal or a stale clone's commit
//! shows. Any other new file there is late until the old name is taken into use again.

use std::collections::HashMap;

use git2::Oid;

use super::diffs::CommitDiff;
use super::old_names::{LazyPastMoves, NamesInUse};
use super::{Review, forbidden};
use crate::access::{HidingMove, PathKey, Subtree};
use crate::guard::permit::Permit;
use crate::repository::{Change, Entry};
use crate::wiki::changes::candidate::{Before, Effect};
use crate::wiki::changes::intent::{AskedRename, Intent};
use crate::wiki::changes::write_context::WriteContext;
use crate::wiki::{Error, Result};

/// Refuses a change that leaves a new file below an old name, unless it also takes that name into
/// use again.
pub fn check_result(
    writer: &WriteContext,
    before: &Before<'_>,
    effects: &[Effect<'_>],
    intent: &Intent,
) -> Result<()> {
    let is_added = |effect: &&Effect<'_>| effect.old_size.is_none() && effect.new_size.is_some();
    let added: Vec<&Effect<'_>> = effects.iter().filter(is_added).collect();
    let is_taken = |name: &Subtree| {
        added.iter().any(|file| file_takes_name(file.path, file.is_moved, name))
            || intent.renames.iter().any(|rename| rename_takes_name(rename, name))
    };
    let past_moves = LazyPastMoves::default();
    let mut names_in_use = NamesInUse::new(&writer.permit, before.objects, before.head, &is_taken);
    for file in &added {
        for old_name in past_moves.old_names(&writer.outside, &writer.permit, file.path)? {
            if !names_in_use.contains(&old_name.name)? {
                return Err(old_name.refusal(&writer.permit));
            }
        }
    }
    Ok(())
}

/// Whether a new file takes an old name into use again: it has that very name, or it was moved
/// below it from elsewhere.
fn file_takes_name(new_file: &str, is_moved: bool, name: &Subtree) -> bool {
    let key = PathKey::of(new_file);
    key == *name.key() || (is_moved && name.covers(&key))
}

/// Whether a rename takes an old name into use again: it leads to that name, below it or above it.
fn rename_takes_name(rename: &AskedRename, name: &Subtree) -> bool {
    let new_key = rename.new_key();
    name.covers(&new_key) || name.key().is_within(&new_key)
}

impl Review<'_> {
    /// Refuses a commit that writes late at the old name of pages which went to fewer readers. A
    /// pushed commit stays in the history, even if a later one moves or removes what it wrote.
    /// `diff` ends at the commit, and `own_changes` are what the commit did itself.
    pub(super) fn check_commit_is_not_late(
        &self,
        diff: &CommitDiff,
        own_changes: &[Change],
        past_moves: &LazyPastMoves,
    ) -> Result<()> {
        let objects = self.update.objects;
        let permit = &self.writer.permit;
        let written: Vec<&Change> =
            own_changes.iter().filter(|change| change.new.is_some()).collect();
        let is_taken = |name: &Subtree| {
            written.iter().any(|change| file_takes_name(&change.path, false, name))
                || diff.moves.iter().any(|file| file_takes_name(&file.to, true, name))
        };
        let commit = objects.commit(diff.to)?;
        let parents_and_tip = commit.parent_ids().chain([self.update.tip]);
        let mut names_in_use = NamesInUse::new(permit, objects, parents_and_tip, &is_taken);
        // Many files may have left with one move, and ancestry is slow to tell.
        let mut missed_moves = HashMap::new();
        for Change { path, old, .. } in &written {
            for hiding_move in past_moves.hiding_moves(&self.writer.outside, permit, path)? {
                // To this writer the page was only deleted, and they may have edited it before.
                if !self.writer_sees(hiding_move.new_name.as_str())
                    && self.writer_had(path, *old)?
                {
                    continue;
                }
                let moving_commit = hiding_move.first_move.commit;
                let has_missed_the_move = *missed_moves
                    .entry(moving_commit)
                    .or_insert_with(|| self.was_made_without(diff.to, moving_commit));
                if has_missed_the_move || !names_in_use.contains(&hiding_move.old_name)? {
                    return Err(refusal_of_late_commit(permit, path, &hiding_move));
                }
            }
        }
        Ok(())
    }

    /// Whether `commit` lacks `moving_commit` in its history, while the wiki has it.
    fn was_made_without(&self, commit: Oid, moving_commit: Oid) -> bool {
        let objects = self.update.objects;
        !objects.has_ancestor(commit, moving_commit)
            && self.update.head.is_some_and(|head| objects.has_ancestor(head, moving_commit))
    }

    /// Whether the writer had a file at `path`, where the wiki had `old`. If that version is sealed
    /// from them, they took their file for a new one, and no answer may tell them otherwise.
    fn writer_had(&self, path: &str, old: Option<Entry>) -> Result<bool> {
        let Some(old) = old else { return Ok(false) };
        let Some(read_limits) = self.writer.permit.read_limits() else { return Ok(true) };
        Ok(read_limits.shows_version(path, old.id, &self.writer.seals_on([path])?))
    }
}

fn refusal_of_late_commit(permit: &Permit, path: &str, hiding_move: &HidingMove<'_>) -> Error {
    let old = &hiding_move.old_name;
    let what = match permit.visible_name(hiding_move.new_name.as_str()) {
        Some(new) => format!("A commit writes {path:?}, and {old} has moved to {new}"),
        None => format!("A commit writes {path:?}, and {old} is no longer there"),
    };
    forbidden(
        what,
        "Run git pull --rebase. If a commit still has the old name, move that file and make your \
         commits one: git reset --soft @{u} && git commit",
    )
}
