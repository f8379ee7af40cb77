//! Applies the config's lists to those who are already here.

use super::{Result, users};
use crate::access::Subject;
use crate::base::names::UserId;
use crate::config::Auth;
use crate::store::{self, Db, Store, User};

/// In one transaction, behind which the platform's other writes wait.
const CHANGED_AT_ONCE: usize = 50;

/// Returns who lost their sessions and tokens. It blocks.
pub fn apply(store: &Store, auth: &Auth) -> Result<Vec<User>> {
    store.write_blocking(|db| renew_names(db, auth))?;
    let (mut last, mut removed) = (UserId(0), Vec::new());
    loop {
        let (users, holders) = store.read_blocking(|db| {
            let users = db.users_after(last)?;
            db.holders_of_credentials(&users).map(|holders| (users, holders))
        })?;
        let Some(end) = users.last() else { return Ok(removed) };
        last = end.id;
        let has_to_change = |user: &&User| match auth.admission.admits(&user.standing) {
            true => !user.was_admitted,
            false => holders.contains(&user.id),
        };
        let ids: Vec<UserId> = users.iter().filter(has_to_change).map(|user| user.id).collect();
        for ids in ids.chunks(CHANGED_AT_ONCE) {
            removed.extend(store.write_blocking(|db| judge_again(db, auth, ids))?);
        }
    }
}

fn renew_names(db: &Db<'_>, auth: &Auth) -> store::Result<()> {
    let authorities: Vec<String> =
        auth.providers.iter().map(|provider| provider.authority()).collect();
    db.forget_groups_except_from(&authorities)?;
    db.keep_handle_pins(|handle| auth.admission.lists(&Subject::Handle(handle.clone())))?;
    for name in auth.admission.allow.iter().chain(&auth.admission.operators) {
        if let Subject::Handle(handle) = name {
            db.pin_handle_to_its_holder(handle)?;
        }
    }
    Ok(())
}

fn judge_again(db: &Db<'_>, auth: &Auth, ids: &[UserId]) -> Result<Vec<User>> {
    let mut removed = Vec::new();
    for id in ids {
        let Some(user) = db.user(*id)? else { continue };
        if auth.admission.admits(&user.standing) {
            db.set_admitted(user.id)?;
        } else if shut_out(db, &user)? {
            removed.push(user);
        }
    }
    Ok(removed)
}

pub(super) fn shut_out(db: &Db<'_>, user: &User) -> Result<bool> {
    let tokens = if user.was_admitted { db.delete_tokens_of(user.id)? } else { 0 };
    Ok(users::end_sign_ins(db, user)? + tokens > 0)
}
