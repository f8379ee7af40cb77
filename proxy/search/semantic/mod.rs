//! Holds the parts of search by meaning: a page's passages, their vectors, and the endpoint that
//! makes the vectors.

mod batches;
pub mod database;
pub mod endpoint;
pub mod passages;
pub mod vector;
