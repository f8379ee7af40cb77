//! Stores what a provider has proved about a user, and forgets what providers said too long ago.

use std::time::Duration;

use super::Method;
use super::verified::VerifiedIdentity;
use crate::access::Subject;
use crate::base::clock::days;
use crate::base::names::{Email, UserId};
use crate::platform::removals::{self, AffectedUsers};
use crate::platform::{ActorContext, Error, Result, claims, users};
use crate::store::{Db, Identity, User};

/// How long one provider's word counts for someone who signs in through another. Without a limit,
/// a linked personal account would keep an employer's groups and address for ever.
const CLAIM_LIFETIME: Duration = days(30);

/// Stores what was proved. If the provider has plainly taken something from the user, the
/// credentials that rested on it end. A doubt may come of a mistake in the config, so it ends
/// nothing.
pub(super) fn record(
    act: &ActorContext<'_>,
    id: UserId,
    verified: &VerifiedIdentity,
) -> Result<()> {
    let user = users::find(act.db, &Subject::User(id))?;
    let answers_for_stored_groups = stored_copy(&user, &verified.identity)
        .is_none_or(|stored| stored.groups.iter().all(|group| verified.answers_for(group)));
    let is_conclusive = answers_for_stored_groups
        && verified.doubts.is_empty()
        && verified.unknown_groups.is_none();
    let change = || store_proof(act, id, verified);
    if is_conclusive {
        removals::apply_change(act, &AffectedUsers::signing_in(id), change)
    } else {
        change()
    }
}

/// Returns `identity` as it is stored for `user`, if they have it.
fn stored_copy<'a>(user: &'a User, identity: &Identity) -> Option<&'a Identity> {
    user.identities.iter().find(|stored| stored.is(identity))
}

/// Stores what was proved, and turns the invitations that it answers into grants.
fn store_proof(act: &ActorContext<'_>, id: UserId, verified: &VerifiedIdentity) -> Result<()> {
    let db = act.db;
    confirm_claimed_address(act, id, &verified.identity)?;
    db.set_has_signed_in(id, true)?;
    let before = forget_replaced_addresses(db, id, &verified.identity)?;

    let mut identity = verified.identity.clone();
    let mut emails = free_addresses(act, &before, &identity)?.into_iter();
    identity.email = emails.next();
    identity.other_emails = emails.collect();
    take_handle(act, &identity)?;
    store_with_groups(act, &before, &mut identity, verified)?;
    for other in &verified.also_known_as {
        if db.user_with_identity(&other.provider, &other.subject)?.is_none() {
            db.put_identity(id, other, act.now)?;
        }
    }

    update_user_address(db, &before, &identity)?;
    if before.given_name.is_none()
        && let Some(name) = &verified.name
    {
        db.set_user_name(id, name)?;
    }
    bind_invitations(db, id, &identity)
}

/// Confirms the address that a user claims, if `identity` has it. A provider's account that is
/// linked from inside proves that address.
fn confirm_claimed_address(act: &ActorContext<'_>, id: UserId, identity: &Identity) -> Result<()> {
    let user = users::find(act.db, &Subject::User(id))?;
    if !identity.emails().any(|email| Some(email) == user.claimed_email.as_ref()) {
        return Ok(());
    }
    match claims::confirm(&act.acting_as(&user), &user) {
        // Another account has that address, so this one goes on without it.
        Err(Error::Conflict(_)) => Ok(()),
        outcome => outcome,
    }
}

/// Ends a link's proof of any address that the provider has replaced with another. Returns the user
/// as they are afterwards.
fn forget_replaced_addresses(db: &Db<'_>, id: UserId, identity: &Identity) -> Result<User> {
    let user = users::find(db, &Subject::User(id))?;
    if let Some(stored) = stored_copy(&user, identity)
        && identity.email.is_some()
    {
        let replaced = stored.emails().filter(|old| !identity.emails().any(|new| new == *old));
        users::forget_address_proved_by_link(db, &user, replaced)?;
        return users::find(db, &Subject::User(id));
    }
    Ok(user)
}

/// Returns the addresses of `identity` that belong to no other user. The first is the one to know
/// `user` by: the one that they have had, or else one that admits them.
fn free_addresses(act: &ActorContext<'_>, user: &User, identity: &Identity) -> Result<Vec<Email>> {
    let admission = &act.config.auth.admission;
    let mut emails = Vec::new();
    for email in identity.emails() {
        let holder = act.db.user_named(&Subject::Email(email.clone()))?;
        if holder.is_none_or(|holder| holder.id == user.id) {
            emails.push(email.clone());
        }
    }
    emails.sort_by_key(|email| {
        let is_present = user.email.as_ref() == Some(email);
        let is_listed = admission.lists(&Subject::Email(email.clone()))
            || admission.lists(&Subject::Domain(email.domain()));
        // `false` sorts first.
        (!is_present, !is_listed)
    });
    Ok(emails)
}

