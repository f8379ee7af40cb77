//! How a wiki changes. Whoever proposes a change, `acceptance` judges it.

pub mod acceptance;
pub mod applying;
pub mod change_set;
mod proposing;
pub mod protection;
pub mod pushed_commits;
mod quota;
pub mod rebase;
mod recovered;
mod root_names;
pub mod worker_write;

pub use change_set::NOT_SHOWN;
pub use quota::disk_bytes;
