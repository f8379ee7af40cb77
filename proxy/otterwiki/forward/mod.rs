//! Passes a permitted request to its Otterwiki: a worker of ours, or the operator's upstream.

mod header_filter;
mod last_saves;
mod links;
pub mod policy;
mod proposed;
mod request_headers;
mod response_headers;
mod saves;
mod upstream;
mod workers;
mod writes;

pub use last_saves::LastSaves;
pub use upstream::Upstreams;
pub use workers::{Shareable, Visited, WorkerCall, Workers};
pub use writes::Answer;
