//! Finding pages: the index of a repository, queries against it, and vectors of its passages.

pub mod index;
pub mod indexer;
pub mod query;
pub mod semantic;
pub mod words;
