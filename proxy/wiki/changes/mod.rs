//! How a wiki changes. Whoever made a change, `acceptance` judges it and hands it to where it goes.
//!
//! | File | Job |
//! |---|---|
//! | `writers` | Takes the locks, and runs a job that writes. |
//! | `change_set`, `worker_write`, `pushed_commits` | The three kinds of `Candidate`: from REST and MCP, from Otterwiki, and from git. |
//! | `judging` | Checks rights, names, sizes and quotas. |
//! | `branch`, `replay`, `proposing` | The three destinations: the branch, the wiki behind an excerpt, and a proposal. |
//! | `protection/` | Holds a move of the branch to the wiki's rules. |

mod acceptance;
pub mod applying;
mod branch;
mod candidate;
pub mod change_set;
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
pub mod worker_write;
mod write_context;
mod writers;

pub use acceptance::Outcome;
pub use wiki_writer::WikiWriter;
pub use write_context::GatewayWrite;
pub use writers::Writers;
