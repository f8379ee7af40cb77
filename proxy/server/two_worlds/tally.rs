//! Counts what a run has done, so that one can see that its steps are not all refused.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::oracles::Oracle;
use super::outcome::Outcome;

#[derive(Default)]
pub struct Tally {
    kinds: BTreeMap<&'static str, Counts>,
    last_looks: Duration,
    /// The seeds that failed, by the oracle that did not hold.
    pub failures: BTreeMap<Oracle, Vec<u64>>,
}

#[derive(Default)]
struct Counts {
    done: u32,
    refused: u32,
    skipped: u32,
    time: Duration,
}

impl Tally {
    pub fn note_step(&mut self, kind: &'static str, outcome: Outcome, time: Duration) {
        let counts = self.kinds.entry(kind).or_default();
        counts.time += time;
        match outcome {
            Outcome::Done => counts.done += 1,
            Outcome::Refused => counts.refused += 1,
            Outcome::Skipped | Outcome::Undecided => counts.skipped += 1,
        }
    }

    pub fn note_last_look(&mut self, time: Duration) {
        self.last_looks += time;
    }

    /// Counts the steps that were done or refused, and not those that had nothing to work on.
    pub fn steps_taken(&self) -> u32 {
        self.kinds.values().map(|counts| counts.done + counts.refused).sum()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Kind of step            Done  Refused  Skipped  Seconds  ms a step")?;
        for (kind, Counts { done, refused, skipped, time }) in &self.kinds {
            let seconds = time.as_secs_f64();
            let ms_per_step = seconds * 1000.0 / f64::from((done + refused).max(1));
            write!(f, "{kind:<20}{done:>8}{refused:>9}{skipped:>9}")?;
            writeln!(f, "{seconds:>9.1}{ms_per_step:>11.1}")?;
        }
        writeln!(f, "The last looks took {:.1?}.", self.last_looks)?;
        for (oracle, seeds) in &self.failures {
            writeln!(f, "{oracle:?} failed for {} seeds: {seeds:?}", seeds.len())?;
        }
        Ok(())
    }
}
