//! Finds pages. This holds the index of a repository, the queries against that index, and the
//! vectors of the pages' passages.

pub mod index;
pub mod indexer;
pub mod query;
mod renames;
pub mod semantic;
pub mod words;
