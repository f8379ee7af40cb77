//! What a config does to those who are already here.
//!
//! A config that no longer admits someone, or no longer has the source of some groups, may be a
//! mistake. What it does not honour is refused at once, but is removed only after `KEPT_FOR`.

use std::time::Duration;

use super::{Result, groups, removals};
use crate::access::Subject;
use crate::base::clock::{Time, days};
use crate::base::names::UserId;
use crate::config::Auth;
use crate::store::{self, Db, Store, User};

const KEPT_FOR: Duration = days(30);

/// How many users are changed in one transaction, behind which the platform's other writes wait.
const CHANGED_AT_ONCE: usize = 50;

/// Runs when a config comes into force, and then every hour. It blocks.
pub fn review(store: &Store, auth: &Auth, now: Time) -> Result<()> {
    store.write_blocking(|db| -> store::Result<()> {
        renew_handle_pins(db, auth)?;
        groups::pin_names_in_use(db, auth)?;
        review_group_sources(db, auth, now)
    })?;
    let mut last = UserId(0);
    loop {
        let (users, holders) = store.read_blocking(|db| {
            let users = db.users_after(last)?;
            db.holders_of_credentials(&users).map(|holders| (users, holders))
        })?;
        let Some(end) = users.last() else { return Ok(()) };
        last = end.id;
        let is_due = |user: &&User| {
            if user.status.is_admitted() {
                return !user.person.was_admitted || user.unadmitted_since.is_some();
            }
            // A disabled user's tokens wait for as long as the operator likes.
            !user.disabled
                && holders.contains(&user.id)
                && user.unadmitted_since.is_none_or(|since| since + KEPT_FOR <= now)
        };
        let ids: Vec<UserId> = users.iter().filter(is_due).map(|user| user.id).collect();
        for ids in ids.chunks(CHANGED_AT_ONCE) {
            store.write_blocking(|db| ids.iter().try_for_each(|id| review_user(db, *id, now)))?;
        }
    }
}

fn renew_handle_pins(db: &Db<'_>, auth: &Auth) -> store::Result<()> {
    db.keep_handle_pins(|handle| auth.admission.lists(&Subject::Handle(handle.clone())))?;
    for name in auth.admission.allow.iter().chain(&auth.admission.operators) {
        if let Subject::Handle(handle) = name {
            db.pin_handle_to_its_holder(handle)?;
        }
    }
    Ok(())
}

fn review_group_sources(db: &Db<'_>, auth: &Auth, now: Time) -> store::Result<()> {
    let is_present = |authority: &str| auth.admission.groups.id_of(authority).is_some();
    let absent = db.absent_group_sources()?;
    for (source, since) in &absent {
        if is_present(source) {
            db.set_group_source_absent(source, None)?;
        } else if *since + KEPT_FOR <= now {
            db.forget_groups_from(source)?;
            tracing::warn!(source, "gone from the config for 30 days: its groups are removed");
        }
    }
    for source in db.stored_group_sources()? {
        if !is_present(&source) && !absent.contains_key(&source) {
            db.set_group_source_absent(&source, Some(now))?;
            tracing::warn!(source, "not in the config: its groups do not count, and stay 30 days");
        }
    }
    Ok(())
}

fn review_user(db: &Db<'_>, id: UserId, now: Time) -> Result<()> {
    let Some(user) = db.user(id)? else { return Ok(()) };
    let label = user.label();
    match user.unadmitted_since {
        _ if user.status.is_admitted() => db.set_admitted(id)?,
        None => {
            db.set_unadmitted_since(id, Some(now))?;
            tracing::warn!(
                user = label,
                "no longer admitted: their sessions and tokens are refused, and stay 30 days"
            );
        }
        Some(since) if since + KEPT_FOR <= now => {
            removals::shut_out(db, &user)?;
            tracing::warn!(
                user = label,
                "not admitted for 30 days: their sessions and tokens are ended"
            );
        }
        Some(_) => {}
    }
    Ok(())
}
