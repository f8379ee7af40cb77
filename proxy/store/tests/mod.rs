//! What the rest of the code relies on the store for, by subject.
//!
//! Each test runs on SQLite, and again on PostgreSQL if `TESTED_STORAGE=shared`.
//! `tests/run -k store_suite` starts the servers for that.

mod connections;
mod consents;
mod copying;
mod directory;
pub mod engines;
mod errors;
mod grants;
mod heads;
mod proposals;
mod rules;
mod samples;
mod sessions;
mod text;
mod tokens;
mod transactions;
mod users;
mod webhooks;
