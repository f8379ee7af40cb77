//! Runs jobs on a repository: one at a time for each, in a sandbox, with its index up to date.
//!
//! Answers come from the branch's last commit, by way of an index that catches up with it before
//! each job. `readers` is the way in for a job that reads. `changes::Writers` uses the same queue
//! and index for a job that writes.

mod contexts;
pub mod index_builds;
mod job_runner;
pub mod open_wiki;
mod readers;
mod renames;
mod slots;

pub use contexts::{Consumer, Snapshot, WikiReader, disk_bytes};
pub use job_runner::{JobKind, JobRunner, Patience};
pub use readers::Readers;
pub use slots::Slots;
