//! Finds, adds, changes and deletes users, and disconnects their OAuth clients.

use super::removals::{self, AffectedUsers};
use super::{ActingAs, ActorContext, Error, Result};
use crate::access::Subject;
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Email};
use crate::store::{self, Consent, Db, Identity, User, Wiki};

pub fn find(db: &Db<'_>, who: &Subject) -> Result<User> {
    let missing = || Error::NotFound(format!("there is no user {who}; check the spelling"));
    db.user_named(who)?.ok_or_else(missing)
}

/// Finds a user who is to be looked at, or to lose something. An address that is nobody's own also
/// finds the one account that claims it.
pub fn find_or_claimant(db: &Db<'_>, who: &Subject) -> Result<User> {
    let Subject::Email(email) = who else { return find(db, who) };
    let mut candidates = db.claimants_of(email)?;
    if candidates.is_empty() {
        return find(db, who);
    }
    if let Some(holder) = db.user_named(who)? {
        candidates.push(holder);
    }
    if candidates.len() == 1 {
        return Ok(candidates.remove(0));
    }
    let describe = |user: &User| format!("user:{} for {}", user.id, user.label());
    let choices: Vec<String> = candidates.iter().map(describe).collect();
    Err(Error::Conflict(format!("{email} is ambiguous; write {}", choices.join(", or "))))
}

/// Returns the user with this address, and makes one if there is none. The caller vouches for the
/// address.
pub fn find_or_add(db: &Db<'_>, email: &Email, now: Time) -> Result<User> {
    let address = Subject::Email(email.clone());
    if let Some(user) = db.user_named(&address)? {
        return Ok(user);
    }
    let id = db.insert_user(Some(email), now)?;
    db.bind_invitations(&address, id)?;
    find(db, &Subject::User(id))
}

/// Finds the user whom the operator names. An address may be of someone who has yet to sign in, and
/// their account is then made.
pub fn find_or_add_named(db: &Db<'_>, who: &Subject, now: Time) -> Result<User> {
    match who {
        Subject::Email(email) => find_or_add(db, email, now),
        other => find(db, other),
    }
}

/// Adds a user, or gives an existing one the `name` and the `plan`, where those are set.
pub fn add(
    act: &ActorContext<'_>,
    email: &Email,
    name: Option<&DisplayName>,
    plan: Option<&str>,
) -> Result<User> {
    let user = find_or_add(act.db, email, act.now)?;
    if let Some(name) = name {
        act.db.set_user_name(user.id, name)?;
    }
    if plan.is_some() {
        set_plan(act, &user, plan)?;
    }
    find(act.db, &Subject::User(user.id))
}

/// Puts a user on a plan. `None` is the default plan.
pub fn set_plan(act: &ActorContext<'_>, user: &User, plan: Option<&str>) -> Result<()> {
    act.db.set_user_plan(user.id, plan)?;
    let detail = format!("Put {} on the {} plan", user.label(), plan.unwrap_or("default"));
    Ok(act.audit(None, ActingAs::Operator, "user.plan", detail)?)
}

/// Makes a guest a member, or takes back a membership that the operator gave.
pub fn set_member(act: &ActorContext<'_>, user: &User, is_member: bool) -> Result<()> {
    let change = || Ok(act.db.set_made_a_member(user.id, is_member)?);
    removals::apply_change(act, &AffectedUsers::user(user.id), change)?;
    let label = user.label();
    if is_member {
        return Ok(act.audit(
            None,
            ActingAs::Operator,
            "user.promote",
            format!("Made {label} a member"),
        )?);
    }
    if find(act.db, &Subject::User(user.id))?.status.is_member() {
        return Err(Error::Conflict(format!(
            "the config makes {label} a member; change [auth], or disable them"
        )));
    }
    Ok(act.audit(
        None,
        ActingAs::Operator,
        "user.demote",
        format!("Ended the membership of {label}"),
    )?)
}

/// Changes a user's name, which their later commits will carry.
pub fn rename(act: &ActorContext<'_>, user: &User, name: &DisplayName) -> Result<()> {
    act.db.set_user_name(user.id, name)?;
    let detail = format!("Changed their name from {} to {name}", user.name());
    Ok(act.audit(None, ActingAs::User, "account.rename", detail)?)
}

/// Disables or enables a user. A disabled user's sessions and consents end for good. Their wiki
/// tokens work again if they are enabled.
pub fn set_disabled(act: &ActorContext<'_>, user: &User, disabled: bool) -> Result<()> {
    if disabled {
        removals::end_sign_ins(act.db, user)?;
    }
    act.db.set_user_disabled(user.id, disabled)?;
    let (action, verb) =
        if disabled { ("user.disable", "Disabled") } else { ("user.enable", "Enabled") };
    Ok(act.audit(None, ActingAs::Operator, action, format!("{verb} {}", user.label()))?)
}

pub fn sign_out(act: &ActorContext<'_>, user: &User) -> Result<()> {
    removals::end_sign_ins(act.db, user)?;
    Ok(act.audit(
        None,
        ActingAs::Operator,
        "user.sign-out",
        format!("Signed {} out", user.label()),
    )?)
}

