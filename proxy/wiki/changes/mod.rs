//! How a wiki changes. Whoever proposes a change, `acceptance` judges it.

pub(super) mod acceptance;
pub(super) mod applying;
pub(super) mod change_set;
mod merge;
pub mod proposed;
mod proposing;
pub(super) mod protection;
pub mod pushed_commits;
mod quota;
pub mod rebase;
mod recovered;
mod root_names;
pub mod worker_write;

pub use change_set::NOT_SHOWN;
pub use quota::disk_bytes;
