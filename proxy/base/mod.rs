//! What every other wing may use: parsed names, time, secrets and metrics.

pub mod clock;
pub mod disk;
pub mod erased;
pub mod es256;
pub mod key_ring;
pub mod metrics;
pub mod names;
pub mod private_files;
pub mod programs;
pub mod secret;
#[cfg(test)]
pub mod simulation;
pub mod text;
pub mod tls;
pub mod vault;
pub mod wiki_token;