/// Forgets the accounts and passkeys that a user signs in with. The next sign-in finds the user by
/// their address.
///
/// Whoever signs in next may be someone else, and a thief may have used the old accounts. So all
/// the credentials that the user made end too.
pub fn unlink_all(act: &ActorContext<'_>, user: &User) -> Result<()> {
    // A user with no address, no handle and no grant may be unlinked. Such a second user comes of
    // an account whose address was not believed, and that account is stuck to it.
    let holds_nothing = act.db.wikis_granted_to(&[Subject::User(user.id)])?.is_empty();
    if user.email.is_none() && (user.handle().is_some() || !holds_nothing) {
        return Err(Error::Refused(format!(
            "{} has no address, so could never get back to their wikis; revoke their grants first",
            user.label()
        )));
    }
    removals::end_sign_ins(act.db, user)?;
    act.db.delete_tokens_of(user.id)?;
    act.db.delete_mirrors_of(user.id)?;
    for identity in &user.identities {
        act.db.delete_identity(identity)?;
    }
    act.db.set_has_signed_in(user.id, false)?;
    Ok(act.audit(
        None,
        ActingAs::Operator,
        "user.unlink",
        format!("Unlinked the accounts of {}", user.label()),
    )?)
}

/// Takes the address from the identity behind a user's passkeys and mailed links, if it is among
/// the `ended` ones. When a provider's word for an address ends, an old link to that address no
/// longer proves it.
pub(super) fn forget_address_proved_by_link<'a>(
    db: &Db<'_>,
    user: &User,
    mut ended: impl Iterator<Item = &'a Email>,
) -> Result<()> {
    let Some(identity) = user.own_identity() else { return Ok(()) };
    if ended.any(|email| identity.email.as_ref() == Some(email)) {
        let without_address = Identity { email: None, ..identity.clone() };
        db.put_identity(user.id, &without_address, identity.proved_at)?;
    }
    Ok(())
}

/// Forgets one account, if the user can still get in without it.
pub fn unlink_one(act: &ActorContext<'_>, user: &User, identity: &Identity) -> Result<()> {
    let db = act.db;
    let auth = &act.config.auth;
    db.delete_identity(identity)?;
    // Where people are paused, neither a link's proof nor a passkey may stand in for a provider.
    // Otherwise someone about to leave could put themselves beyond their provider's word.
    let needs_a_provider = auth.admission.pause_after.is_some();
    if needs_a_provider {
        forget_address_proved_by_link(db, user, identity.emails())?;
    }
    let user = &find(db, &Subject::User(user.id))?;
    let others: Vec<&Identity> =
        user.identities.iter().filter(|other| !other.is(identity)).collect();
    if identity.email.is_some() && identity.email == user.email {
        db.set_user_email(user.id, best_remaining_address(user, &others))?;
    }
    let user = &find(db, &Subject::User(user.id))?;
    let can_sign_in =
        if needs_a_provider { has_a_provider(act, user) } else { has_a_way_in(act, user)? };
    if !can_sign_in || !user.status.is_admitted() {
        return Err(Error::Conflict(
            "you could not sign in without that account; link another first".into(),
        ));
    }
    Ok(act.audit(
        None,
        ActingAs::User,
        "account.unlink",
        format!("Unlinked {}", identity.label()),
    )?)
}

/// Whether `user` can sign in by a provider, a passkey or a mailed link.
pub(super) fn has_a_way_in(act: &ActorContext<'_>, user: &User) -> Result<bool> {
    let auth = &act.config.auth;
    let by_passkey = auth.passkeys && !act.db.passkeys_of(user.own_identity())?.is_empty();
    let by_mail = auth.by_mail && user.email.is_some();
    Ok(has_a_provider(act, user) || by_passkey || by_mail)
}

fn has_a_provider(act: &ActorContext<'_>, user: &User) -> bool {
    user.identities.iter().any(|identity| act.config.auth.provider_of(identity).is_some())
}

/// Returns the user's present address if one of `identities` has it, and otherwise the first
/// address that they have.
fn best_remaining_address<'a>(user: &User, identities: &[&'a Identity]) -> Option<&'a Email> {
    let emails = || identities.iter().filter_map(|identity| identity.email.as_ref());
    let present = emails().find(|email| Some(*email) == user.email.as_ref());
    present.or(emails().next())
}

/// Deletes a user's account. Their commits stay in the wikis' histories.
pub fn delete(act: &ActorContext<'_>, user: &User) -> Result<()> {
    let mut wikis = act.db.wikis_granted_to(&[Subject::User(user.id)])?;
    for id in act.db.wikis_with_seat_for(user.id)? {
        if let Some(wiki) = act.db.wiki_with_id(id)? {
            wikis.push(wiki);
        }
    }
    for wiki in wikis {
        if wiki.holder == Some(user.id) {
            let slug = wiki.slug;
            return Err(Error::Conflict(format!(
                "the wiki {slug} is yours; transfer or delete it first"
            )));
        }
        act.audit(Some(&wiki), ActingAs::User, "grant.revoke", "Deleted their account")?;
    }
    removals::end_sign_ins(act.db, user)?;
    act.db.delete_user(user.id)?;
    Ok(act.audit(None, ActingAs::User, "account.delete", "Deleted their account")?)
}

/// Ends what an OAuth client was given.
pub fn disconnect(act: &ActorContext<'_>, consent: &Consent, why: &str) -> store::Result<()> {
    act.db.delete_consent(&consent.id)?;
    let user = act.db.user(consent.user)?;
    let detail = format!("Disconnected {}: {why}", consent.client_name);
    let act = ActorContext { actor: user.as_ref(), ..*act };
    for wiki in wikis_of(act.db, consent)? {
        act.audit(Some(&wiki), ActingAs::User, "consent.revoke", &detail)?;
    }
    Ok(())
}

/// Returns the wikis that a consent names, without those that are gone.
pub fn wikis_of(db: &Db<'_>, consent: &Consent) -> store::Result<Vec<Wiki>> {
    let mut wikis = Vec::new();
    for id in consent.wiki.iter().chain(&consent.picked) {
        if let Some(wiki) = db.wiki_with_id(*id)? {
            wikis.push(wiki);
        }
    }
    Ok(wikis)
}
