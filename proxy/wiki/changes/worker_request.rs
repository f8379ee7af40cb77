//! What the gateway knows of a request that a worker is to carry out.

use crate::guard::permit::Permit;
use crate::repository::WriterRights;

#[derive(Clone, Default)]
pub struct WorkerRequest {
    /// The request's path, decoded.
    pub address: String,
    /// Whether an owner has ticked the box that lets more people read.
    pub publishes: bool,
}

impl WorkerRequest {
    /// Returns the revision that the request reverts, if it is a revert.
    pub fn reverts(&self) -> Option<&str> {
        self.address.strip_prefix("/-/revert/")
    }

    /// Returns the rights under which the worker's files are recovered, if a crash leaves them
    /// behind.
    pub(super) fn rights_after_a_crash(&self, permit: &Permit) -> WriterRights {
        // Such files do not tell that they came of a revert, and a contributor's were never to be
        // published.
        let may_be_old_text = self.reverts().is_some() && !permit.wiki().policy.rules.is_empty();
        if may_be_old_text || !permit.may_review() {
            return WriterRights::Nobody;
        }
        match permit.user() {
            Some(user) if permit.confinement().is_none() => WriterRights::User(user.id),
            // The user may have more rights than their credential for one folder had.
            Some(_) => WriterRights::Nobody,
            None => WriterRights::Unknown,
        }
    }
}
