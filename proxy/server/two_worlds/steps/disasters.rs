//! Races, restarts, a backup that is restored, and damage on the disk.

use std::time::{Duration, Instant};

use serde_json::json;

use super::choices::pages_in;
use super::renaming::{Shape, rename_request};
use super::rules::{hiding_request, locking_request};
use crate::platform::transfer::backup::Credentials;
use crate::server::harness::{Answer, Edit};
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::Actor;
use crate::server::two_worlds::model::Audience;
use crate::server::two_worlds::names::{NameChange, in_world};
use crate::server::two_worlds::oracles::Checked;
use crate::server::two_worlds::outcome::Outcome;
use crate::server::two_worlds::requests::Request;

/// A rule that is not made in this time is taken to be waiting for the wiki's lock.
const TIME_TO_MAKE_A_RULE: Duration = Duration::from_millis(30);

struct Race {
    write: Answer,
    rule: Answer,
    /// Whether the owner was told that the rule holds while the write was still waiting.
    rule_came_first: bool,
}

impl Case<'_> {
    /// The owner locks a page while the outsider's write to it waits for the wiki's lock.
    pub fn rule_while_write_waits(&mut self) -> Checked<Outcome> {
        let page = self.new_name();
        let content = self.new_text(false);
        let write = Request::post(&format!("/pages/{page}/append"), json!({ "content": content }));
        let rule = locking_request(&page);
        let [first, second] = [0, 1].map(|world| self.race(world, &write, &rule));
        if first.write.status != second.write.status {
            self.wikis.worlds.have_diverged = true;
            return Ok(Outcome::Undecided);
        }
        let outcome = Outcome::of(&first.write);
        let is_locked = first.rule.status.is_success();
        self.wikis.tell("The first of these waits for the wiki's lock while the second is sent.");
        let slug = self.wikis.slug.clone();
        // Only the statuses are compared, since two checks may race to refuse the write.
        let answers = [first.write.clone(), first.write];
        self.wikis.compare(Actor::Outsider, &write.to_call(&slug, 0), &answers)?;
        self.wikis.compare(Actor::Owner, &rule.to_call(&slug, 0), &[first.rule, second.rule])?;
        self.model.ever_protected.insert(page.clone());
        if is_locked && first.rule_came_first {
            self.model.note_protected(&page, Audience::Locked);
        }
        self.note_changes_by(&[Actor::Outsider])?;
        if is_locked {
            self.model.note_protected(&page, Audience::Locked);
        }
        Ok(outcome)
    }

    fn race(&mut self, world: usize, write: &Request, rule: &Request) -> Race {
        let sender = self.wikis.sender(world);
        let write = sender.with_bearer(world, Actor::Outsider, write);
        let rule = sender.with_bearer(world, Actor::Owner, rule);
        let mut rule_came_first = false;
        let (write, rule) = sender.gateway.while_a_write_waits(sender.slug, &write, || {
            let pending = sender.gateway.send_in_background(&rule);
            let deadline = Instant::now() + TIME_TO_MAKE_A_RULE;
            while !pending.has_arrived() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(1));
            }
            rule_came_first = pending.has_arrived();
            pending
        });
        Race { write: write.wait(), rule: rule.wait(), rule_came_first }
    }

    /// Plans a rename of a rule's pages by the owner, and returns it half of the time.
    fn maybe_plan_to_rename_a_rule(&mut self) -> Option<NameChange> {
        let planned = self.plan_move(Actor::Owner, Shape::Whole, &self.model.files.clone())?;
        if self.dice.one_in(2) { Some(planned) } else { None }
    }

    /// Starts both gateways again. Half of the time, they have just crashed in a rename.
    pub fn restart(&mut self) -> Checked<Outcome> {
        let planned = self.maybe_plan_to_rename_a_rule();
        if let Some(planned) = &planned {
            self.plan_a_crash();
            self.wikis.ask(Actor::Owner, &rename_request(planned))?;
        }
        self.wikis.tell("The gateway is started again.");
        for gateway in &mut self.wikis.worlds.gateways {
            gateway.restart();
        }
        self.catch_up()?;
        let diff = self.note_changes_by(&[Actor::Owner])?;
        if let Some(planned) = &planned {
            self.note_asked_rename(planned, &diff);
        }
        self.check_links()?;
        self.look()
    }

    /// In the middle of a backup, the owner renames a rule's pages, or makes a rule and writes a
    /// secret under it. Then that backup is restored.
    pub fn restore_backup(&mut self) -> Checked<Outcome> {
        let planned = self.maybe_plan_to_rename_a_rule();
        let page = self.new_name();
        let secret = json!({ "content": self.new_text(true) });
        let requests = match &planned {
            Some(planned) => vec![rename_request(planned)],
            None => vec![
                hiding_request(&page, false),
                Request::post(&format!("/pages/{page}/append"), secret),
            ],
        };
        let answers = [0, 1].map(|world| {
            let mut sender = self.wikis.sender(world);
            let mut answers = Vec::new();
            sender.gateway.back_up(sender.slug, || {
                for request in &requests {
                    answers.push(sender.send(world, Actor::Owner, request));
                }
            });
            answers
        });
        self.wikis.tell("A backup has copied the database, and has yet to copy the wiki.");
        let [first, second] = answers;
        for (request, answers) in requests.iter().zip(first.into_iter().zip(second)) {
            let call = request.to_call(&self.wikis.slug, 0);
            self.wikis.compare(Actor::Owner, &call, &answers.into())?;
        }
        self.wikis.tell("The backup ends, and is restored.");
        for gateway in &mut self.wikis.worlds.gateways {
            gateway.restore_backup(Credentials::Keep);
        }
        self.catch_up()?;
        let diff = self.note_changes_by(&[Actor::Owner])?;
        match planned {
            Some(planned) => self.note_asked_rename(&planned, &diff),
            None => {
                self.model.note_protected(&page, Audience::Hidden);
                self.model.ever_protected.insert(page);
            }
        }
        self.look()
    }

    /// A worker's write is cut off, and the commit that it began from is damaged. It was moving a
    /// hidden page into the open, or changing a protected one. Nothing says who its writer was, so
    /// it must be held to the rights of an editor whom no rule names.
    pub fn damaged_base(&mut self) -> Checked<Outcome> {
        let is_protected = |page: &String| !self.model.may_change(Actor::Outsider, page);
        let page = or_skip!(self.dice.pick(pages_in(&self.model.files).filter(is_protected)));
        let text = or_skip!(self.text_of(&page));
        // The last commit is lost, so it is one that nothing else depends on.
        let lost_page = self.new_name();
        self.add_text(Actor::Owner, &lost_page, false)?;
        let new_name = self.new_name();
        let new_line = self.new_line(false);
        let is_a_move = self.dice.one_in(2);
        self.model.moves.push(NameChange { from: page.clone(), to: new_name.clone() });
        for (world, gateway) in self.wikis.worlds.gateways.iter_mut().enumerate() {
            let file = in_world(world, &format!("{page}.md"));
            let text = in_world(world, &text);
            let edits = if is_a_move {
                vec![Edit::remove(&file), Edit::write(&format!("{new_name}.md"), &text)]
            } else {
                vec![Edit::write(&file, &(text + &new_line))]
            };
            gateway.restart_on_a_damaged_base(&self.wikis.slug, &edits);
        }
        let what = if is_a_move { format!("moves it to {new_name}") } else { "edits it".into() };
        self.wikis.tell(format!("The power fails while a worker that has {page} open {what}."));
        self.clones.clear();
        self.editors.clear();
        // A write is sure to have the repository put in order first.
        let write = json!({ "content": self.new_text(false) });
        let write = Request::post(&format!("/pages/{}/append", self.new_name()), write);
        self.wikis.ask(Actor::Owner, &write)?;
        self.note_changes_by(&[Actor::Outsider])?;
        self.look()
    }
}
