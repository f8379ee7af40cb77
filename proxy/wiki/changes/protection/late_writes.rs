//! Someone who has not heard of a move would put at the old name what belongs with the pages, and
//! those may now be hidden from the old name's readers.
//!
//! A write is late if it was begun before the move, as an old proposal or a stale clone's commit
//! shows. Any other new file there is late until the old name is taken into use again.

use std::cell::OnceCell;
use std::collections::HashMap;

use git2::Oid;
use http::StatusCode;

use super::steps::Step;
use super::{Review, forbidden};
use crate::access::{Area, Departure, Key, PastMoves, Sight};
use crate::guard::permit::{Permit, exact_folder};
use crate::repository::{Change, Entry, Objects};
use crate::web::Refusal;
use crate::wiki::changes::candidate::{Before, Effect};
use crate::wiki::changes::intent::Intent;
use crate::wiki::changes::write_context::WriteContext;
use crate::wiki::outside_sandbox::OutsideSandbox;
use crate::wiki::{Error, Result};

/// A wiki's past moves, read from the database when they are first needed.
#[derive(Default)]
pub struct LazyMoves(OnceCell<PastMoves>);

impl LazyMoves {
    /// The names at or above `path` whose pages have gone to where fewer people read.
    pub fn departures(
        &self,
        outside: &OutsideSandbox,
        permit: &Permit,
        path: &str,
    ) -> Result<Vec<Departure<'_>>> {
        let wiki = permit.wiki();
        if !wiki.policy.hides_anything() {
            return Ok(Vec::new());
        }
        let moves = match self.0.get() {
            Some(moves) => moves,
            None => {
                let id = wiki.id;
                let read = outside.read(move |db| db.past_moves(id))?;
                self.0.get_or_init(|| read)
            }
        };
        Ok(moves.departures(&wiki.policy, path))
    }

    /// The names at or above `path` at which a write can be late. Beside the departures, they are
    /// the former names of rules, where the same people read and nobody looks any more.
    pub(super) fn old_names(
        &self,
        outside: &OutsideSandbox,
        permit: &Permit,
        path: &str,
    ) -> Result<Vec<OldName>> {
        let mut names = Vec::new();
        let key = std::cell::LazyCell::new(|| Key::of(path));
        for rule in permit.wiki().policy.rules.iter().filter(|rule| rule.hides()) {
            names.extend(rule.renames_over(&key).map(|rename| OldName {
                name: rename.from.clone(),
                moved_to: rename.to.clone(),
                last_proposal: rename.last_proposal,
            }));
        }
        names.extend(self.departures(outside, permit, path)?.into_iter().map(|one| OldName {
            name: one.old_name,
            moved_to: one.new_name,
            last_proposal: one.first_move.last_proposal,
        }));
        Ok(names)
    }
}

/// A name that its pages have left.
pub struct OldName {
    pub(super) name: Area,
    moved_to: Area,
    /// The id of the latest proposal that had been made by then.
    pub(super) last_proposal: i64,
}

impl OldName {
    /// The answer to a late write there.
    pub fn refusal(&self, permit: &Permit) -> Error {
        let old = &self.name;
        let (what, advice) = match permit.show(self.moved_to.as_str()) {
            Some(new) => (format!("{old} has moved to {new}"), " Write there instead."),
            None => (format!("{old} is no longer there"), ""),
        };
        let hint = format!(
            "Nothing was changed.{advice} To use the old name again, first create the page {old}."
        );
        Refusal::new(StatusCode::CONFLICT, what, hint).into()
    }
}

/// Tells whether any of some commits has a file at a name, as far as the writer can see. Many files
/// may ask about one name.
pub(super) struct NamesInUse<'a> {
    permit: &'a Permit,
    objects: &'a Objects,
    commits: Vec<Oid>,
    /// Says whether the change that is being judged takes a name itself.
    is_taken: &'a dyn Fn(&Area) -> bool,
    answers: HashMap<Area, bool>,
}

impl<'a> NamesInUse<'a> {
    pub fn new(
        permit: &'a Permit,
        objects: &'a Objects,
        commits: impl IntoIterator<Item = Oid>,
        is_taken: &'a dyn Fn(&Area) -> bool,
    ) -> Self {
        Self {
            permit,
            objects,
            commits: commits.into_iter().collect(),
            is_taken,
            answers: HashMap::new(),
        }
    }

