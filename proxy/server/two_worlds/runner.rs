//! Runs the cases that the environment asks for, and prints what they did.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::execution::{Report, run_case};
use super::plan::{KINDS, Selection, Step};
use super::shrinking::shrink;
use super::tally::Tally;
use super::wikis::Worlds;

/// After this many cases the gateways are replaced, which frees the disk that their wikis take.
const WIKIS_PER_GATEWAY: usize = 30;

pub struct Options {
    seeds: Range<u64>,
    step_count: usize,
    selection: Selection,
    /// The numbers of the steps to take. If it is empty, every step is taken.
    kept_steps: BTreeSet<usize>,
    keeps_going: bool,
    shrinking_time: Duration,
}

impl Options {
    /// `usual_seeds` are those of a run with no variables, which is short enough for every build.
    pub fn from_the_environment(usual_seeds: Range<u64>) -> Self {
        let seeds = variable("WORLDS_SEEDS").map(|text| match text.split_once("..") {
            Some((start, end)) => number(start)..number(end),
            None => number(&text)..number(&text) + 1,
        });
        let number_in = |name, usual| variable(name).map_or(usual, |text| number(&text));
        Self {
            step_count: number_in("WORLDS_STEPS", 120) as usize,
            seeds: seeds.unwrap_or(usual_seeds),
            selection: Selection { only: kinds("WORLDS_KINDS"), without: kinds("WORLDS_WITHOUT") },
            kept_steps: list("WORLDS_KEEP").iter().map(|text| number(text) as usize).collect(),
            keeps_going: variable("WORLDS_KEEP_GOING").is_some(),
            shrinking_time: Duration::from_secs(number_in("WORLDS_SHRINK_SECONDS", 60)),
        }
    }
}

/// Makes the steps of one case from a seed, a number of steps and the kinds to choose from.
pub type Plan = fn(u64, usize, &Selection) -> Vec<Step>;

pub fn run(options: &Options, plan: Plan) {
    let began = Instant::now();
    let mut runner = Runner { worlds: Worlds::start() };
    let mut tally = Tally::default();
    for seed in options.seeds.clone() {
        let mut steps = plan(seed, options.step_count, &options.selection);
        if !options.kept_steps.is_empty() {
            steps.retain(|step| options.kept_steps.contains(&step.number));
        }
        let Err(report) = runner.run(&steps, &mut tally) else { continue };
        tally.failures.entry(report.failure.oracle).or_default().push(seed);
        let deadline = Instant::now() + options.shrinking_time;
        let report = shrink(report, deadline, |steps| runner.run(steps, &mut Tally::default()));
        print_report(seed, options, &report);
        if !options.keeps_going {
            break;
        }
    }
    let steps = tally.steps_taken();
    let rate = f64::from(steps) * 60.0 / began.elapsed().as_secs_f64();
    println!("\n{tally}{steps} steps were taken in {:.0?}: {rate:.0} a minute.", began.elapsed());
    assert!(tally.failures.is_empty(), "an oracle did not hold; its case is printed above");
}

struct Runner {
    worlds: Worlds,
}

impl Runner {
    fn run(&mut self, steps: &[Step], tally: &mut Tally) -> Result<(), Report> {
        if self.worlds.have_diverged || self.worlds.wiki_count >= WIKIS_PER_GATEWAY {
            self.worlds = Worlds::start();
        }
        run_case(&mut self.worlds, steps, tally)
    }
}

fn print_report(seed: u64, options: &Options, report: &Report) {
    let Report { failure, steps, story } = report;
    let kinds: Vec<&str> = steps.iter().map(|step| step.kind.name).collect();
    println!("\nSeed {seed} fails {:?} after: {}", failure.oracle, kinds.join(" "));
    println!("{}\n{}", story.join("\n"), failure.detail);

    let mut variables = format!("WORLDS_SEEDS={seed} WORLDS_STEPS={}", options.step_count);
    for name in ["WORLDS_KINDS", "WORLDS_WITHOUT"] {
        if let Some(text) = variable(name) {
            variables += &format!(" {name}={text}");
        }
    }
    let numbers: Vec<String> = steps.iter().map(|step| step.number.to_string()).collect();
    println!("To repeat it: {variables} WORLDS_KEEP={}", numbers.join(","));
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|text| !text.is_empty())
}

fn number(text: &str) -> u64 {
    text.parse().unwrap_or_else(|_| panic!("{text:?} in a WORLDS_ variable is not a number"))
}

fn list(name: &str) -> BTreeSet<String> {
    variable(name).iter().flat_map(|text| text.split(',')).map(String::from).collect()
}

/// Reads a variable that lists kinds of step, and panics if it names an unknown one.
fn kinds(variable_name: &str) -> BTreeSet<String> {
    let names = list(variable_name);
    for name in &names {
        let is_known = KINDS.iter().any(|kind| kind.name == name);
        assert!(is_known, "{variable_name}: no kind of step is named {name}");
    }
    names
}
