//! Ottergate runs unmodified [Otterwiki](https://otterwiki.com) behind sign-in and an ACL.
//!
//! The public interface is the `ottergate` program. This library exists only to build it.

mod access;
mod base;
mod cli;
mod config;
mod dashboard;
mod guard;
mod jobs;
mod markdown;
mod notices;
mod operations;
mod otterwiki;
mod outbound;
mod platform;
mod protocols;
mod repository;
mod search;
mod server;
mod sign_in;
mod store;
mod web;
mod wiki;

pub use cli::run;

/// Property tests run the same cases every time.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases: 2000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
