//! Steps that go through Otterwiki's own forms.

use super::editing::LateWrite;
use super::renaming::{SHAPES, Shape};
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::{Actor, CONTRIBUTORS, EDITORS, INSIDE_EDITORS};
use crate::server::two_worlds::names::NameChange;
use crate::server::two_worlds::oracles::Checked;
use crate::server::two_worlds::outcome::{Outcome, Written};
use crate::server::two_worlds::records::OpenEditor;
use crate::server::two_worlds::requests::{OWN_VALUE, Request};

impl Written {
    /// Otterwiki answers most of its own refusals with a page, and not with a status.
    fn outcome_in_browser(&self) -> Outcome {
        Outcome::done_if(!self.diff.paths.is_empty() || self.answer.status.as_u16() == 202)
    }
}

impl Case<'_> {
    /// Saves a secret. The browser follows symlinks on disk, which REST and git do not.
    pub fn save_in_browser(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&INSIDE_EDITORS);
        let page = or_skip!(self.pick_secret_target(&self.model.files.clone()));
        let holds_a_secret = self.plans_a_secret_at(actor, &page);
        let content = self.text_of(&page).unwrap_or_default() + &self.new_text(holds_a_secret);
        let fields = [("content", content.as_str()), ("commit", "Save")];
        let request = Request::form(&format!("/{page}/save"), &fields);
        Ok(self.change(actor, &request)?.outcome_in_browser())
    }

    pub fn open_editor(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        let page = or_skip!(self.pick_page(actor));
        let text = or_skip!(self.text_of(&page));
        let Some(revision) = self.revision_of(actor, &page)? else { return Ok(Outcome::Refused) };
        self.editors.push(OpenEditor { actor, page, text, revision });
        Ok(Outcome::Done)
    }

    /// The page may have changed, moved or been published since its editor was opened.
    pub fn save_open_editor(&mut self) -> Checked<Outcome> {
        let page = or_skip!(self.dice.pick(self.editors.iter().map(|editor| &editor.page)));
        let index = or_skip!(self.editors.iter().position(|editor| editor.page == *page));
        let OpenEditor { actor, page, text, revision } = self.editors.remove(index);
        let holds_a_secret = self.plans_a_secret_at(actor, &page);
        // At the top, the new line does not clash with those that others have appended.
        let content = self.new_line(holds_a_secret) + &text;
        let fields = [("content", content.as_str()), ("commit", "Save"), ("revision", OWN_VALUE)];
        let request = Request::form(&format!("/{page}/save"), &fields).with_own(revision);
        Ok(self.change(actor, &request)?.outcome_in_browser())
    }

    /// Pastes a picture into the editor of a page that has moved since it was opened.
    pub fn paste_picture(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        let LateWrite { old_name, holds_a_secret } = or_skip!(self.plan_late_write(actor));
        let filename = format!("{}.png", self.new_name());
        let request = Request::paste(&old_name, &filename, &self.new_line(holds_a_secret));
        Ok(self.change(actor, &request)?.outcome_in_browser())
    }

    pub fn rename_in_browser(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        let shape = self.dice.one_of(&SHAPES);
        self.submit_rename_form(actor, shape)
    }

    pub fn propose_in_browser(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&CONTRIBUTORS);
        let shape = self.dice.one_of(&[Shape::Open, Shape::Open, Shape::Whole, Shape::In]);
        self.submit_rename_form(actor, shape)
    }

    fn submit_rename_form(&mut self, actor: Actor, shape: Shape) -> Checked<Outcome> {
        let planned = or_skip!(self.plan_move(actor, shape, &self.model.files.clone()));
        let written = self.change(actor, &rename_form(&planned, &[]))?;
        self.note_asked_rename(&planned, &written.diff);
        Ok(written.outcome_in_browser())
    }

    /// The owner ticks the box that leaves the page's new name open.
    pub fn publish_in_browser(&mut self) -> Checked<Outcome> {
        let planned = or_skip!(self.prepare_to_publish()?);
        let request = rename_form(&planned, &[("publish", "1")]);
        Ok(self.change(Actor::Owner, &request)?.outcome_in_browser())
    }

    pub fn revert(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        let revision = or_skip!(self.pick_revision(actor, "/changelog?limit=6", "entries")?);
        let request = Request::form(&format!("/-/revert/{OWN_VALUE}"), &[("message", "Revert")]);
        Ok(self.change(actor, &request.with_own(revision))?.outcome_in_browser())
    }
}

fn rename_form(planned: &NameChange, more_fields: &[(&'static str, &str)]) -> Request {
    let NameChange { from, to } = planned;
    let fields = [("new_pagename", to.as_str()), ("update_backlinks", "1")];
    Request::form(&format!("/{from}/rename"), &[&fields, more_fields].concat())
}
