//! Work in the background: mirrors, notices, embedding, mail and clean-up.
//!
//! There is one queue, a table that SQLite and PostgreSQL both have. Each gateway has a runner for
//! each kind of job, which claims the rows that are due and runs them. A wiki that has no such work
//! has no row, and costs nothing.

mod backoff;
mod job;
mod queue;
mod runner;
#[cfg(test)]
mod tests;

pub use backoff::Backoff;
pub use job::{BackgroundJob, Next};
pub use queue::JobQueue;
pub use runner::Runner;

pub use crate::store::{JobKind, Platform};
