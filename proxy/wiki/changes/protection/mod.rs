//! Holds a change to the wiki's rules, and works out what it does to them. In order:
//!
//! 1. Only an owner's explicit act widens who reads anything. A rule is a set of names. A rename
//!    adds one and no guess ever removes one, so a wrong guess can only hide too much: see
//!    `following`.
//! 2. Every commit is judged against each of its parents, on its real tree, and so is the whole
//!    move from the head to the tip: see `steps`.
//! 3. What was shown is what lands. An acceptance and an undo apply the changes that were
//!    previewed, under the rights of both the author and the one who confirms: see
//!    `ChangeSet::require_preview`.
//! 4. Old text keeps its audience. A restore, a revert, an undo and an acceptance write it only
//!    where no more people read it, unless an owner confirms: see `old_text` and `late_writes`.
//! 5. Whatever the gateway writes is written for its reader. A name in it is an `access::Shown`.
//! 6. Rules, links and a proposal's decision change under the wiki's lock, together with the
//!    commit, or a crash leaves the stricter state: see `consequences`.
//! 7. A path is judged after its symlinks are resolved, and a symlink never crosses a rule's
//!    border: see `borders`.

mod borders;
mod consequences;
mod folder_grants;
mod following;
pub mod late_writes;
mod links;
mod moves;
pub mod old_text;
mod remembering;
mod staged_late_writes;
mod staged_moves;
mod staged_readers;
mod steps;

use std::borrow::Cow;

pub use borders::check_aim;
pub use consequences::Consequences;
use git2::Oid;
use http::StatusCode;
use steps::Step;

use super::intent::{Intent, Publishing, Rename};
use super::write_context::WriteContext;
use crate::access::{Area, Key, Policy, Rule};
use crate::markdown::page_path::NamingStyle;
use crate::repository::{Change, Objects};
use crate::store::{Acceptance, Preferences, Push};
use crate::web::Refusal;
use crate::wiki::{Error, Result};

/// A move of the wiki's own branch that is about to be made.
pub struct BranchUpdate<'a> {
    /// Has the commits up to `tip`.
    pub objects: &'a Objects,
    pub head: Option<Oid>,
    pub tip: Oid,
    /// The whole difference between the two.
    pub changes: &'a [Change],
}

/// One update while it is being judged.
struct Review<'a> {
    writer: &'a WriteContext,
    update: BranchUpdate<'a>,
    intent: &'a Intent,
    /// The wiki's, with the names that its rules have gained so far.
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
    let may_move = review.may_move_files()?;
    let grants = if may_move { review.folder_grants()? } else { Vec::new() };
    // Moves are remembered even with no rule, since one may be made later at the new name. A
    // history that replaces an untouched wiki's has moved nothing that anyone knew.
    let BranchUpdate { objects, head, tip, .. } = review.update;
    let has_moves_to_remember =
        may_move && head.is_some_and(|head| objects.has_ancestor(tip, head));
    if wiki.has_rules_or_shares() || !grants.is_empty() || has_moves_to_remember {
        let steps = review.steps(intent.is_a_push || !grants.is_empty())?;
        if wiki.has_rules_or_shares() {
            steps.iter().try_for_each(|step| review.carry_rules(step))?;
            review.check_commits(&steps)?;
        }
        let line: Vec<&Step> = steps.iter().filter(|step| step.is_on_the_line).collect();
        review.carry_links(&line)?;
        review.carry_folder_grants(&line, grants)?;
        line.iter().try_for_each(|step| review.remember_moves(step))?;
    }
    Ok(review.consequences)
}

impl Review<'_> {
    fn note_who_acted(&mut self) {
        let permit = &self.writer.permit;
        let accepted = self.intent.accepts.zip(permit.user());
        self.consequences.after_commit.accepted =
            accepted.map(|(proposal, user)| Acceptance { proposal, reviewer: user.id });
        // A mirror has no credential, and its commits are their authors' own.
        if self.intent.is_a_push && permit.source().is_some() {
            let author = permit.author();
            self.consequences.push = Some(Push {
                old: self.update.head.map(|id| id.to_string()),
                new: self.update.tip.to_string(),
                author: author.name,
                email: author.email,
                via: permit.via(),
                at: crate::base::clock::Time::now(),
            });
        }
    }

    /// Only a push moves a file without saying so and without removing it, by refilling its name.
    fn may_move_files(&self) -> Result<bool> {
        let update = &self.update;
        Ok(update.changes.iter().any(|change| change.new.is_none())
            || !self.intent.renames.is_empty()
            || (self.intent.is_a_push && update.changes.len() > 1)
            || !update.objects.commit(update.tip)?.parent_ids().eq(update.head))
    }

    /// Whether the change may do what only owners may. An acceptance has its author's rights too.
    fn is_an_owners(&self) -> bool {
        self.writer.permit.is_owner() && self.intent.accepts.is_none()
    }

    /// Whether an owner has confirmed that a file which `rule` hid at `area` may be open at `to`.
    fn is_published(&self, rule: &Rule, area: &Area, to: &str) -> bool {
        let is_at_the_page = |(old, _): &Rename| area.covers(&Key::of_folder(old));
        rule.hides()
            && match &self.intent.publishing {
                Publishing::Nothing => false,
                Publishing::Renamed => self.intent.renames.iter().any(is_at_the_page),
                Publishing::Files(files) => files.contains(to),
            }
    }

    /// Whether the writer may read `path`. What they may not, they have not changed themselves, and
    /// no answer to them may depend on it.
    fn writer_sees(&self, path: &str) -> bool {
        self.writer.permit.cut().is_none_or(|cut| cut.shows(path))
    }

    fn naming_style(&self) -> Result<NamingStyle> {
        let database = self.writer.guard.folder().path().join("wiki.db");
        Ok(NamingStyle::of(&Preferences::new(database).read().map_err(anyhow::Error::from)?))
    }
}

fn forbidden(what: String, hint: &'static str) -> Error {
    Refusal::new(StatusCode::FORBIDDEN, what, format!("Nothing was changed. {hint}")).into()
}
