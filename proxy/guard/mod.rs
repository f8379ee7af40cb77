//! Where a request is going, who it is from, and whether it may pass.

pub mod identity;
pub mod own_routes;
pub mod permit;
pub mod reach;
pub mod route;
pub mod throttle;
