//! Counts a wiki's collaborators. They are everyone with a grant or invitation of their own but the
//! first owner, and everyone who has a seat: who has come in by a group, a domain or `everyone`.

use super::{ActorContext, Result};
use crate::access::{self, Subject};
use crate::base::names::UserId;
use crate::store::{Db, User, Wiki};

pub fn count(db: &Db<'_>, wiki: &Wiki) -> Result<u64> {
    let named = wiki.policy.grants.keys().filter(|subject| !subject.is_shared()).count();
    Ok((named.saturating_sub(1) + db.seats(wiki.id)?.len()) as u64)
}

/// Frees the seats of those who no longer need one, and then counts the collaborators.
pub fn recount(act: &ActorContext<'_>, wiki: &Wiki) -> Result<u64> {
    let is_limited = act.config.plan_of(wiki).collaborators.is_some();
    let has_a_shared_grant = wiki.policy.grants.keys().any(Subject::is_shared);
    for id in act.db.seats(wiki.id)? {
        let has_own_grant = wiki.policy.grants.contains_key(&Subject::User(id));
        // With no limit the users are not looked up: there may be thousands of seats, and a stale
        // one is in nobody's way.
        if !has_a_shared_grant || has_own_grant || (is_limited && !needs_a_seat(act.db, wiki, id)?)
        {
            act.db.delete_seat(wiki.id, id)?;
        }
    }
    count(act.db, wiki)
}

fn needs_a_seat(db: &Db<'_>, wiki: &Wiki, id: UserId) -> Result<bool> {
    let Some(user) = db.user(id)? else { return Ok(false) };
    Ok(access::needs_seat(&wiki.policy, user.status.as_grantee()))
}

/// Seats a user who needs it, if there is room.
pub fn take(act: &ActorContext<'_>, wiki: &Wiki, user: &User) -> Result<()> {
    let db = act.db;
    let plan = act.config.plan_of(wiki);
    if !access::needs_seat(&wiki.policy, user.status.as_grantee())
        || db.has_seat(wiki.id, user.id)?
    {
        return Ok(());
    }
    if plan.collaborators.is_some() {
        let taken = recount(act, wiki)?;
        plan.check_collaborators(taken, taken + 1)?;
    }
    Ok(db.insert_seat(wiki.id, user.id)?)
}
