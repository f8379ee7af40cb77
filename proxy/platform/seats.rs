//! Who counts as a collaborator: everyone with a grant or invitation of their own but the first
//! owner, and everyone who has come in by a group, a domain or `everyone`.

use super::{ActorContext, Result};
use crate::access::{self, Subject};
use crate::store::{Db, User, Wiki};

pub fn count(db: &Db<'_>, wiki: &Wiki) -> Result<u64> {
    let named = wiki.policy.grants.keys().filter(|subject| !subject.is_shared()).count();
    Ok((named.saturating_sub(1) + db.seats(wiki.id)?.len()) as u64)
}

/// First frees the seats of those who no longer need one.
pub fn recount(act: &ActorContext<'_>, wiki: &Wiki) -> Result<u64> {
    let is_limited = act.config.plan_of(wiki).collaborators.is_some();
    let is_shared = wiki.policy.grants.keys().any(Subject::is_shared);
    for id in act.db.seats(wiki.id)? {
        let is_free = !is_shared
            || wiki.policy.grants.contains_key(&Subject::User(id))
            // With no limit there may be thousands, and a stale one is in nobody's way.
            || (is_limited
                && !act.db.user(id)?.is_some_and(|user| access::needs_seat(&wiki.policy, user.status.someone())));
        if is_free {
            act.db.delete_seat(wiki.id, id)?;
        }
    }
    count(act.db, wiki)
}

/// Seats a user who needs it, if there is room.
pub fn take(act: &ActorContext<'_>, wiki: &Wiki, user: &User) -> Result<()> {
    let (db, plan) = (act.db, act.config.plan_of(wiki));
    if !access::needs_seat(&wiki.policy, user.status.someone()) || db.has_seat(wiki.id, user.id)? {
        return Ok(());
    }
    if plan.collaborators.is_some() {
        let taken = recount(act, wiki)?;
        plan.check_collaborators(taken, taken + 1)?;
    }
    Ok(db.insert_seat(wiki.id, user.id)?)
}
