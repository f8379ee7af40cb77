//! What people manage for themselves: the pages of `/app`, and the operations behind both those
//! and the management API.

pub mod operations;
pub mod pages;
