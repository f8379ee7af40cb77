//! Search by meaning: passages, their vectors, and the endpoint that makes those.

mod batches;
pub mod database;
pub mod endpoint;
pub mod passages;
pub mod vector;
