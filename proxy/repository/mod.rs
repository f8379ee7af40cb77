//! A supervised wiki on disk: its folder, its git repository, and the lock on it.
//!
//! A wiki is written in one of two ways. A worker commits by itself, inside a `transaction`. The
//! gateway writes its commits into the `objects`, or receives them as an `incoming` pack, and then
//! does the `checkout`. After a crash, `recovery` undoes or finishes either kind of write.
//!
//! Every function here blocks, except those that wait for a lock.

mod branch_mark;
mod checkout;
mod commits;
mod damage;
mod durable;
pub mod excerpt;
mod fatal_names;
mod folder;
mod git;
mod git_index;
mod incoming;
mod leftovers;
mod lock;
mod loose_objects;
mod maintenance;
mod maintenance_schedule;
mod objects;
mod recovery;
mod refs;
pub mod replica;
mod rescue;
mod rollback;
pub mod sandbox;
mod tampering;
mod transaction;
mod transaction_note;
mod uncommitted;
mod unjudged;
mod wiki_folders;
mod worktree;

pub use branch_mark::BranchMark;
pub use checkout::{Move, advance, is_clear_for, is_unfinished};
pub use commits::{Rejection, check_bounds, examine};
pub use damage::seems_damaged;
pub use fatal_names::rename_fatal_names;
pub use folder::{Folder, FolderMoved, size_of};
pub use git::{Author, Git};
pub use incoming::Incoming;
pub use lock::{Locks, WriteGuard};
pub use maintenance::Maintenance;
pub use objects::{Change, Entry, Objects, ignore_personal_config};
pub use recovery::{put_in_order, recover, was_interrupted};
pub use refs::rename_branch;
pub use tampering::refuse_ways_out;
pub use transaction::Transaction;
pub use transaction_note::WriterRights;
pub use unjudged::Unjudged;
pub use wiki_folders::{StagedWiki, WikiFolders, WikiSize, WriteBlock};
pub use worktree::Worktree;
