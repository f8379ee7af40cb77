//! Writes and restores backups. A backup is a gzipped tar of the data folder, less what can be made
//! again.

mod contents;
mod restoring;
mod shared;
mod writing;

pub use restoring::{Credentials, Restored, restore};
pub use writing::write;