/// Takes the handle of `identity` from any other account, and pins it if the config lists it.
fn take_handle(act: &ActorContext<'_>, identity: &Identity) -> Result<()> {
    let Some(handle) = &identity.handle else { return Ok(()) };
    act.db.release_handle(handle, Some(&identity.subject))?;
    if act.config.auth.admission.lists(&Subject::Handle(handle.clone())) {
        act.db.pin_handle(handle, &identity.subject)?;
    }
    Ok(())
}

/// Stores `identity` for `user`. It keeps the groups that its provider once listed while the config
/// asks that provider for none, and for `CLAIM_LIFETIME` while the provider fails to list them.
fn store_with_groups(
    act: &ActorContext<'_>,
    user: &User,
    identity: &mut Identity,
    verified: &VerifiedIdentity,
) -> Result<()> {
    let db = act.db;
    let is_asked = act.config.auth.admission.groups.id_of(&identity.provider).is_some();
    let has_answered = verified.unknown_groups.is_none();
    let keeps_stored_groups = !is_asked
        || (!has_answered && db.has_groups_listed_since(identity, act.now - CLAIM_LIFETIME)?);
    if keeps_stored_groups {
        let stored = stored_copy(user, identity);
        identity.groups = stored.map(|stored| stored.groups.clone()).unwrap_or_default();
    }
    db.put_identity(user.id, identity, act.now)?;
    if is_asked && has_answered {
        db.note_groups_listed(identity, act.now)?;
    }
    Ok(())
}

/// Makes the user's address follow the identity that it came from, unless another of their
/// identities still proves it. `before` is the user as they were before `identity` was stored.
fn update_user_address(db: &Db<'_>, before: &User, identity: &Identity) -> Result<()> {
    let came_from_it =
        stored_copy(before, identity).is_some_and(|stored| stored.email == before.email);
    let is_proved_by_another = before
        .identities
        .iter()
        .any(|other| !other.is(identity) && other.email.is_some() && other.email == before.email);
    if (before.email.is_none() || came_from_it) && !is_proved_by_another {
        db.set_user_email(before.id, identity.email.as_ref())?;
    }
    Ok(())
}

/// Turns the invitations to the addresses, the handle and the DID of `identity` into grants.
fn bind_invitations(db: &Db<'_>, id: UserId, identity: &Identity) -> Result<()> {
    for email in identity.emails() {
        db.bind_invitations(&Subject::Email(email.clone()), id)?;
    }
    if let Some(handle) = &identity.handle {
        db.bind_invitations(&Subject::Handle(handle.clone()), id)?;
    }
    if let Some(did) = identity.did() {
        db.bind_invitations(&Subject::Did(did), id)?;
    }
    Ok(())
}

/// Forgets the addresses and groups that providers last proved too long ago. If there were any, it
/// returns how long they had counted.
pub(super) fn forget_old_claims(
    act: &ActorContext<'_>,
    id: UserId,
    method: Method,
) -> Result<Option<Duration>> {
    let db = act.db;
    let auth = &act.config.auth;
    let user = users::find(db, &Subject::User(id))?;
    let pause = auth.admission.pause_after;
    let pause_after = pause.and_then(|limit| limit.length_at(act.now, user.person.upgraded_at));
    let lifetime = match (method, pause_after) {
        // A passkey stands for their provider's account, for as long as the operator lets it.
        (Method::PasskeyOrLink, Some(period)) => period,
        (Method::PasskeyOrLink, None) => return Ok(None),
        (Method::Provider, Some(period)) => period.min(CLAIM_LIFETIME),
        (Method::Provider, None) => CLAIM_LIFETIME,
    };
    let mut spared_providers = vec![Identity::OURS];
    let is_stale = |identity: &&Identity| identity.proved_at + lifetime <= act.now;
    for stale in user.identities.iter().filter(is_stale) {
        let is_offered = auth.provider_of(stale).is_some();
        if is_offered && pause_after.is_some() {
            users::forget_address_proved_by_link(db, &user, stale.emails())?;
        } else if !is_offered && method == Method::PasskeyOrLink {
            // The operator has replaced that provider with passkeys.
            spared_providers.push(&stale.provider);
        }
    }
    let forgot_any = db.forget_claims_older_than(id, act.now - lifetime, &spared_providers)?;
    Ok(forgot_any.then_some(lifetime))
}
