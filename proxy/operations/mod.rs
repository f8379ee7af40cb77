//! What REST, MCP and the dashboard can ask of a wiki. Each such thing is one `Operation`, which runs
//! in a `WikiCall`.

pub mod activity;
pub mod addresses;
pub mod attachments;
pub mod batch;
mod call;
pub mod editing;
mod endpoint;
pub mod graph;
pub mod history;
mod pagination;
mod proposal_notice;
pub mod proposals;
pub mod proposed;
pub mod reading;
pub mod renaming;
pub mod restoring;
pub mod searching;
pub mod semantic;
pub mod spanning;
pub mod undoing;

pub use call::{OperationServices, WikiCall};
pub use endpoint::Endpoint;
use pagination::{More, Pagination};
use proposal_notice::ProposalNotice;
