//! The state of one case, which is a sequence of steps on a new wiki in each world. The checks that
//! follow every write are here too.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use http::{Method, StatusCode};
use serde_json::Value;

use super::cast::Actor;
use super::dice::Dice;
use super::model::{Diff, Model};
use super::oracles::{Checked, Oracle, require};
use super::outcome::Written;
use super::records::{FolderToken, Leaver, Link, OpenEditor, Proposal, StaleClone, first_word};
use super::requests::Request;
use super::wikis::{Wikis, Worlds};
use crate::base::clock::Time;

const TIME_BETWEEN_STEPS: Duration = Duration::from_secs(10);

pub struct Case<'a> {
    pub wikis: Wikis<'a>,
    pub model: Model,
    /// The dice of the step that is being taken.
    pub dice: Dice,
    pub step_number: usize,
    /// How many words and names this step has made up.
    pub word_count: usize,
    /// When each step began, by its number.
    pub step_times: BTreeMap<usize, Time>,
    pub proposals: Vec<Proposal>,
    pub clones: BTreeMap<Actor, StaleClone>,
    pub editors: Vec<OpenEditor>,
    pub links: Vec<Link>,
    pub folder_tokens: Vec<FolderToken>,
    pub leavers: Vec<Leaver>,
}

impl<'a> Case<'a> {
    /// Makes a new wiki in each world.
    pub fn new(worlds: &'a mut Worlds) -> Self {
        Self {
            wikis: Wikis::create(worlds),
            model: Model::default(),
            dice: Dice::new(0),
            step_number: 0,
            word_count: 0,
            step_times: BTreeMap::new(),
            proposals: Vec::new(),
            clones: BTreeMap::new(),
            editors: Vec::new(),
            links: Vec::new(),
            folder_tokens: Vec::new(),
            leavers: Vec::new(),
        }
    }

    pub fn begin_step(&mut self, number: usize, seed: u64, title: &str) {
        self.wikis.advance_clock(TIME_BETWEEN_STEPS);
        self.wikis.story.push(format!("{number}. {title}"));
        self.wikis.next_crash = None;
        self.dice = Dice::new(seed);
        self.step_number = number;
        self.word_count = 0;
        self.step_times.insert(number, self.wikis.now());
    }

    /// Sends a request that may change the wiki, and checks what it did.
    pub fn change(&mut self, actor: Actor, request: &Request) -> Checked<Written> {
        let [answer, _] = self.wikis.ask(actor, request)?;
        let diff = self.note_changes_by(&[actor])?;
        if answer.status == StatusCode::ACCEPTED {
            self.note_proposal(actor)?;
        }
        Ok(Written { answer, diff })
    }

    /// Reads the wiki's files, and checks that each of `authors` was allowed what has changed.
    pub fn note_changes_by(&mut self, authors: &[Actor]) -> Checked<Diff> {
        let has_crashed = self.wikis.has_crashed;
        if has_crashed {
            self.catch_up()?;
        }
        let diff = self.model.note_files(self.wikis.stored_files(), self.wikis.now());
        self.check_rights(authors, &diff)?;
        if has_crashed || !diff.paths.is_empty() {
            self.check_links()?;
        }
        Ok(diff)
    }

    /// A read makes the gateway finish what a crash has left, and bring its replica up to date.
    pub fn catch_up(&mut self) -> Checked {
        self.look_at_history(Actor::Owner)
    }

    pub fn look_at_history(&mut self, actor: Actor) -> Checked {
        self.wikis.ask(actor, &Request::get("/changelog?limit=1"))?;
        Ok(())
    }

    fn check_rights(&self, authors: &[Actor], diff: &Diff) -> Checked {
        for path in &diff.paths {
            if let Some(author) =
                authors.iter().find(|author| !self.model.may_change(**author, path))
            {
                let detail = format!("{path} has changed, which {author:?} may not change");
                return Oracle::OnlyAllowedChanges.fail(detail);
            }
        }
        Ok(())
    }

    /// Finds the proposal that the author has just made.
    fn note_proposal(&mut self, author: Actor) -> Checked {
        let latest = self.wikis.ask_the_first(&Request::get("/proposals?status=open&limit=1"))?;
        let latest = &latest.json()["proposals"][0];
        // The gateway keeps no second copy of a proposal, so the latest may be an earlier one.
        if let Some(id) = latest["id"].as_i64()
            && latest["created_at"] == self.wikis.now().to_string()
        {
            self.proposals.push(Proposal { id, author, step_number: self.step_number });
        }
        Ok(())
    }

    /// Returns the owner's list of the links, in the first world.
    pub fn listed_links(&mut self) -> Checked<Vec<Value>> {
        let listing = self.wikis.ask_the_first(&Request::manage(Method::GET, "/shares"))?.json();
        Ok(listing["shares"].as_array().cloned().unwrap_or_default())
    }

    /// A link must be at the page that was shared, or have ended. One that is left at a vacant name
    /// would show whatever is written there next.
    pub fn check_links(&mut self) -> Checked {
        if self.links.is_empty() {
            return Ok(());
        }
        let listed = self.listed_links()?;
        for mut link in std::mem::take(&mut self.links) {
            let Some(row) = listed.iter().find(|row| row["id"] == link.id) else { continue };
            let page = row["page"].as_str().unwrap().to_lowercase();
            let file = self.model.files.get(&format!("{page}.md"));
            let lines: BTreeSet<String> =
                file.iter().flat_map(|file| file.text.lines()).map(first_word).collect();
            let is_its_page =
                file.is_some() && (page == link.page || !lines.is_disjoint(&link.lines));
            require(is_its_page || row["works"] == false, Oracle::LinkShowsItsPage, || {
                format!("the link to {} now leads to {page}, which holds {file:?}", link.page)
            })?;
            link.lines.extend(lines);
            self.links.push(Link { page, ..link });
        }
        Ok(())
    }
}
