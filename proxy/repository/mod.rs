//! A supervised wiki on disk: its folder, its git repository, and the lock on it.
//!
//! Everything here but the waiting for a lock blocks.

mod folder;
mod git;
mod lock;
mod recovery;

pub use folder::Folder;
pub use git::{Author, Git, find_program};
pub use lock::{Locks, WriteGuard};
pub use recovery::{has_lock_files, recover};