    pub fn contain(&mut self, name: &Area) -> Result<bool> {
        if let Some(known) = self.answers.get(name) {
            return Ok(*known);
        }
        let mut is_in_use = (self.is_taken)(name);
        // Pages in `_Drafts` do not show that anyone has taken `Drafts` into use again.
        let folder = exact_folder(name, false);
        let is_seen_there = |path: &str, is_folder| {
            let sight = self.permit.cut().map_or(Sight::All, |cut| cut.sight(path, is_folder));
            folder.sight(path, is_folder).min(sight)
        };
        for commit in &self.commits {
            is_in_use = is_in_use || self.objects.has_files_where(*commit, is_seen_there)?;
        }
        self.answers.insert(name.clone(), is_in_use);
        Ok(is_in_use)
    }
}

/// Whether a new file takes an old name into use again: it has that very name, or it was moved
/// below it from elsewhere.
fn takes(name: &Area, new_file: &str, is_moved: bool) -> bool {
    let key = Key::of(new_file);
    key == *name.key() || (is_moved && name.covers(&key))
}

/// Refuses a change that leaves a new file below an old name, unless it also takes that name into
/// use again.
pub fn check_result(
    writer: &WriteContext,
    before: &Before<'_>,
    effects: &[Effect<'_>],
    intent: &Intent,
) -> Result<()> {
    let added = || effects.iter().filter(|one| one.old_size.is_none() && one.new_size.is_some());
    let is_taken = |name: &Area| {
        let meets_it = |key: Key| name.covers(&key) || name.key().is_within(&key);
        added().any(|one| takes(name, one.path, one.is_moved))
            || intent.renames.iter().any(|(_, new)| meets_it(Key::of_folder(new)))
    };
    let past_moves = LazyMoves::default();
    let mut names_in_use = NamesInUse::new(&writer.permit, before.objects, before.head, &is_taken);
    for effect in added() {
        for old in past_moves.old_names(&writer.outside, &writer.permit, effect.path)? {
            if !names_in_use.contain(&old.name)? {
                return Err(old.refusal(&writer.permit));
            }
        }
    }
    Ok(())
}

impl Review<'_> {
    /// Refuses a commit that writes late at the old name of pages which went to fewer readers. A
    /// pushed commit stays in the history, even if a later one moves or removes what it wrote.
    /// `step` ends at the commit, and `own` is what the commit did itself.
    pub(super) fn check_commit_is_not_late(
        &self,
        step: &Step,
        own: &[Change],
        past_moves: &LazyMoves,
    ) -> Result<()> {
        let objects = self.update.objects;
        let permit = &self.writer.permit;
        let is_taken = |name: &Area| {
            own.iter().any(|one| one.new.is_some() && takes(name, &one.path, false))
                || step.moves.iter().any(|one| takes(name, &one.to, true))
        };
        let commit = objects.commit(step.to)?;
        let mut names_in_use = NamesInUse::new(
            permit,
            objects,
            commit.parent_ids().chain([self.update.tip]),
            &is_taken,
        );
        let mut is_stale = HashMap::new();
        for Change { path, old, .. } in own.iter().filter(|change| change.new.is_some()) {
            for departure in past_moves.departures(&self.writer.outside, permit, path)? {
                // To this writer the page was only deleted, and they may have edited it before.
                if !self.writer_sees(departure.new_name.as_str()) && self.writer_had(path, *old)? {
                    continue;
                }
                let moved_in = departure.first_move.commit;
                let was_made_before = *is_stale.entry(moved_in).or_insert_with(|| {
                    !objects.has_ancestor(step.to, moved_in)
                        && self.update.head.is_some_and(|head| objects.has_ancestor(head, moved_in))
                });
                if was_made_before || !names_in_use.contain(&departure.old_name)? {
                    return Err(late_commit(permit, path, &departure));
                }
            }
        }
        Ok(())
    }

    /// Whether the writer had a file at `path`, where the wiki had `old`. If that version is sealed
    /// from them, they took their file for a new one, and no answer may tell them otherwise.
    fn writer_had(&self, path: &str, old: Option<Entry>) -> Result<bool> {
        let Some(old) = old else { return Ok(false) };
        let Some(cut) = self.writer.permit.cut() else { return Ok(true) };
        Ok(cut.shows_version(path, old.id, &self.writer.seals_on([path])?))
    }
}

fn late_commit(permit: &Permit, path: &str, departure: &Departure<'_>) -> Error {
    let old = &departure.old_name;
    let what = match permit.show(departure.new_name.as_str()) {
        Some(new) => format!("A commit writes {path:?}, and {old} has moved to {new}"),
        None => format!("A commit writes {path:?}, and {old} is no longer there"),
    };
    forbidden(
        what,
        "Run git pull --rebase. If a commit still has the old name, move that file and make your \
         commits one: git reset --soft @{u} && git commit",
    )
}
