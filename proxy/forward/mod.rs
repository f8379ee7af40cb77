//! Passes a permitted request to its Otterwiki: a worker of ours, or the operator's upstream.

mod request_headers;
mod response_headers;
mod upstream;
mod workers;

pub use upstream::Upstreams;
pub use workers::{Shareable, Visited, Workers};
