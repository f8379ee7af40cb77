//! The whole platform, for those who run it.

mod filter;
mod plans;
mod users;
mod wikis;

pub use filter::Filter;
pub use plans::AllPlans;
pub use users::{AllUsers, ChangeUser, InviteUser, Users};
pub use wikis::{AllWikis, DisableWiki, Wikis};
