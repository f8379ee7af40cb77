//! Ottergate runs unmodified [Otterwiki](https://otterwiki.com) behind sign-in and an ACL.
//!
//! The public interface is the `ottergate` program. This library exists only to build it.

mod access;
mod api;
mod chores;
mod cli;
mod clock;
mod config;
mod crowd;
mod dashboard;
mod data_dir;
mod delivery;
mod disk;
mod dispatch;
mod forward;
mod gate;
mod git;
mod identity;
mod login;
mod manage;
mod management;
mod mcp;
mod metrics;
mod mirror;
mod names;
mod oauth;
mod outbound;
mod pages;
mod permit;
mod plans;
mod providers;
mod rate;
mod repository;
mod route;
mod sandbox;
mod secret;
mod server;
mod spool;
mod store;
mod supervisor;
mod throttle;
mod tls;
mod transfer;
mod trust;
mod web;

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
