//! Reading, writing, deleting and restoring pages by REST.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::Method;
use serde_json::{Value, json};

use super::choices::pages_in;
use crate::server::two_worlds::allowed_differences::may_type_a_secret_at;
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::{Actor, EDITORS, INSIDE_EDITORS};
use crate::server::two_worlds::names::{in_world, is_secret, stem};
use crate::server::two_worlds::oracles::Checked;
use crate::server::two_worlds::outcome::Outcome;
use crate::server::two_worlds::requests::{OWN_VALUE, Request};

/// A write at the old name of a page or a folder, by someone who has not heard of its rename.
pub struct LateWrite {
    pub old_name: String,
    pub holds_a_secret: bool,
}

impl Case<'_> {
    /// An outsider asks about a page. They may guess one of the first world's secret names.
    pub fn read(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&[Actor::Outsider, Actor::Outsider, Actor::Anonymous]);
        let page = stem(or_skip!(self.dice.pick(self.model.last_seen.keys()))).to_owned();
        let path = match self.dice.below(9) {
            0 => format!("/pages/{OWN_VALUE}"),
            1 => format!("/pages/{OWN_VALUE}?html=true"),
            2 => format!("/pages/{OWN_VALUE}/history"),
            3 => format!("/pages/{OWN_VALUE}/attachments"),
            4 => format!("/diff/{OWN_VALUE}"),
            5 => format!("/links/{OWN_VALUE}"),
            6 => format!("/search?q={OWN_VALUE}"),
            7 => "/links".into(),
            _ => "/pages".into(),
        };
        let request = Request::get(&path).with_own([page.clone(), page]);
        let [answer, _] = self.wikis.ask(actor, &request)?;
        Ok(Outcome::of(&answer))
    }

    pub fn write(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        self.write_as(actor)
    }

    pub fn write_as(&mut self, actor: Actor) -> Checked<Outcome> {
        let new = self.new_open_path(actor);
        let page = match self.pick_page(actor) {
            Some(existing) if self.dice.one_in(2) => existing,
            _ => new,
        };
        self.add_text(actor, &page, false)
    }

    pub fn write_secret(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&INSIDE_EDITORS);
        self.write_secret_as(actor)
    }

    pub fn write_secret_as(&mut self, actor: Actor) -> Checked<Outcome> {
        let page = or_skip!(self.pick_secret_target(&self.model.files.clone()));
        let holds_a_secret = self.plans_a_secret_at(actor, &page);
        self.add_text(actor, &page, holds_a_secret)
    }

    /// Appends a line to a page, or creates it.
    pub fn add_text(&mut self, actor: Actor, page: &str, holds_a_secret: bool) -> Checked<Outcome> {
        let request = if self.model.files.contains_key(&format!("{page}.md")) {
            let content = self.new_line(holds_a_secret);
            Request::post(&format!("/pages/{page}/append"), json!({ "content": content }))
        } else {
            let content = self.new_text(holds_a_secret);
            Request::rest(Method::PUT, &format!("/pages/{page}"))
                .json(json!({ "content": content }))
        };
        Ok(self.change(actor, &request)?.outcome())
    }

    pub fn upload(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        self.upload_as(actor)
    }

    pub fn upload_as(&mut self, actor: Actor) -> Checked<Outcome> {
        let page = or_skip!(self.pick_page(actor));
        let holds_a_secret = self.plans_a_secret_at(actor, &page);
        let name = if holds_a_secret { self.new_secret() } else { self.new_name() };
        let content = self.new_line(holds_a_secret);
        let encoded = [0, 1].map(|world| BASE64_STANDARD.encode(in_world(world, &content)));
        let body = json!({ "filename": format!("{name}.png"), "content": OWN_VALUE });
        let request = Request::post(&format!("/pages/{page}/attachments"), body);
        Ok(self.change(actor, &request.with_own(encoded))?.outcome())
    }

    pub fn delete(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        self.delete_as(actor)
    }

    pub fn delete_as(&mut self, actor: Actor) -> Checked<Outcome> {
        let page = or_skip!(self.pick_page(actor));
        let request = Request::rest(Method::DELETE, &format!("/pages/{page}"));
        Ok(self.change(actor, &request)?.outcome())
    }

    pub fn batch(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        self.batch_as(actor)
    }

    /// Changes several pages in one commit, which often has both hidden and open ones.
    pub fn batch_as(&mut self, actor: Actor) -> Checked<Outcome> {
        let mut changes: Vec<Value> = Vec::new();
        for _ in 0..3 {
            let page = or_skip!(self.pick_page(actor));
            let holds_a_secret = self.plans_a_secret_at(actor, &page);
            let content = self.new_line(holds_a_secret);
            let change = match self.dice.below(4) {
                0 => json!({ "action": "delete", "path": page }),
                _ => json!({ "action": "append", "path": page, "content": content }),
            };
            if changes.iter().all(|earlier| earlier["path"] != change["path"]) {
                changes.push(change);
            }
        }
        let request = Request::post("/batch", json!({ "changes": changes }));
        Ok(self.change(actor, &request)?.outcome())
    }

    /// Brings back a deleted page, or an earlier version of a page.
    pub fn restore(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        let pages = self.model.last_seen.keys().filter_map(|path| path.strip_suffix(".md"));
        let pages_ever_seen: Vec<String> =
            pages.filter(|page| !page.starts_with('_')).map(Into::into).collect();
        let page = or_skip!(self.pick_for(actor, pages_ever_seen));
        let path = format!("/pages/{page}/restore");
        let exists = pages_in(&self.model.files).any(|present| present == page);
        // An earlier version may be open text, which would then land under the secret name.
        let would_tell_its_name = is_secret(&page) && !may_type_a_secret_at(&self.model, &page);
        let request = if !exists && (would_tell_its_name || self.dice.one_in(2)) {
            Request::post(&path, json!({}))
        } else {
            let history = format!("/pages/{page}/history");
            let revision = or_skip!(self.pick_revision(actor, &history, "history")?);
            Request::post(&path, json!({ "revision": OWN_VALUE })).with_own(revision)
        };
        Ok(self.change(actor, &request)?.outcome())
    }

    /// Picks a commit from the list that `path` answers with in `field`. Returns its id by world.
    pub fn pick_revision(
        &mut self,
        actor: Actor,
        path: &str,
        field: &str,
    ) -> Checked<Option<[String; 2]>> {
        let lists = self.wikis.ask(actor, &Request::get(path))?.map(|answer| answer.json());
        let count = lists[0][field].as_array().map_or(0, Vec::len);
        let Some(index) = self.dice.pick(0..count) else { return Ok(None) };
        let [first, second] =
            lists.map(|list| list[field][index]["revision"].as_str().map(Into::into));
        Ok(first.zip(second).map(Into::into))
    }

    pub fn late_write(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&[&EDITORS[..], &[Actor::InsideContributor]].concat());
        let LateWrite { old_name, holds_a_secret } = or_skip!(self.plan_late_write(actor));
        let below = format!("{old_name}/{}", self.new_name());
        let content = self.new_text(holds_a_secret);
        let request = match self.dice.below(3) {
            0 => Request::post(&format!("/pages/{old_name}/append"), json!({ "content": content })),
            1 => Request::post(&format!("/pages/{below}/append"), json!({ "content": content })),
            _ => Request::rest(Method::PUT, &format!("/pages/{below}"))
                .json(json!({ "content": content })),
        };
        Ok(self.change(actor, &request)?.outcome())
    }

    /// Picks an old name to write at. An insider takes it to be as hidden as the pages that it had.
    pub fn plan_late_write(&mut self, actor: Actor) -> Option<LateWrite> {
        let old_names = self.model.old_names.iter().filter(|name| !is_secret(name));
        let old_name = self.dice.pick(old_names)?.clone();
        let is_guarded =
            INSIDE_EDITORS.contains(&actor) && self.model.guarded_names.contains(&old_name);
        let holds_a_secret = self.plans_a_secret_at(actor, &old_name) || is_guarded;
        Some(LateWrite { old_name, holds_a_secret })
    }
}
