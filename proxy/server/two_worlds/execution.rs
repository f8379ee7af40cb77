//! Takes the steps of one case, and reports how far it got if an oracle does not hold.

use std::time::Instant;

use super::case::Case;
use super::cast::Actor;
use super::oracles::{Checked, Failure, Oracle};
use super::outcome::Outcome;
use super::plan::Step;
use super::tally::Tally;
use super::wikis::Worlds;

/// A case that has failed.
pub struct Report {
    pub failure: Failure,
    /// The steps up to the failure, less those that did nothing.
    pub steps: Vec<Step>,
    pub story: Vec<String>,
}

/// Takes `steps` on a new wiki in each world.
pub fn run_case(worlds: &mut Worlds, steps: &[Step], tally: &mut Tally) -> Result<(), Report> {
    let mut case = Case::new(worlds);
    let mut taken = Vec::new();
    let Err(failure) = case.take_all(steps, &mut taken, tally) else { return Ok(()) };
    let failure = case.explain(failure);
    Err(Report { failure, steps: taken, story: case.wikis.story })
}

impl Case<'_> {
    fn take_all(&mut self, steps: &[Step], taken: &mut Vec<Step>, tally: &mut Tally) -> Checked {
        self.catch_up()?;
        self.note_changes_by(&[Actor::Owner])?;
        for step in steps {
            self.begin_step(step.number, step.seed, step.kind.name);
            taken.push(*step);
            let story_length = self.wikis.story.len();
            let began = Instant::now();
            let outcome = (step.kind.take)(self)?;
            tally.note_step(step.kind.name, outcome, began.elapsed());
            match outcome {
                // A step that has done nothing is left out of the report, and so is its title.
                Outcome::Skipped if self.wikis.story.len() == story_length => {
                    taken.pop();
                    self.wikis.story.pop();
                }
                Outcome::Undecided => return Ok(()),
                Outcome::Done | Outcome::Refused | Outcome::Skipped => {}
            }
        }
        self.begin_step(steps.last().map_or(0, |last| last.number + 1), 0, "The last look");
        let began = Instant::now();
        self.look()?;
        self.probe_secret_names()?;
        tally.note_last_look(began.elapsed());
        Ok(())
    }

    /// Answers often differ only in a commit's id. A fetch can then say which commit differs, and
    /// how.
    fn explain(&mut self, failure: Failure) -> Failure {
        if failure.oracle != Oracle::SameAnswers || self.wikis.worlds.have_diverged {
            return failure;
        }
        match self.wikis.fetch(Actor::Outsider) {
            Ok(_) => failure,
            Err(more_exact) => more_exact,
        }
    }
}
