//! What REST, MCP and the dashboard can ask of a wiki. Each such thing is one `Operation`, which
//! runs in a `WikiCall`.
//!
//! The doc comments on an operation's arguments and on its result become their JSON Schema, so
//! callers read them.

pub mod activity;
pub mod addresses;
mod arguments;
pub mod attachments;
mod attribution;
pub mod batch;
mod call;
pub mod editing;
mod endpoint;
pub mod graph;
pub mod history;
mod pagination;
mod proposal_notice;
pub mod proposals;
pub mod reading;
pub mod renaming;
pub mod restoring;
mod revisions;
pub mod searching;
mod sections;
pub mod semantic;
mod sketches;
pub mod spanning;
mod touched;
pub mod undoing;

pub use call::{OperationServices, WikiCall};
pub use endpoint::Endpoint;
use pagination::{More, Pagination};
use proposal_notice::ProposalNotice;
