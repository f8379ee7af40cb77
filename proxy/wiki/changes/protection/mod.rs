//! Checks a change against the wiki's protection rules, and works out what it does to those rules,
//! to share links and to tokens for one folder. The invariants are, in order:
//!
//! 1. Only an owner's explicit act widens who reads anything. A rule is a set of names. A rename
//!    adds one and no guess ever removes one, so a wrong guess can only hide too much: see
//!    `following`.
//! 2. Every commit is judged against each of its parents, on its real tree, and so is the whole
//!    move from the head to the tip: see `diffs`.
//! 3. What was shown is what lands. An acceptance and an undo apply the changes that were
//!    previewed, under the rights of both the author and the one who confirms: see
//!    `ChangeSet::require_preview`.
//! 4. Old text keeps its readers. A restore, a revert, an undo and an acceptance write it only
//!    where no more people read it, unless an owner confirms: see `old_text` and `late_writes`.
//! 5. Whatever the gateway writes is written for its reader. A name in it is an
//!    `access::VisibleName`.
//! 6. Rules, links and a proposal's decision change under the wiki's lock, together with the
//!    commit, or a crash leaves the stricter state: see `consequences`.
//! 7. A path is judged after its symlinks are resolved, and a symlink never crosses a rule's
//!    border: see `borders`.
//!
//! `review` is the way in for commits. git does not record moves, so `pairing` and `similarity`
//! guess them. The `staged_` modules answer the same questions for a `ChangeSet`, before it has
//! become a commit.

mod borders;
mod consequences;
mod diffs;
mod folder_grants;
mod following;
pub mod late_writes;
mod links;
mod moves;
pub mod old_names;
pub mod old_text;
mod pairing;
mod remembering;
mod similarity;
mod staged_late_writes;
mod staged_moves;
mod staged_readers;
mod subtree_moves;

use std::borrow::Cow;

pub use borders::check_write_through_symlinks;
pub use consequences::Consequences;
use diffs::CommitDiff;
use git2::Oid;
use http::StatusCode;

use super::intent::{Intent, Publishing};
use super::write_context::WriteContext;
use crate::access::{Policy, Rule, Subtree};
use crate::base::clock::Time;
use crate::markdown::page_path::NamingStyle;
use crate::repository::{Change, Objects};
use crate::store::{Acceptance, Preferences, Push};
use crate::web::Refusal;
use crate::wiki::{Error, Result};

/// A move of the wiki's own branch that is about to be made.
pub struct BranchUpdate<'a> {
    /// The object store that holds the commits up to `tip`.
    pub objects: &'a Objects,
    /// The commit that the branch is at, which is `None` in a wiki with no commit.
    pub head: Option<Oid>,
    /// The commit that the branch is to move to.
    pub tip: Oid,
    /// The whole difference between `head` and `tip`.
    pub changes: &'a [Change],
}

impl BranchUpdate<'_> {
    /// Whether the update is a single commit on top of the head.
    fn is_one_commit(&self) -> Result<bool> {
        Ok(self.objects.commit(self.tip)?.parent_ids().eq(self.head))
    }

    /// Whether the tip has the head in its history. A history that replaces an untouched wiki's
    /// does not.
    fn continues_the_history(&self) -> bool {
        self.head.is_some_and(|head| self.objects.has_ancestor(self.tip, head))
    }
}

/// One update while it is being judged.
struct Review<'a> {
    writer: &'a WriteContext,
    update: BranchUpdate<'a>,
    intent: &'a Intent,
    /// The wiki's policy, with the names that its rules have gained so far in this review.
    policy: Cow<'a, Policy>,
    consequences: Consequences,
}

