//! A supervised wiki on disk: its folder, its git repository, and the lock on it.
//!
//! Everything here but the waiting for a lock blocks.

mod areas;
mod branch_mark;
mod checkout;
mod commits;
mod damage;
mod durable;
pub mod excerpt;
mod folder;
mod git;
mod incoming;
mod lock;
mod maintenance;
mod maintenance_schedule;
mod objects;
mod recovery;
mod refs;
pub mod replica;
pub mod sandbox;
mod tampering;
mod transaction;
mod unjudged;
mod worktree;

pub use branch_mark::BranchMark;
pub use checkout::{Move, advance, is_clear_for, is_unfinished};
pub use commits::{Rejection, check_bounds, examine};
pub use damage::is_suspected as seems_damaged;
pub use folder::{Folder, size_of};
pub use git::{Author, Git};
pub use incoming::Incoming;
pub use lock::{Locks, WriteGuard};
pub use maintenance::Maintenance;
pub use objects::{Change, Entry, Objects, ignore_personal_config};
pub use recovery::{put_in_order, recover, rename_fatal_names, was_interrupted};
pub use refs::rename_branch;
pub use tampering::refuse_ways_out;
pub use transaction::{Transaction, WriterRights};
pub use unjudged::Unjudged;
pub use worktree::Worktree;
