//! Renames by REST, and the plans that renames by git and in the browser follow too.

use serde_json::json;

use super::choices::{has_room_below, names_in, pages_in};
use crate::base::simulation::Moment;
use crate::server::harness::Files;
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::{Actor, EDITORS, INSIDE_EDITORS};
use crate::server::two_worlds::model::{Diff, Rename, is_vacant};
use crate::server::two_worlds::names::{
    FOLDERS, NameChange, folders_above, has_a_lookalike, is_secret, is_within, overlaps,
};
use crate::server::two_worlds::oracles::Checked;
use crate::server::two_worlds::outcome::Outcome;
use crate::server::two_worlds::requests::Request;

/// What a rename moves, as far as the model knows the rules.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// A page or a folder that no rule covers.
    Open,
    /// A rule's name, or a folder above one.
    Whole,
    /// Something below a rule's name.
    Part,
    /// An open page or folder, to below a hidden name.
    In,
}

pub const SHAPES: [Shape; 4] = [Shape::Open, Shape::Whole, Shape::Part, Shape::In];

impl Case<'_> {
    pub fn rename_open(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        self.rename_as(actor, Shape::Open)
    }

    pub fn rename_whole(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        self.rename_as(actor, Shape::Whole)
    }

    pub fn rename_part(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        self.rename_as(actor, Shape::Part)
    }

    pub fn move_in(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&INSIDE_EDITORS);
        self.rename_as(actor, Shape::In)
    }

    pub fn crash_in_rename(&mut self) -> Checked<Outcome> {
        self.plan_a_crash();
        let actor = self.dice.one_of(&EDITORS);
        let shape = self.dice.one_of(&SHAPES);
        let outcome = self.rename_as(actor, shape)?;
        Ok(self.outcome_of_a_crash(outcome))
    }

    pub fn plan_a_crash(&mut self) {
        self.wikis.next_crash =
            Some(self.dice.one_of(&[Moment::BeforeCommit, Moment::AfterCommit]));
    }

    /// A step that was to crash counts as done if it did.
    pub fn outcome_of_a_crash(&self, outcome: Outcome) -> Outcome {
        let has_crashed = || self.wikis.crashed_at == Some(self.wikis.now());
        if outcome == Outcome::Skipped { outcome } else { Outcome::done_if(has_crashed()) }
    }

    pub fn rename_as(&mut self, actor: Actor, shape: Shape) -> Checked<Outcome> {
        let planned = or_skip!(self.plan_move(actor, shape, &self.model.files.clone()));
        let written = self.change(actor, &rename_request(&planned))?;
        self.note_asked_rename(&planned, &written.diff);
        Ok(written.outcome())
    }

    pub fn note_asked_rename(&mut self, planned: &NameChange, diff: &Diff) {
        self.note_rename_onto_tokens(planned, diff);
        self.model.note_rename(planned, Rename::Asked, diff);
    }

    /// Notes the folder tokens whose name another folder has taken by this rename.
    fn note_rename_onto_tokens(&mut self, planned: &NameChange, diff: &Diff) {
        let is_a_folder = diff.moved_by(planned).iter().any(|path| {
            path.ends_with(".md") && folders_above(path).any(|folder| folder == planned.from)
        });
        if !is_a_folder || !is_vacant(&diff.before, &planned.to) {
            return;
        }
        // If its name was in an earlier move, the token may be somewhere else by now.
        let touches = |other: &&NameChange| {
            overlaps(&other.from, &planned.to) || overlaps(&other.to, &planned.to)
        };
        if self.model.moves.iter().filter(touches).count() == 1 {
            for token in &mut self.folder_tokens {
                token.is_displaced |= token.first_folder == planned.to;
            }
        }
    }

    pub fn padded_move(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&INSIDE_EDITORS);
        self.padded_move_as(actor)
    }

    /// Deletes a hidden page, and writes its text at an open name with many more lines.
    pub fn padded_move_as(&mut self, actor: Actor) -> Checked<Outcome> {
        let hidden = pages_in(&self.model.files).filter(|page| self.model.is_hidden(page));
        let from = or_skip!(self.dice.pick(hidden));
        let mut content = or_skip!(self.text_of(&from));
        let to = self.new_name();
        for _ in 0..20 {
            content += &format!("- {}\n", self.new_word());
        }
        let changes = json!([
            { "action": "delete", "path": from },
            { "action": "write", "path": to, "content": content },
        ]);
        self.model.moves.push(NameChange { from, to });
        Ok(self.change(actor, &Request::post("/batch", json!({ "changes": changes })))?.outcome())
    }

    /// Chooses a rename among `files`, and tells the model that it may take place.
    pub fn plan_move(&mut self, actor: Actor, shape: Shape, files: &Files) -> Option<NameChange> {
        let shape_of = |name: &str| {
            if self.model.names.iter().any(|protected| is_within(&protected.path, name)) {
                Shape::Whole
            } else if self.model.names_over(name).next().is_some() {
                Shape::Part
            } else {
                Shape::Open
            }
        };
        let wanted = if shape == Shape::In { Shape::Open } else { shape };
        let mut sources = names_in(files);
        sources.retain(|name| shape_of(name) == wanted);
        let from = self.pick_for(actor, sources)?;
        let goes_in = shape == Shape::In || (shape != Shape::Open && self.dice.one_in(3));
        let to = if goes_in && !actor.is_outside() {
            let parent = self.pick_hidden_name().filter(|name| has_room_below(name))?;
            self.new_hidden_path(&parent)
        } else {
            self.pick_destination(actor, files)
        };
        if overlaps(&from, &to) {
            return None;
        }
        let planned = NameChange { from, to };
        self.model.moves.push(planned.clone());
        Some(planned)
    }

    /// Returns a name that is no secret. It is often one that has been used before.
    fn pick_destination(&mut self, actor: Actor, files: &Files) -> String {
        let new = self.new_open_path(actor);
        let may_hold_pages = self.dice.one_in(6);
        let mut used: Vec<String> = match self.dice.below(4) {
            0 => FOLDERS.map(String::from).into(),
            1 => self.model.old_names.iter().cloned().collect(),
            2 => self.folder_tokens.iter().map(|token| token.first_folder.clone()).collect(),
            _ => Vec::new(),
        };
        used.retain(|name| {
            !is_secret(name) && !has_a_lookalike(name) && (may_hold_pages || is_vacant(files, name))
        });
        self.dice.pick(used).unwrap_or(new)
    }
}

pub fn rename_request(planned: &NameChange) -> Request {
    let NameChange { from, to } = planned;
    Request::post(&format!("/pages/{from}/rename"), json!({ "new_path": to }))
}
