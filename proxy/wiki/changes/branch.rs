//! The usual destination of a change: the wiki's own branch.

use git2::Oid;

use super::candidate::{Before, Candidate};
use super::protection::{self, BranchUpdate, Consequences};
use super::write_context::WriteContext;
#[cfg(test)]
use crate::base::simulation::{Moment, crash_point};
use crate::store::Db;
use crate::wiki::Result;
use crate::wiki::replicas::WriteLease;

/// A write among several gateways is given up after this many times `workers.timeout`.
const MAX_LEASE_TIMEOUTS: u32 = 6;

/// Makes the commits of a candidate that has been judged, holds them to the wiki's rules, and moves
/// the branch to them. Returns the last commit.
pub fn commit(
    writer: &WriteContext,
    before: &Before<'_>,
    mut candidate: impl Candidate,
) -> Result<Oid> {
    let tip = candidate.stage(writer, before)?;
    let objects = candidate.objects().unwrap_or(before.objects);
    let update = BranchUpdate { objects, head: before.head, tip, changes: candidate.changes() };
    let consequences = protection::review(writer, update, candidate.intent())
        .inspect_err(|_| candidate.discard(before, tip))?;
    match &writer.lease {
        None => commit_on_this_disk(writer, before, candidate, tip, consequences)?,
        Some(lease) => commit_among_gateways(writer, lease, before, candidate, tip, consequences)?,
    }
    writer.journal.note_write(writer.folder().id(), before.objects);
    Ok(tip)
}

/// The branch and the database cannot change in one step, so all that is stricter comes first.
fn commit_on_this_disk(
    writer: &WriteContext,
    before: &Before<'_>,
    candidate: impl Candidate,
    tip: Oid,
    consequences: Consequences,
) -> Result<()> {
    let pending =
        consequences.store_before_commit(writer).inspect_err(|_| candidate.discard(before, tip))?;
    #[cfg(test)]
    crash_point(Moment::BeforeCommit)?;
    candidate.apply(writer, before, tip)?;
    #[cfg(test)]
    crash_point(Moment::AfterCommit)?;
    pending.carry_out(writer);
    Ok(())
}

/// The head is a row, so one transaction moves it and changes the rules. The replica follows.
fn commit_among_gateways(
    writer: &WriteContext,
    lease: &WriteLease,
    before: &Before<'_>,
    candidate: impl Candidate,
    tip: Oid,
    consequences: Consequences,
) -> Result<()> {
    let branch = match candidate.new_branch() {
        Some(branch) => branch,
        None => before.objects.branch()?,
    };
    #[cfg(test)]
    crash_point(Moment::BeforeCommit)?;
    let objects = candidate.objects().unwrap_or(before.objects);
    let swap = lease.upload(&writer.git, objects, before.head, tip, branch)?;
    let move_head = move |db: &Db<'_>| swap.run(db);
    let published = lease.publish(writer.config.workers.timeout * MAX_LEASE_TIMEOUTS, || {
        if consequences.is_empty() {
            Ok(lease.shared.query_blocking(move_head)?)
        } else {
            consequences.store_with_commit(writer, move_head)
        }
    })?;
    #[cfg(test)]
    crash_point(Moment::AfterCommit)?;
    match candidate.apply(writer, before, tip) {
        Ok(()) => lease.note_applied(published),
        // The write has not failed: this replica catches up like any other.
        Err(error) => tracing::warn!(%error, "a replica is behind its own write"),
    }
    Ok(())
}
