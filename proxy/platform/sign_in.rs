//! From a provider's word to a user: finding or making the account, and admitting it.

use super::{Error, Result, users};
use crate::access::{Admission, Subject};
use crate::base::clock::{Time, days};
use crate::base::names::{DisplayName, UserId};
use crate::config::Auth;
use crate::store::{Db, Identity, User};

/// How long one provider's word counts for someone who signs in through another. Without a limit,
/// a linked personal account would keep an employer's groups and address for ever.
const CLAIMS_LAST: std::time::Duration = days(30);

/// What a provider has proved about a person.
pub struct VerifiedIdentity {
    pub identity: Identity,
    pub name: Option<DisplayName>,
    /// The same person's accounts elsewhere, on the provider's word.
    pub also_known_as: Vec<Identity>,
}

pub enum Verdict {
    Admitted(Box<User>),
    /// Not an error, so that what was learned of a known user is kept, and their sessions end.
    NotAdmitted,
}

pub fn sign_in(
    db: &Db<'_>,
    admission: &Admission,
    vouched: &VerifiedIdentity,
    now: Time,
) -> Result<Verdict> {
    let known = owner_of(db, vouched)?;
    if known.as_ref().is_some_and(|user| user.disabled) {
        return Err(Error::Refused("This account is disabled. Ask the operator about it.".into()));
    }
    let id = match &known {
        Some(user) => user.id,
        None => db.insert_user(None, now)?,
    };
    attach(db, admission, id, vouched, now)?;
    let forgot_some = db.forget_claims_older_than(id, now - CLAIMS_LAST)?;
    let user = users::find(db, &Subject::User(id))?;
    if admission.admits(&user.standing) {
        db.set_admitted(id)?;
        return Ok(Verdict::Admitted(Box::new(user)));
    }
    if forgot_some {
        return Err(Error::Refused(
            "You were admitted through another of your accounts, which you have not used here for \
             30 days. Sign in with that one."
                .into(),
        ));
    }
    if known.is_none() {
        // Rolls the new account back.
        return Err(Error::NotAdmitted);
    }
    shut_out(db, &user)?;
    Ok(Verdict::NotAdmitted)
}

/// Adds an identity to a user who is signed in.
pub fn link(
    db: &Db<'_>,
    admission: &Admission,
    user: UserId,
    vouched: &VerifiedIdentity,
    now: Time,
) -> Result<()> {
    let Identity { provider, subject, .. } = &vouched.identity;
    if db.user_with_identity(provider, subject)?.is_some_and(|other| other.id != user) {
        return Err(Error::Refused("That account already signs in as another user here.".into()));
    }
    attach(db, admission, user, vouched, now)
}

/// Applies the config to those who are already here. Returns who lost their sessions and tokens.
pub fn apply_admission(db: &Db<'_>, auth: &Auth) -> Result<Vec<User>> {
    let authorities: Vec<String> =
        auth.providers.iter().map(|provider| provider.authority()).collect();
    db.forget_groups_except_from(&authorities)?;
    db.keep_handle_pins(|handle| auth.admission.lists(&Subject::Handle(handle.clone())))?;
    for name in auth.admission.allow.iter().chain(&auth.admission.operators) {
        if let Subject::Handle(handle) = name {
            db.pin_handle_to_its_holder(handle)?;
        }
    }
    let mut removed = Vec::new();
    for user in db.users()? {
        if auth.admission.admits(&user.standing) {
            db.set_admitted(user.id)?;
        } else if shut_out(db, &user)? {
            removed.push(user);
        }
    }
    Ok(removed)
}

fn shut_out(db: &Db<'_>, user: &User) -> Result<bool> {
    let tokens = if user.was_admitted { db.delete_tokens_of(user.id)? } else { 0 };
    Ok(db.delete_sessions_of(user.id)? + db.delete_consents_of(user.id)? + tokens > 0)
}

fn owner_of(db: &Db<'_>, vouched: &VerifiedIdentity) -> Result<Option<User>> {
    let identity = &vouched.identity;
    for Identity { provider, subject, .. } in
        std::iter::once(identity).chain(&vouched.also_known_as)
    {
        if let Some(user) = db.user_with_identity(provider, subject)? {
            return Ok(Some(user));
        }
    }
    let Some(email) = &identity.email else { return Ok(None) };
    let user = db.user_named(&Subject::Email(email.clone()))?;
    // One provider does not give one person two subjects: the address has changed hands.
    if user
        .iter()
        .flat_map(|user| &user.identities)
        .any(|known| known.provider == identity.provider)
    {
        return Err(Error::Refused(format!(
            "{email} belongs to a user who signs in with another account at this provider. If both \
             are yours, ask the operator to run `ottergate user unlink {email}`."
        )));
    }
    Ok(user)
}

/// Stores what was proved, and turns the invitations that it answers into grants.
fn attach(
    db: &Db<'_>,
    admission: &Admission,
    id: UserId,
    vouched: &VerifiedIdentity,
    now: Time,
) -> Result<()> {
    let before = users::find(db, &Subject::User(id))?;
    let mut identity = vouched.identity.clone();
    let holder = match &identity.email {
        Some(email) => db.user_named(&Subject::Email(email.clone()))?,
        None => None,
    };
    identity.email.take_if(|_| holder.is_some_and(|holder| holder.id != id));
    if let Some(handle) = &identity.handle {
        db.release_handle(handle, Some(&identity.subject))?;
        if admission.lists(&Subject::Handle(handle.clone())) {
            db.pin_handle(handle, &identity.subject)?;
        }
    }
    db.put_identity(id, &identity, now)?;
    for other in &vouched.also_known_as {
        if db.user_with_identity(&other.provider, &other.subject)?.is_none() {
            db.put_identity(id, other, now)?;
        }
    }

    // The user's address follows the identity that it came from.
    let previous =
        before.identities.iter().find(|known| known.is(&identity)).map(|known| &known.email);
    if before.email.is_none() || previous == Some(&before.email) {
        let still_proved = before.identities.iter().any(|other| {
            !other.is(&identity) && other.email.is_some() && other.email == before.email
        });
        if !still_proved {
            db.set_user_email(id, identity.email.as_ref())?;
        }
    }
    if let Some(name) = vouched.name.as_ref().filter(|_| before.given_name.is_none()) {
        db.set_user_name(id, name)?;
    }
    let invited = [
        identity.email.clone().map(Subject::Email),
        identity.handle.clone().map(Subject::Handle),
        identity.did().map(Subject::Did),
    ];
    for name in invited.iter().flatten() {
        db.bind_invitations(name, id)?;
    }
    Ok(())
}
