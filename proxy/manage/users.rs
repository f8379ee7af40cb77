use super::{Error, Result};
use crate::access::Subject;
use crate::clock::Time;
use crate::names::{DisplayName, Email};
use crate::store::{Db, User};

pub fn find(db: &Db<'_>, who: &Subject) -> Result<User> {
    let missing = || Error::NotFound(format!("there is no user {who}; check the spelling"));
    db.user_named(who)?.ok_or_else(missing)
}

/// The user with this address, made if there is none. The caller vouches for the address.
pub fn find_or_add(db: &Db<'_>, email: &Email, now: Time) -> Result<User> {
    let address = Subject::Email(email.clone());
    if let Some(user) = db.user_named(&address)? {
        return Ok(user);
    }
    let id = db.insert_user(Some(email), now)?;
    db.bind_invitations(&address, id)?;
    find(db, &Subject::User(id))
}

/// For the operator, who may name by address someone who has yet to sign in.
pub fn find_or_add_named(db: &Db<'_>, who: &Subject, now: Time) -> Result<User> {
    match who {
        Subject::Email(email) => find_or_add(db, email, now),
        other => find(db, other),
    }
}

/// Adds a user, or gives an existing one the name and plan that are named.
pub fn add(
    db: &Db<'_>,
    email: &Email,
    name: Option<&DisplayName>,
    plan: Option<&str>,
    now: Time,
) -> Result<User> {
    let id = find_or_add(db, email, now)?.id;
    if let Some(name) = name {
        db.set_user_name(id, name)?;
    }
    if let Some(plan) = plan {
        db.set_user_plan(id, plan)?;
    }
    find(db, &Subject::User(id))
}

/// A disabled user's sessions end for good. Their tokens work again if they are enabled.
pub fn set_disabled(db: &Db<'_>, user: &User, disabled: bool) -> Result<()> {
    if disabled {
        db.delete_sessions_of(user.id)?;
    }
    Ok(db.set_user_disabled(user.id, disabled)?)
}

/// Forgets the accounts that they sign in with. Their next sign-in finds them by their address.
pub fn unlink(db: &Db<'_>, user: &User) -> Result<()> {
    if user.email.is_none() {
        return Err(Error::Refused(format!(
            "{} has no address, so could never sign in again",
            user.label()
        )));
    }
    db.delete_sessions_of(user.id)?;
    Ok(user.identities.iter().try_for_each(|identity| db.delete_identity(identity))?)
}
