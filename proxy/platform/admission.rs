//! Applies the config to the users and groups that are already stored.
//!
//! A config that no longer admits someone, or no longer has the source of some groups, may be a
//! mistake. What it does not honour is refused at once, but is removed only after
//! `GRACE_PERIOD`.

use std::time::Duration;

use super::{Result, groups, removals};
use crate::access::Subject;
use crate::base::clock::{Time, days};
use crate::base::names::UserId;
use crate::config::Auth;
use crate::store::{self, Db, Store, User};

const GRACE_PERIOD: Duration = days(30);

/// How many users are changed in one transaction, behind which the platform's other writes wait.
const MAX_USERS_PER_TRANSACTION: usize = 50;

/// Brings the stored pins, groups and users into line with the config. The server calls this when a
/// config comes into force, and then every hour. It blocks.
pub fn review(store: &Store, auth: &Auth, now: Time) -> Result<()> {
    store.write_blocking(|db| -> store::Result<()> {
        renew_handle_pins(db, auth)?;
        groups::pin_names_in_use(db, auth)?;
        review_group_sources(db, auth, now)
    })?;
    review_users(store, now)
}

/// Ties each handle that the config lists to the account that holds it, and drops the other pins.
fn renew_handle_pins(db: &Db<'_>, auth: &Auth) -> store::Result<()> {
    db.keep_handle_pins(|handle| auth.admission.lists(&Subject::Handle(handle.clone())))?;
    for name in auth.admission.allow.iter().chain(&auth.admission.operators) {
        if let Subject::Handle(handle) = name {
            db.pin_handle_to_its_holder(handle)?;
        }
    }
    Ok(())
}

/// Notes when each source of groups left the config, and removes its groups after the grace period.
fn review_group_sources(db: &Db<'_>, auth: &Auth, now: Time) -> store::Result<()> {
    let is_present = |authority: &str| auth.admission.groups.id_of(authority).is_some();
    let absent = db.absent_group_sources()?;
    for (source, since) in &absent {
        if is_present(source) {
            db.set_group_source_absent(source, None)?;
        } else if *since + GRACE_PERIOD <= now {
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

fn review_users(store: &Store, now: Time) -> Result<()> {
    let mut last_seen = UserId(0);
    loop {
        let (users, with_credentials) = store.read_blocking(|db| -> store::Result<_> {
            let users = db.users_after(last_seen)?;
            let with_credentials = db.holders_of_credentials(&users)?;
            Ok((users, with_credentials))
        })?;
        let Some(last) = users.last() else { return Ok(()) };
        last_seen = last.id;
        let due: Vec<UserId> = users
            .iter()
            .filter(|user| needs_review(user, with_credentials.contains(&user.id), now))
            .map(|user| user.id)
            .collect();
        for batch in due.chunks(MAX_USERS_PER_TRANSACTION) {
            store.write_blocking(|db| batch.iter().try_for_each(|id| review_user(db, *id, now)))?;
        }
    }
}

fn needs_review(user: &User, has_credentials: bool, now: Time) -> bool {
    if user.status.is_admitted() {
        return !user.person.was_admitted || user.unadmitted_since.is_some();
    }
    // A disabled user's tokens wait for as long as the operator likes.
    !user.disabled
        && has_credentials
        && user.unadmitted_since.is_none_or(|since| since + GRACE_PERIOD <= now)
}

fn review_user(db: &Db<'_>, id: UserId, now: Time) -> Result<()> {
    let Some(user) = db.user(id)? else { return Ok(()) };
    if user.status.is_admitted() {
        return Ok(db.set_admitted(id)?);
    }
    let label = user.label();
    match user.unadmitted_since {
        None => {
            db.set_unadmitted_since(id, Some(now))?;
            tracing::warn!(
                user = label,
                "no longer admitted: their sessions and tokens are refused, and stay 30 days"
            );
        }
        Some(since) if since + GRACE_PERIOD <= now => {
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
