//! Adds, renames and removes a user's passkeys. The caller has made WebAuthn's checks.

use super::{ActingAs, ActorContext, Error, Result, users};
use crate::base::names::{DisplayName, SessionId};
use crate::config::Auth;
use crate::store::{Identity, Passkey, User};

const MAX_PASSKEYS_PER_USER: usize = 20;

pub fn add(act: &ActorContext<'_>, user: &User, passkey: &Passkey) -> Result<()> {
    let db = act.db;
    match user.own_identity() {
        None => {
            // This identity has no address, so it cannot outlast what their provider says of them.
            let identity = Identity::new(Identity::OURS.into(), &passkey.handle);
            db.put_identity(user.id, &identity, act.now)?;
        }
        Some(identity) if identity.subject == passkey.handle => {}
        Some(_) => return Err(Error::Conflict("the account changed meanwhile; try again".into())),
    }
    if db.passkeys_of(user.own_identity())?.len() >= MAX_PASSKEYS_PER_USER {
        return Err(Error::Conflict(format!(
            "you may have {MAX_PASSKEYS_PER_USER} passkeys; remove one"
        )));
    }
    if db.passkey(&passkey.id)?.is_some() {
        return Err(Error::Conflict("that passkey is here already".into()));
    }
    db.insert_passkey(passkey)?;
    let detail = format!("Added the passkey {}", passkey.name);
    Ok(act.acting_as(user).audit(None, ActingAs::User, "passkey.add", detail)?)
}

fn find(act: &ActorContext<'_>, user: &User, id: &str) -> Result<Passkey> {
    let passkeys = act.db.passkeys_of(user.own_identity())?;
    let found = passkeys.into_iter().find(|passkey| passkey.id == id);
    found.ok_or_else(|| Error::NotFound("you have no such passkey".into()))
}

pub fn rename(act: &ActorContext<'_>, user: &User, id: &str, name: &DisplayName) -> Result<()> {
    let passkey = find(act, user, id)?;
    Ok(act.db.rename_passkey(&passkey.id, name)?)
}

/// Removes a passkey, and ends every session that began with it except the `current` one.
pub fn remove(act: &ActorContext<'_>, user: &User, id: &str, current: SessionId) -> Result<()> {
    let db = act.db;
    let passkey = find(act, user, id)?;
    db.delete_passkey(id)?;
    if !users::has_a_way_in(act, user)? {
        return Err(Error::Conflict(
            "you could not sign in without that passkey; add another first".into(),
        ));
    }
    for (session, _) in db.sessions_from(Auth::BY_PASSKEY, id)? {
        if session != current {
            db.delete_session(session)?;
        }
    }
    Ok(act.audit(
        None,
        ActingAs::User,
        "passkey.remove",
        format!("Removed the passkey {}", passkey.name),
    )?)
}
