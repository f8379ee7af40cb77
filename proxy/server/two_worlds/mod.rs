//! The two-worlds test: what an outsider can observe of a wiki does not depend on what is hidden.
//!
//! Two gateways each hold a wiki, and the two wikis differ only in hidden text and hidden names.
//! The same random steps are taken in both, by owners, insiders, outsiders, contributors, folder
//! tokens and guests with a link. `oracles.rs` says what must hold, and `allowed_differences.rs`
//! what a rule cannot hide. A case that fails is shrunk to a few steps, and printed as its
//! requests.
//!
//! `runner.rs` has `plan.rs` turn each seed into steps, and `execution.rs` take them. A step is a
//! method of `Case`, in `steps/`. It sends its requests through `wikis.rs`, and tells `model.rs`
//! what it has done.
//!
//! These variables are for longer runs by hand, of
//! `cargo test --release two_worlds::random -- --nocapture`:
//!
//! | Variable | Meaning |
//! |---|---|
//! | `WORLDS_SEEDS=100..200` | Runs one case for each of these seeds. |
//! | `WORLDS_STEPS=300` | The number of steps in a case. |
//! | `WORLDS_KINDS=Undo,MoveIn` | Takes only these kinds of step, and those that all cases need. |
//! | `WORLDS_WITHOUT=Restart` | Never takes these kinds of step. |
//! | `WORLDS_KEEP=3,17` | Takes only the steps with these numbers, to repeat a shrunk case. |
//! | `WORLDS_KEEP_GOING=1` | Goes on after a failure, and counts the failures by oracle. |
//! | `WORLDS_SHRINK_SECONDS=60` | How long to shrink each failure. 0 leaves it whole. |

mod allowed_differences;
mod case;
mod cast;
mod dice;
mod execution;
mod git_remotes;
mod model;
mod names;
mod oracles;
mod outcome;
mod plan;
mod records;
mod requests;
mod runner;
mod shrinking;
mod steps;
mod tally;
mod wikis;

use runner::Options;

#[test]
fn random_steps_tell_outsiders_nothing_hidden() {
    runner::run(&Options::from_the_environment(0..3), plan::random_steps);
}

#[test]
fn every_kind_of_step_tells_outsiders_nothing_hidden() {
    runner::run(&Options::from_the_environment(0..1), plan::steps_of_every_kind);
}
