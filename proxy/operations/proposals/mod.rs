//! Listing, reading and deciding proposals.

mod deciding;
mod reading;
mod rights;
mod staging;
mod summary;

pub use deciding::{AcceptProposal, RejectProposal};
pub use reading::{Details, ListProposals, ReadProposal};
pub use summary::Summary;
