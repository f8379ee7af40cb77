//! An owner makes rules, changes them, removes them and publishes pages.

use http::Method;
use serde_json::{Value, json};

use super::choices::{names_in, pages_in};
use super::renaming::rename_request;
use crate::server::two_worlds::allowed_differences::may_be_opened;
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::Actor;
use crate::server::two_worlds::model::Audience;
use crate::server::two_worlds::names::{
    FOLDERS, NameChange, has_a_lookalike, is_secret, is_within, stem,
};
use crate::server::two_worlds::oracles::Checked;
use crate::server::two_worlds::outcome::Outcome;
use crate::server::two_worlds::requests::{OWN_VALUE, Request};

impl Case<'_> {
    /// Hides a new name, or gives a protected name other readers. No outsider is ever among them.
    pub fn protect(&mut self) -> Checked<Outcome> {
        let candidates = match self.dice.below(4) {
            0 => self.model.names.iter().map(|name| name.path.clone()).collect(),
            1 => names_in(&self.model.files).into_iter().collect(),
            _ => Vec::new(),
        };
        let folder = self.dice.one_of(&FOLDERS).to_owned();
        let path = self.dice.pick(candidates.into_iter().filter(|name| may_be_a_rules_name(name)));
        let is_for_owners = self.dice.one_in(5);
        self.hide(&path.unwrap_or(folder), is_for_owners)
    }

    pub fn hide(&mut self, path: &str, is_for_owners: bool) -> Checked<Outcome> {
        self.set_rule(path, Audience::Hidden, &hiding_request(path, is_for_owners))
    }

    pub fn lock(&mut self) -> Checked<Outcome> {
        let path = self.pick_name_with_no_rule()?;
        self.set_rule(&path, Audience::Locked, &locking_request(&path))
    }

    pub fn protect_for_club(&mut self) -> Checked<Outcome> {
        let path = self.pick_name_with_no_rule()?;
        let readers = emails(&[Actor::Insider, Actor::InsideContributor, Actor::Outsider]);
        let request = protection_request(json!({ "path": path, "readers": readers }));
        self.set_rule(&path, Audience::Club, &request)
    }

    /// A rule that outsiders read under must not replace one that hides a secret. If no name is
    /// safe, the owner writes a new page.
    fn pick_name_with_no_rule(&mut self) -> Checked<String> {
        let mut names = names_in(&self.model.files);
        names.retain(|name| {
            may_be_a_rules_name(name)
                && !self.model.was_in_a_move(name)
                && !self.model.ever_protected.contains(name)
                && !self.model.is_hidden(name)
        });
        if let Some(name) = self.dice.pick(names) {
            return Ok(name);
        }
        let page = self.new_name();
        self.add_text(Actor::Owner, &page, false)?;
        Ok(page)
    }

    fn set_rule(&mut self, path: &str, audience: Audience, request: &Request) -> Checked<Outcome> {
        self.model.ever_protected.insert(path.into());
        let [answer, _] = self.wikis.ask(Actor::Owner, request)?;
        if answer.status.is_success() {
            self.model.note_protected(path, audience);
        }
        Ok(Outcome::of(&answer))
    }

    /// Removes a name that has never had to do with a secret.
    pub fn unprotect(&mut self) -> Checked<Outcome> {
        let names = self.model.names.iter().map(|name| &name.path);
        let names = names.filter(|path| {
            !self.model.ever_unprotected.contains(*path) && may_be_opened(&self.model, path)
        });
        let path = or_skip!(self.dice.pick(names)).clone();
        self.remove_name(&path)
    }

    /// Frees a name whose pages were renamed away. Its history must stay hidden.
    pub fn free_old_name(&mut self) -> Checked<Outcome> {
        let is_free_to_go = |path: &&String| {
            let mut same = self.model.names.iter().filter(|name| name.path == **path);
            same.all(|name| name.was_renamed_away)
                && !is_secret(path)
                && !self.model.ever_unprotected.contains(*path)
        };
        let names = self.model.names.iter().map(|name| &name.path).filter(is_free_to_go);
        let path = or_skip!(self.dice.pick(names)).clone();
        self.remove_name(&path)
    }

    fn remove_name(&mut self, path: &str) -> Checked<Outcome> {
        let request = Request::manage(Method::DELETE, &format!("/protections/{path}"));
        let [answer, _] = self.wikis.ask(Actor::Owner, &request)?;
        if answer.status.is_success() {
            self.model.note_unprotected(path);
            // Whoever has a secret for this name in hand would now be typing it in the open.
            self.editors.retain(|editor| !is_within(&editor.page, path));
            self.clones.retain(|_, clone| !clone.would_type_a_secret_in(path));
        }
        Ok(Outcome::of(&answer))
    }

    /// The owner moves a page out of its rule, and then unprotects its new name.
    pub fn publish(&mut self) -> Checked<Outcome> {
        let planned = or_skip!(self.prepare_to_publish()?);
        let written = self.change(Actor::Owner, &rename_request(&planned))?;
        if written.outcome() != Outcome::Done {
            return Ok(written.outcome());
        }
        self.remove_name(&planned.to)
    }

    /// The owner takes every secret out of a hidden page. Returns the rename that would publish it.
    pub fn prepare_to_publish(&mut self) -> Checked<Option<NameChange>> {
        let is_a_lone_part = |page: &String| {
            let is_below = |path: &String| stem(path) != page && is_within(path, page);
            self.model.is_hidden(page)
                && !self.model.files.keys().any(is_below)
                && !self.model.names.iter().any(|name| is_within(&name.path, page))
        };
        let candidates = pages_in(&self.model.files).filter(is_a_lone_part);
        let Some(from) = self.dice.pick(candidates) else { return Ok(None) };
        let Some(text) = self.text_of(&from) else { return Ok(None) };
        let mut content: String =
            text.split_inclusive('\n').filter(|line| !is_secret(line)).collect();
        content += &format!("- {}\n", self.new_word());
        let Some(revision) = self.revision_of(Actor::Owner, &from)? else { return Ok(None) };
        let cleaning = Request::rest(Method::PUT, &format!("/pages/{from}"))
            .json(json!({ "content": content, "revision": OWN_VALUE }));
        if self.change(Actor::Owner, &cleaning.with_own(revision))?.outcome() != Outcome::Done {
            return Ok(None);
        }
        let planned = NameChange { from, to: self.new_name() };
        self.model.moves.push(planned.clone());
        Ok(Some(planned))
    }

    /// Returns the page's revision by world, if the actor can read the page.
    pub fn revision_of(&mut self, actor: Actor, page: &str) -> Checked<Option<[String; 2]>> {
        let answers = self.wikis.ask(actor, &Request::get(&format!("/pages/{page}")))?;
        let [first, second] =
            answers.map(|answer| answer.json()["revision"].as_str().map(String::from));
        Ok(first.zip(second).map(Into::into))
    }
}

fn may_be_a_rules_name(name: &str) -> bool {
    !is_secret(name) && !has_a_lookalike(name)
}

pub fn hiding_request(path: &str, is_for_owners: bool) -> Request {
    let insiders = [Actor::Insider, Actor::InsideContributor];
    let readers = emails(if is_for_owners { &[] } else { &insiders });
    protection_request(json!({ "path": path, "readers": readers }))
}

pub fn locking_request(path: &str) -> Request {
    protection_request(json!({ "path": path, "writers": emails(&[Actor::Insider]) }))
}

fn protection_request(rule: Value) -> Request {
    Request::manage(Method::POST, "/protections").json(rule)
}

fn emails(actors: &[Actor]) -> Vec<String> {
    actors.iter().map(|actor| actor.email()).collect()
}
