//! A supervised wiki on disk: its folder, its git repository, and the lock on it.
//!
//! Everything here but the waiting for a lock blocks.

mod checkout;
mod folder;
mod git;
mod incoming;
mod lock;
pub mod names;
mod objects;
mod planted;
mod recovery;
mod upkeep;
mod worktree;

pub use checkout::{Move, advance, is_clear_for};
pub use folder::{Folder, size_of};
pub use git::{Author, Git, find_program};
pub use incoming::{Incoming, Rejection};
pub use lock::{Locks, WriteGuard};
pub use objects::{Change, Entry, Objects, ignore_personal_config};
pub use planted::refuse_ways_out;
pub use recovery::{recover, was_interrupted};
pub use upkeep::Upkeep;
pub use worktree::Worktree;
