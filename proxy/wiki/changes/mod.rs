//! How a wiki changes. Whoever made a change, `acceptance` judges it and hands it to where it goes.
//!
//! | File | Job |
//! |---|---|
//! | `writers` | Takes the locks, and runs a job that writes. |
//! | `change_set`, `staged_commit` | The `Candidate` that REST and MCP put together. |
//! | `worker_write`, `worker_commits` | The `Candidate` that Otterwiki makes. |
//! | `pushed_commits/` | The `Candidate` that comes by git. |
//! | `judging` | Checks rights, names, sizes and quotas. |
//! | `branch` | The usual destination of a change. |
//! | `replay` | The destination of a change in an excerpt: the wiki behind it. |
//! | `proposing` | The destination of a contributor's change: a proposal. |
//! | `protection/` | Holds a move of the branch to the wiki's rules. |
//! | `rebase/`, `applying` | Bring a change that was made against older text up to date. |

mod acceptance;
pub mod applying;
mod branch;
mod candidate;
pub mod change_set;
pub mod file_edit;
pub mod intent;
mod judging;
pub mod previews;
pub mod proposing;
pub mod protection;
pub mod pushed_commits;
mod quota;
pub mod rebase;
pub(super) mod recovered;
mod replay;
mod root_names;
mod staged_commit;
mod wiki_writer;
mod worker_commits;
mod worker_request;
pub mod worker_write;
mod write_context;
mod writers;

pub use acceptance::Outcome;
pub use wiki_writer::WikiWriter;
pub use write_context::GatewayWrite;
pub use writers::Writers;
