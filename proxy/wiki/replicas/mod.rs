//! Among several gateways, each keeps a replica of the wikis that it is asked for. A replica is a
//! cache: the wiki itself is its head in the database, and its packs in the bucket.

mod cache;
mod lease;
mod replica;
mod trimming;
mod upkeep;

pub use cache::Replicas;
pub use lease::WriteLease;
pub use replica::Replica;
pub use upkeep::{PackMerging, PackSweep};
