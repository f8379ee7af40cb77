//! Finds the names that pages have left, and tells whether such a name is in use again. Those are
//! the facts by which `late_writes` judges a write.

use std::cell::{LazyCell, OnceCell};
use std::collections::HashMap;

use git2::Oid;
use http::StatusCode;

use crate::access::{Coverage, HidingMove, PastMoves, PathKey, Subtree};
use crate::guard::permit::{Permit, exact_folder};
use crate::repository::Objects;
use crate::web::Refusal;
use crate::wiki::outside_sandbox::OutsideSandbox;
use crate::wiki::{Error, Result};

/// A wiki's past moves, read from the database when they are first needed.
#[derive(Default)]
pub struct LazyPastMoves(OnceCell<PastMoves>);

impl LazyPastMoves {
    /// Returns the names at or above `path` whose pages have gone to where fewer people read.
    pub fn hiding_moves(
        &self,
        outside: &OutsideSandbox,
        permit: &Permit,
        path: &str,
    ) -> Result<Vec<HidingMove<'_>>> {
        let wiki = permit.wiki();
        if !wiki.policy.hides_anything() {
            return Ok(Vec::new());
        }
        let moves = match self.0.get() {
            Some(moves) => moves,
            None => {
                let id = wiki.id;
                let moves = outside.read(move |db| db.past_moves(id))?;
                self.0.get_or_init(|| moves)
            }
        };
        Ok(moves.hiding_moves(&wiki.policy, path))
    }

    /// Returns the names at or above `path` at which a write can be late. Beside the hiding moves,
    /// they are the former names of rules, where the same people read but nobody looks any more.
    pub(super) fn old_names(
        &self,
        outside: &OutsideSandbox,
        permit: &Permit,
        path: &str,
    ) -> Result<Vec<OldName>> {
        let mut names = Vec::new();
        // A wiki that has no rule is spared the work of making a key for each new file.
        let key = LazyCell::new(|| PathKey::of(path));
        for rule in permit.wiki().policy.rules.iter().filter(|rule| rule.limits_reading()) {
            for rename in rule.renames_away_from(&key) {
                names.push(OldName {
                    name: rename.from.clone(),
                    moved_to: rename.to.clone(),
                    last_proposal: rename.last_proposal,
                });
            }
        }
        for hiding_move in self.hiding_moves(outside, permit, path)? {
            names.push(OldName {
                name: hiding_move.old_name,
                moved_to: hiding_move.new_name,
                last_proposal: hiding_move.first_move.last_proposal,
            });
        }
        Ok(names)
    }
}

/// A name that its pages have left.
pub struct OldName {
    pub(super) name: Subtree,
    moved_to: Subtree,
    /// The id of the latest proposal that had been made when the pages left.
    last_proposal: i64,
}

impl OldName {
    /// Whether the pages left after the proposal with this id had been made.
    pub(super) fn was_left_after(&self, proposal: i64) -> bool {
        proposal <= self.last_proposal
    }

    /// Returns the answer to a late write at this name. It gives the new name only to someone who
    /// may know that.
    pub fn refusal(&self, permit: &Permit) -> Error {
        let old = &self.name;
        let (what, advice) = match permit.visible_name(self.moved_to.as_str()) {
            Some(new) => (format!("{old} has moved to {new}"), " Write there instead."),
            None => (format!("{old} is no longer there"), ""),
        };
        let hint = format!(
            "Nothing was changed.{advice} To use the old name again, first create the page {old}."
        );
        Refusal::new(StatusCode::CONFLICT, what, hint).into()
    }
}

/// Tells whether any of some commits has a file at a name, as far as the writer can see. It
/// remembers its answers, since many files may ask about one name.
pub(super) struct NamesInUse<'a> {
    permit: &'a Permit,
    objects: &'a Objects,
    commits: Vec<Oid>,
    /// Says whether the change that is being judged takes a name into use itself.
    is_taken_by_the_change: &'a dyn Fn(&Subtree) -> bool,
    answers: HashMap<Subtree, bool>,
}

impl<'a> NamesInUse<'a> {
    pub fn new(
        permit: &'a Permit,
        objects: &'a Objects,
        commits: impl IntoIterator<Item = Oid>,
        is_taken_by_the_change: &'a dyn Fn(&Subtree) -> bool,
    ) -> Self {
        let commits = commits.into_iter().collect();
        Self { permit, objects, commits, is_taken_by_the_change, answers: HashMap::new() }
    }

    pub fn contains(&mut self, name: &Subtree) -> Result<bool> {
        if let Some(is_in_use) = self.answers.get(name) {
            return Ok(*is_in_use);
        }
        let is_in_use = (self.is_taken_by_the_change)(name) || self.has_visible_files(name)?;
        self.answers.insert(name.clone(), is_in_use);
        Ok(is_in_use)
    }

    fn has_visible_files(&self, name: &Subtree) -> Result<bool> {
        // Pages in `_Drafts` do not show that anyone has taken `Drafts` into use again.
        let folder = exact_folder(name, false);
        let visible_files = |path: &str, is_folder| {
            let visible = self
                .permit
                .read_limits()
                .map_or(Coverage::All, |read_limits| read_limits.coverage(path, is_folder));
            folder.coverage(path, is_folder).min(visible)
        };
        for commit in &self.commits {
            if self.objects.has_files_where(*commit, visible_files)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
