//! Turns a provider's word into a user: finds or makes the account, and decides whether it is
//! admitted.

mod recording;
mod verified;

pub use verified::VerifiedIdentity;

use super::{ActorContext, Error, Result, removals, users};
use crate::access::{Admission, Subject};
use crate::base::clock::days;
use crate::base::names::{Email, UserId};
use crate::config::Auth;
use crate::store::{Identity, User};

pub enum Verdict {
    Admitted(Box<User>),
    /// This is no error, so that what was learned of a known user is kept, and their sessions end.
    NotAdmitted,
}

pub fn sign_in(act: &ActorContext<'_>, verified: &VerifiedIdentity) -> Result<Verdict> {
    if verified.refusal.is_some() {
        let identity = &verified.identity;
        if let Some(user) = act.db.user_with_identity(&identity.provider, &identity.subject)? {
            act.db.delete_identity(identity)?;
            removals::shut_out(act.db, &user)?;
        }
        return Ok(Verdict::NotAdmitted);
    }
    let known = find_user(act, verified)?;
    admit(act, verified, known)
}

/// Signs in someone whom a link has shown to be `user`, whatever address their account has.
pub(super) fn sign_in_as(
    act: &ActorContext<'_>,
    verified: &VerifiedIdentity,
    user: User,
) -> Result<Verdict> {
    require_linkable(act, verified, user.id)?;
    admit(act, verified, Some(user))
}

/// Adds an identity to a user who is signed in.
pub fn link(act: &ActorContext<'_>, user: UserId, verified: &VerifiedIdentity) -> Result<()> {
    require_linkable(act, verified, user)?;
    recording::record(act, user, verified)?;
    // Linking ends a pause, as a sign-in does.
    if act.config.auth.admission.pause_after.is_some() {
        recording::forget_old_claims(act, user, Method::Provider)?;
    }
    Ok(())
}

/// How someone has proved who they are.
#[derive(Clone, Copy, PartialEq)]
enum Method {
    Provider,
    PasskeyOrLink,
}

impl Method {
    fn of(identity: &Identity) -> Self {
        if identity.provider == Identity::OURS { Self::PasskeyOrLink } else { Self::Provider }
    }
}

/// Refuses an account that is barred, or that belongs to someone other than `user`.
fn require_linkable(
    act: &ActorContext<'_>,
    verified: &VerifiedIdentity,
    user: UserId,
) -> Result<()> {
    let Identity { provider, subject, .. } = &verified.identity;
    if let Some(why) = &verified.refusal {
        return Err(Error::Refused(why.clone()));
    }
    if act.db.user_with_identity(provider, subject)?.is_some_and(|other| other.id != user) {
        return Err(Error::Refused("That account already signs in as another user here.".into()));
    }
    Ok(())
}

/// Returns the user whom an account belongs to: by its identity, or failing that by its address.
fn find_user(act: &ActorContext<'_>, verified: &VerifiedIdentity) -> Result<Option<User>> {
    let identity = &verified.identity;
    for account in std::iter::once(identity).chain(&verified.also_known_as) {
        if let Some(user) = act.db.user_with_identity(&account.provider, &account.subject)? {
            return Ok(Some(user));
        }
    }
    for email in identity.emails() {
        if let Some(user) = act.db.user_named(&Subject::Email(email.clone()))? {
            require_joinable_by_address(act, identity, email, &user)?;
            return Ok(Some(user));
        }
    }
    Ok(None)
}

/// Refuses to join `identity` to `user`, if having `email` in common is not proof enough.
fn require_joinable_by_address(
    act: &ActorContext<'_>,
    identity: &Identity,
    email: &Email,
    user: &User,
) -> Result<()> {
    // One provider does not give one person two subjects: the address has changed hands.
    if user.identities.iter().any(|known| known.provider == identity.provider) {
        return Err(Error::Refused(format!(
            "{email} belongs to a user who signs in with another account at this provider. If both \
             are yours, ask the operator to run `ottergate user unlink {email}`."
        )));
    }
    // Some providers call any address verified. And the holder of a personal Google account may
    // have received mail at its address long ago.
    let may_join = act.config.joins_by_email(&identity.provider) && identity.proves_domain;
    if user.has_signed_in && !may_join {
        return Err(Error::Refused(format!(
            "{email} belongs to a user who signs in another way. If that is you, sign in that way \
             and link this account on your account page, or ask the operator for a link."
        )));
    }
    Ok(())
}

/// Records the sign-in for the `known` user, or for a new one, and decides whether they get in.
fn admit(
    act: &ActorContext<'_>,
    verified: &VerifiedIdentity,
    known: Option<User>,
) -> Result<Verdict> {
    let db = act.db;
    let auth = &act.config.auth;
    if known.as_ref().is_some_and(|user| user.disabled) {
        return Err(Error::Refused("This account is disabled. Ask the operator about it.".into()));
    }
    let id = match &known {
        Some(user) => user.id,
        None => db.insert_user(None, act.now)?,
    };
    recording::record(act, id, verified)?;
    let method = Method::of(&verified.identity);
    let forgotten_after = recording::forget_old_claims(act, id, method)?;
    let user = users::find(db, &Subject::User(id))?;
    if method == Method::PasskeyOrLink && user.status.has_paused(act.now) {
        return Err(Error::Refused(format!(
            "You have not signed in with {} for a while. Do that once, and this way in works \
             again.",
            provider_name(auth, &user)
        )));
    }
    if is_admission_in_doubt(&auth.admission, verified, known.as_ref(), &user) {
        // The error rolls the sign-in back: they get no session, and lose nothing that they had.
        return Err(Error::NotAdmitted);
    }
    if user.status.is_admitted() {
        db.set_admitted(id)?;
        return Ok(Verdict::Admitted(Box::new(user)));
    }
    if let Some(claim_lifetime) = forgotten_after {
        return Err(Error::Refused(format!(
            "You were admitted through another of your accounts, which you have not used here for \
             {} days. Sign in with that one.",
            claim_lifetime.as_secs() / days(1).as_secs()
        )));
    }
    if known.is_none() {
        // The error rolls the new account back.
        return Err(Error::NotAdmitted);
    }
    Ok(Verdict::NotAdmitted)
}

fn provider_name(auth: &Auth, user: &User) -> String {
    match user.identities.iter().find_map(|identity| auth.provider_of(identity)) {
        Some(provider) => provider.name,
        None => "your provider".into(),
    }
}

/// Whether the admission of `user` hangs on something that this sign-in left open. `before` is the
/// user as they were before the sign-in, if they existed.
fn is_admission_in_doubt(
    admission: &Admission,
    verified: &VerifiedIdentity,
    before: Option<&User>,
    user: &User,
) -> bool {
    let identity = &verified.identity;
    let mut certain = user.person.clone();
    let are_groups_unknown = verified.unknown_groups.is_some();
    if are_groups_unknown {
        certain.groups.retain(|membership| membership.authority != identity.provider);
    }
    // An account that joins a user by its address alone must not get in on that user's domain.
    let is_joining =
        before.is_some_and(|user| !user.identities.iter().any(|known| known.is(identity)));
    let is_domain_unproved = is_joining && !identity.proves_domain;
    if is_domain_unproved {
        let domains: Vec<_> =
            identity.emails().map(|email| Subject::Domain(email.domain())).collect();
        certain.proven_names.retain(|name| !domains.contains(name));
    }
    (are_groups_unknown || is_domain_unproved) && !admission.judge(&certain).is_admitted()
}
