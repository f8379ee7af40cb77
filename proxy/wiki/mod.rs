//! A git repository as a wiki: reading its pages, and the one way in which it changes.
//!
//! `preparing` finds the repository that answers a permit, and brings it up to date. `reading` runs
//! jobs on it, and `changes` accepts or refuses every write to it.

pub mod changes;
pub mod drafts;
mod error;
mod excerpts;
pub mod heads;
pub mod journal;
pub mod live_config;
mod outside_sandbox;
pub mod preferences;
mod preparing;
pub mod reading;
pub mod replicas;
mod served;
mod services;
mod settling;

pub use error::{Error, Result};
pub use served::{PreparedPermit, ServedRepository};
pub use services::WikiServices;

/// The largest attachment that REST and MCP carry, since base64 in JSON is held in memory. The
/// browser and git take larger files.
pub const MAX_ATTACHMENT_BYTES: u64 = 100 << 20;
