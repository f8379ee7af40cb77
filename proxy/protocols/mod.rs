//! The ways into a wiki for programs. Each is served from its repository, with no worker.

pub mod git;
pub mod mcp;
pub mod mirror;
pub mod rest;
