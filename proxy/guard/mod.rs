//! Where a request is going, who it is from, and whether it may pass.

pub mod cross_wiki;
pub mod identity;
pub mod own_routes;
pub mod permit;
pub mod route;
pub mod throttle;
