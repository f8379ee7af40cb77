//! One run of a sequence of steps, on a new wiki in each world.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use http::StatusCode;

use super::cast::Actor;
use super::dice::Dice;
use super::model::{Diff, Model};
use super::oracles::{Checked, Failure};
use super::plan::Step;
use super::requests::Request;
use super::steps::{FolderToken, Leaver, Link, OpenEditor, Proposal, StaleClone};
use super::tally::Tally;
use super::wikis::{Wikis, Worlds};
use crate::base::clock::Time;
use crate::server::harness::Answer;

const TIME_BETWEEN_STEPS: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Done,
    Refused,
    /// The wiki had nothing that the step could work on.
    Skipped,
    /// A race went one way in the first world and the other way in the second, so the case ends.
    Undecided,
}

impl Outcome {
    pub fn done_if(is_done: bool) -> Self {
        if is_done { Self::Done } else { Self::Refused }
    }

    pub fn of(answer: &Answer) -> Self {
        Self::done_if(answer.status < StatusCode::BAD_REQUEST)
    }
}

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

/// A case that has failed.
pub struct Report {
    pub failure: Failure,
    /// The steps up to the failure, less those that did nothing.
    pub steps: Vec<Step>,
    pub story: Vec<String>,
}

/// The first world's answer to a write, and what the write did.
pub struct Written {
    pub answer: Answer,
    pub diff: Diff,
}

impl Written {
    pub fn outcome(&self) -> Outcome {
        Outcome::of(&self.answer)
    }
}

pub fn run(worlds: &mut Worlds, steps: &[Step], tally: &mut Tally) -> Result<(), Report> {
    let mut case = Case {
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
    };
    let mut taken = Vec::new();
    case.take_all(steps, &mut taken, tally).map_err(|failure| Report {
        failure: case.explain(failure),
        steps: taken,
        story: case.wikis.story,
    })
}

impl Case<'_> {
    fn take_all(&mut self, steps: &[Step], taken: &mut Vec<Step>, tally: &mut Tally) -> Checked {
        self.catch_up()?;
        self.note_changes_by(&[Actor::Owner])?;
        for step in steps {
            self.begin(step.number, step.seed, step.kind.name);
            taken.push(*step);
            let story_length = self.wikis.story.len();
            let began = Instant::now();
            let outcome = (step.kind.take)(self)?;
            tally.note_step(step.kind.name, outcome, began.elapsed());
            match outcome {
                Outcome::Skipped if self.wikis.story.len() == story_length => {
                    taken.pop();
                    self.wikis.story.pop();
                }
                Outcome::Undecided => return Ok(()),
                Outcome::Done | Outcome::Refused | Outcome::Skipped => {}
            }
        }
        self.begin(steps.last().map_or(0, |last| last.number + 1), 0, "The last look");
        let began = Instant::now();
        self.look()?;
        self.probe_secret_names()?;
        tally.note_last_look(began.elapsed());
        Ok(())
    }

    fn begin(&mut self, number: usize, seed: u64, title: &str) {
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
        self.wikis.ask(Actor::Owner, &Request::get("/changelog?limit=1")).map(drop)
    }
}
