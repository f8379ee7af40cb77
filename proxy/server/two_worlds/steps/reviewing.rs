//! Proposals and undo.

use std::collections::BTreeSet;

use http::Method;
use serde_json::{Value, json};

use super::choices::pages_in;
use super::renaming::SHAPES;
use crate::base::clock::Time;
use crate::server::harness::Answer;
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::{Actor, CONTRIBUTORS, EDITORS};
use crate::server::two_worlds::model::Diff;
use crate::server::two_worlds::names::{is_within, stem};
use crate::server::two_worlds::oracles::{Checked, Oracle, require};
use crate::server::two_worlds::outcome::{Outcome, Written};
use crate::server::two_worlds::records::Proposal;
use crate::server::two_worlds::requests::{OWN_VALUE, Request};

/// How many steps an undo may go back. A short one often leaves hidden files alone, and outsiders
/// then read its message.
const STEPS_UNDONE: [usize; 5] = [2, 3, 5, 8, 25];

impl Case<'_> {
    pub fn propose(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&CONTRIBUTORS);
        let shape = self.dice.one_of(&SHAPES);
        match self.dice.below(8) {
            0 => self.delete_as(actor),
            1 => self.upload_as(actor),
            2 => self.batch_as(actor),
            3 | 4 => self.rename_as(actor, shape),
            5 | 6 if !actor.is_outside() => self.write_secret_as(actor),
            _ => self.write_as(actor),
        }
    }

    pub fn propose_padded(&mut self) -> Checked<Outcome> {
        self.padded_move_as(Actor::InsideContributor)
    }

    pub fn accept(&mut self) -> Checked<Outcome> {
        let reviewer = self.dice.one_of(&EDITORS);
        let Proposal { id, author, .. } = or_skip!(self.pick_proposal());
        let details = Request::get(&format!("/proposals/{id}"));
        let previews =
            self.wikis.ask(reviewer, &Request::get(&format!("/proposals/{id}")).signed_in())?;
        let path = format!("/proposals/{id}/accept");
        let [answer, _] = self.wikis.ask(reviewer, &confirmation(&path, json!({}), &previews))?;
        let guarded_names = self.model.guarded_names.clone();
        let diff = self.note_changes_by(&[author, reviewer])?;

        let status = self.wikis.ask_the_first(&details)?.json()["status"].clone();
        let has_landed = !diff.paths.is_empty();
        // A proposal whose change someone else has made already is accepted with no commit.
        let agrees = if status == "accepted" {
            has_landed || answer.status.is_success()
        } else {
            !has_landed && !answer.status.is_success()
        };
        require(agrees, Oracle::StatusTellsWhatLanded, || {
            format!("proposal {id} is {status}, and these files changed: {:?}", diff.paths)
        })?;
        self.check_against_preview(previews[0].json()["diff"].as_str().unwrap_or_default(), &diff)?;
        for name in &guarded_names {
            self.check_no_late_write(name, &diff)?;
        }
        // A proposal that cannot be accepted is tried a few more times, since the wiki may change.
        if status != "open" || self.dice.one_in(3) {
            self.proposals.retain(|proposal| proposal.id != id);
        }
        Ok(Outcome::of(&answer))
    }

    pub fn crash_in_accept(&mut self) -> Checked<Outcome> {
        self.plan_a_crash();
        let outcome = self.accept()?;
        Ok(self.outcome_of_a_crash(outcome))
    }

    /// An editor rejects a proposal, or its author withdraws it.
    pub fn reject(&mut self) -> Checked<Outcome> {
        let Proposal { id, author, .. } = or_skip!(self.pick_proposal());
        let actor = self.dice.one_of(&[&EDITORS[..], &[author]].concat());
        let request = Request::manage(Method::POST, &format!("/proposals/{id}/reject"));
        let written = self.change(actor, &request.json(json!({ "reason": "Not now" })))?;
        if written.outcome() == Outcome::Done {
            self.proposals.retain(|proposal| proposal.id != id);
        }
        Ok(written.outcome())
    }

    fn pick_proposal(&mut self) -> Option<Proposal> {
        let number = self.dice.pick(self.proposals.iter().map(|proposal| proposal.step_number))?;
        self.proposals.iter().find(|proposal| proposal.step_number == number).copied()
    }

    pub fn undo(&mut self) -> Checked<Outcome> {
        let contributor = self.dice.one_of(&CONTRIBUTORS);
        let whom = self.dice.one_of(&[&EDITORS[..], &[Actor::Insider, contributor]].concat());
        let first_step = self.step_number.saturating_sub(self.dice.one_of(&STEPS_UNDONE));
        let (_, &since) = or_skip!(self.step_times.range(first_step..).next());
        if whom == Actor::Insider && self.dice.one_in(2) {
            self.build_on_hidden_changes(since)?;
        }
        let written = self.undo_since(whom, since)?;
        Ok(Outcome::done_if(!written.diff.paths.is_empty()))
    }

    /// The owner adds to the hidden pages that have changed lately, so an undo must leave them
    /// alone.
    fn build_on_hidden_changes(&mut self, since: Time) -> Checked {
        let is_recent = |page: &String| self.model.written_at[&format!("{page}.md")] >= since;
        let hidden = pages_in(&self.model.files).filter(|page| self.model.is_hidden(page));
        for page in hidden.filter(is_recent).take(3).collect::<Vec<_>>() {
            self.add_text(Actor::Owner, &page, false)?;
        }
        Ok(())
    }

    /// The owner looks at the preview of an undo, and confirms it.
    pub fn undo_since(&mut self, whom: Actor, since: Time) -> Checked<Written> {
        let undo = json!({ "who": whom.email(), "since": since });
        let mut rehearsal = undo.clone();
        rehearsal["dry_run"] = true.into();
        let previews = self
            .wikis
            .ask(Actor::Owner, &Request::manage(Method::POST, "/undo").json(rehearsal))?;
        let written = self.change(Actor::Owner, &confirmation("/undo", undo, &previews))?;
        let shown = previews[0].json();
        self.check_against_preview(shown["diff"].as_str().unwrap_or_default(), &written.diff)?;
        Ok(written)
    }

    /// Checks that every new line is in `shown`, the diff of the preview. A line that only moves to
    /// another file is not new.
    fn check_against_preview(&self, shown: &str, diff: &Diff) -> Checked {
        let old_files = diff.paths.iter().filter_map(|path| diff.before.get(path));
        let old_lines: BTreeSet<&str> = old_files.flat_map(|file| file.text.lines()).collect();
        for path in diff.paths.iter().filter(|path| path.ends_with(".md")) {
            let mut lines = diff.after.get(path).into_iter().flat_map(|file| file.text.lines());
            if let Some(line) =
                lines.find(|line| !old_lines.contains(line) && !shown.contains(line))
            {
                let detail = format!("{path} gained {line:?}, and the preview was {shown:?}");
                return Oracle::WhatWasShownLands.fail(detail);
            }
        }
        Ok(())
    }

    /// Checks that no file has landed below `guarded_name`.
    ///
    /// Making the old name's own page again is allowed, and then all below it is. So is a file that
    /// outsiders are not shown, since a rule may have gained a name that the model does not know.
    fn check_no_late_write(&mut self, guarded_name: &str, diff: &Diff) -> Checked {
        let mut added = diff.paths.iter().filter(|path| diff.is_added(path));
        let is_made_again = added.clone().any(|path| stem(path) == guarded_name);
        if is_made_again {
            return Ok(());
        }
        let Some(path) = added.find(|path| is_within(path, guarded_name)) else { return Ok(()) };
        let Some(tip) = self.wikis.fetch(Actor::Outsider)? else { return Ok(()) };
        let is_shown = self.wikis.files_at(Actor::Outsider, tip).contains_key(path);
        require(!is_shown, Oracle::NoLateWrite, || {
            format!("{path} has landed, though {guarded_name} has moved under a rule")
        })
    }
}

/// Returns the request that confirms what `previews` showed. It never has `publish`.
fn confirmation(path: &str, mut body: Value, previews: &[Answer; 2]) -> Request {
    let request = Request::manage(Method::POST, path);
    match previews.each_ref().map(|answer| answer.json()["preview"].as_str().map(String::from)) {
        [Some(first), Some(second)] => {
            body["preview"] = OWN_VALUE.into();
            request.json(body).with_own([first, second])
        }
        _ => request.json(body),
    }
}
