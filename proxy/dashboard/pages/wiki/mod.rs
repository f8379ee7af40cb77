//! The pages on which an owner manages one wiki. Each module is one tab.

pub mod audit;
pub mod mirror;
pub mod overview;
pub mod protection;
pub mod settings;
pub mod sharing;
pub mod tokens;
pub mod webhooks;