/// Refuses the update, or returns what must change in the database together with it.
pub fn review(
    writer: &WriteContext,
    update: BranchUpdate<'_>,
    intent: &Intent,
) -> Result<Consequences> {
    let wiki = writer.permit.wiki();
    let consequences = Consequences::new(update.tip);
    let mut review =
        Review { writer, update, intent, policy: Cow::Borrowed(&wiki.policy), consequences };
    review.note_who_acted();

    let may_move_files = review.may_move_files()?;
    let grants = if may_move_files { review.folder_grants()? } else { Vec::new() };
    // Moves are remembered even with no rule, since one may be made later at the new name. A
    // history that replaces an untouched wiki's has moved nothing that anyone knew.
    let has_moves_to_remember = may_move_files && review.update.continues_the_history();
    if !wiki.has_rules_or_shares() && grants.is_empty() && !has_moves_to_remember {
        return Ok(review.consequences);
    }

    let traces_all_removals = intent.is_a_push || !grants.is_empty();
    let diffs = review.diffs(traces_all_removals)?;
    if wiki.has_rules_or_shares() {
        for diff in &diffs {
            review.extend_rules(diff)?;
        }
        review.check_commits(&diffs)?;
    }
    let main_line: Vec<&CommitDiff> = diffs.iter().filter(|diff| diff.is_on_main_line).collect();
    review.update_links(&main_line)?;
    review.update_folder_grants(&main_line, grants)?;
    for diff in main_line {
        review.remember_moves(diff)?;
    }
    Ok(review.consequences)
}

impl Review<'_> {
    /// Notes who accepted the proposal or sent the push, to be stored together with the commit.
    fn note_who_acted(&mut self) {
        let permit = &self.writer.permit;
        if let Some(proposal) = self.intent.accepts
            && let Some(reviewer) = permit.user()
        {
            let acceptance = Acceptance { proposal, reviewer: reviewer.id };
            self.consequences.after_commit.accepted = Some(acceptance);
        }
        // A mirror has no credential, and its commits are their authors' own.
        if self.intent.is_a_push && permit.widget_token_source().is_some() {
            let author = permit.author();
            self.consequences.push = Some(Push {
                old: self.update.head.map(|id| id.to_string()),
                new: self.update.tip.to_string(),
                author: author.name,
                email: author.email,
                via: permit.via(),
                at: Time::now(),
            });
        }
    }

    /// Whether the update could move a file, as far as can be told without looking for moves.
    fn may_move_files(&self) -> Result<bool> {
        let changes = self.update.changes;
        let removes_a_file = changes.iter().any(|change| change.new.is_none());
        let asks_for_a_rename = !self.intent.renames.is_empty();
        // Only a push can move a file without saying so and without removing it, which it does by
        // putting another file at the old name.
        let may_refill_a_name = self.intent.is_a_push && changes.len() > 1;
        if removes_a_file || asks_for_a_rename || may_refill_a_name {
            return Ok(true);
        }
        Ok(!self.update.is_one_commit()?)
    }

    /// Whether the change may do what only owners may. An accepted proposal may not, since it is
    /// limited by its author's rights too.
    fn has_owner_rights(&self) -> bool {
        self.writer.permit.is_exempt_from_rules() && self.intent.accepts.is_none()
    }

    /// Whether an owner has confirmed that a file which `rule` hid at `subtree` may be open at
    /// `to`.
    fn is_published(&self, rule: &Rule, subtree: &Subtree, to: &str) -> bool {
        if !rule.limits_reading() {
            return false;
        }
        match &self.intent.publishing {
            Publishing::Nothing => false,
            Publishing::Renamed => {
                self.intent.renames.iter().any(|rename| subtree.covers(&rename.old_key()))
            }
            Publishing::Files(files) => files.contains(to),
        }
    }

    /// Whether the writer may read `path`. They cannot have changed a file that they may not read,
    /// and no answer to them may depend on it.
    fn writer_sees(&self, path: &str) -> bool {
        self.writer.permit.read_limits().is_none_or(|read_limits| read_limits.shows(path))
    }

    fn naming_style(&self) -> Result<NamingStyle> {
        let database = self.writer.folder().path().join("wiki.db");
        let preferences = Preferences::new(database).read().map_err(anyhow::Error::from)?;
        Ok(NamingStyle::of(&preferences))
    }
}

fn forbidden(what: String, hint: &'static str) -> Error {
    Refusal::new(StatusCode::FORBIDDEN, what, format!("Nothing was changed. {hint}")).into()
}
