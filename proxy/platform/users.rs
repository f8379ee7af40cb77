use super::removals::{self, Concerned};
use super::{ActorContext, Error, Result};
use crate::access::Subject;
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Email};
use crate::store::{self, Consent, Db, Identity, User};

pub fn find(db: &Db<'_>, who: &Subject) -> Result<User> {
    let missing = || Error::NotFound(format!("there is no user {who}; check the spelling"));
    db.user_named(who)?.ok_or_else(missing)
}

/// For looking at someone, or taking something from them. An address that is nobody's own also
/// finds the one account that claims it.
pub fn find_or_claimant(db: &Db<'_>, who: &Subject) -> Result<User> {
    let Subject::Email(email) = who else { return find(db, who) };
    let mut candidates = db.claimants_of(email)?;
    if candidates.is_empty() {
        return find(db, who);
    }
    candidates.extend(db.user_named(who)?);
    match <[User; 1]>::try_from(candidates) {
        Ok([only]) => Ok(only),
        Err(several) => {
            let describe = |user: &User| format!("user:{} for {}", user.id, user.label());
            let choices: Vec<String> = several.iter().map(describe).collect();
            Err(Error::Conflict(format!("{email} is ambiguous; write {}", choices.join(", or "))))
        }
    }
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

/// With no plan, they are on the default one.
pub fn set_plan(act: &ActorContext<'_>, user: &User, plan: Option<&str>) -> Result<()> {
    act.db.set_user_plan(user.id, plan)?;
    let detail = format!("Put {} on the {} plan", user.label(), plan.unwrap_or("default"));
    Ok(act.note(None, true, "user.plan", detail)?)
}

/// Makes a guest a member, or takes back a membership that the operator gave.
pub fn set_member(act: &ActorContext<'_>, user: &User, is_member: bool) -> Result<()> {
    let change = || Ok(act.db.set_made_a_member(user.id, is_member)?);
    removals::taking_out(act, &Concerned::user(user.id), change)?;
    let label = user.label();
    if is_member {
        return Ok(act.note(None, true, "user.promote", format!("Made {label} a member"))?);
    }
    if find(act.db, &Subject::User(user.id))?.status.is_member() {
        return Err(Error::Conflict(format!(
            "the config makes {label} a member; change [auth], or disable them"
        )));
    }
    Ok(act.note(None, true, "user.demote", format!("Ended the membership of {label}"))?)
}

/// The name on their commits from now on.
pub fn rename(act: &ActorContext<'_>, user: &User, name: &DisplayName) -> Result<()> {
    act.db.set_user_name(user.id, name)?;
    let detail = format!("Changed their name from {} to {name}", user.name());
    Ok(act.note(None, false, "account.rename", detail)?)
}

/// Ends their sessions, consents and links.
pub(super) fn end_sign_ins(db: &Db<'_>, user: &User) -> Result<()> {
    user.emails().try_for_each(|email| db.delete_links_to(email, None))?;
    db.delete_sessions_of(user.id)?;
    Ok(db.delete_consents_of(user.id).map(drop)?)
}

/// A disabled user's sessions and consents end for good. Their wiki tokens work again if they are enabled.
pub fn set_disabled(act: &ActorContext<'_>, user: &User, disabled: bool) -> Result<()> {
    if disabled {
        end_sign_ins(act.db, user)?;
    }
    act.db.set_user_disabled(user.id, disabled)?;
    let (action, verb) =
        if disabled { ("user.disable", "Disabled") } else { ("user.enable", "Enabled") };
    Ok(act.note(None, true, action, format!("{verb} {}", user.label()))?)
}

pub fn sign_out(act: &ActorContext<'_>, user: &User) -> Result<()> {
    end_sign_ins(act.db, user)?;
    Ok(act.note(None, true, "user.sign-out", format!("Signed {} out", user.label()))?)
}

/// Forgets the accounts and passkeys that they sign in with. Their next sign-in finds them by their address.
///
/// That may be someone else, and a thief may have used the old ones. So all that they made ends
/// too.
pub fn unlink(act: &ActorContext<'_>, user: &User) -> Result<()> {
    // An account whose address was not believed has made a second user, and is stuck to it.
    let holds_nothing = act.db.wikis_granted_to(&[Subject::User(user.id)])?.is_empty();
    if user.email.is_none() && (user.handle().is_some() || !holds_nothing) {
        return Err(Error::Refused(format!(
            "{} has no address, so could never get back to their wikis; revoke their grants first",
            user.label()
        )));
    }
    end_sign_ins(act.db, user)?;
    act.db.delete_tokens_of(user.id)?;
    act.db.delete_mirrors_of(user.id)?;
    user.identities.iter().try_for_each(|identity| act.db.delete_identity(identity))?;
    act.db.set_has_signed_in(user.id, false)?;
    Ok(act.note(None, true, "user.unlink", format!("Unlinked the accounts of {}", user.label()))?)
}

/// When a provider's word for an address ends, an old link to that address no longer proves it.
pub(super) fn yield_address<'a>(
    db: &Db<'_>,
    user: &User,
    mut ended: impl Iterator<Item = &'a Email>,
) -> Result<()> {
    let own = user.own_identity().filter(|own| ended.any(|one| own.email.as_ref() == Some(one)));
    Ok(own.map_or(Ok(()), |own| {
        db.put_identity(user.id, &Identity { email: None, ..own.clone() }, own.proved_at)
    })?)
}

/// Forgets one account, if the user can still get in without it.
pub fn unlink_one(act: &ActorContext<'_>, user: &User, identity: &Identity) -> Result<()> {
    let (db, auth) = (act.db, &act.config.auth);
    db.delete_identity(identity)?;
    // Else someone about to leave could put themselves beyond their provider's word.
    let is_bound = auth.admission.pause_after.is_some();
    is_bound.then(|| yield_address(db, user, identity.emails())).transpose()?;
    let user = &find(db, &Subject::User(user.id))?;
    let has_passkey = auth.passkeys && !db.passkeys_of(user.own_identity())?.is_empty();
    let others = || user.identities.iter().filter(|other| !other.is(identity));
    if identity.email.is_some() && identity.email == user.email {
        let emails = || others().filter_map(|other| other.email.as_ref());
        let same = emails().find(|email| Some(*email) == user.email.as_ref());
        db.set_user_email(user.id, same.or(emails().next()))?;
    }
    let is_offered = |one: &Identity| auth.way_in_for(one).is_some();
    if !(others().any(is_offered) || (has_passkey && !is_bound))
        || !find(db, &Subject::User(user.id))?.status.is_admitted()
    {
        return Err(Error::Conflict(
            "you could not sign in without that account; link another first".into(),
        ));
    }
    Ok(act.note(None, false, "account.unlink", format!("Unlinked {}", identity.label()))?)
}

/// Their commits stay in the wikis' histories.
pub fn delete(act: &ActorContext<'_>, user: &User) -> Result<()> {
    let mut wikis = act.db.wikis_granted_to(&[Subject::User(user.id)])?;
    for id in act.db.wikis_with_seat_for(user.id)? {
        wikis.extend(act.db.wiki_with_id(id)?);
    }
    for wiki in wikis {
        if wiki.holder == Some(user.id) {
            let slug = wiki.slug;
            return Err(Error::Conflict(format!(
                "the wiki {slug} is yours; transfer or delete it first"
            )));
        }
        act.note(Some(&wiki), false, "grant.revoke", "Deleted their account")?;
    }
    end_sign_ins(act.db, user)?;
    act.db.delete_user(user.id)?;
    Ok(act.note(None, false, "account.delete", "Deleted their account")?)
}

/// Ends what an OAuth client was given.
pub fn disconnect(act: &ActorContext<'_>, consent: &Consent, why: &str) -> store::Result<()> {
    act.db.delete_consent(&consent.id)?;
    let (user, detail) =
        (act.db.user(consent.user)?, format!("Disconnected {}: {why}", consent.client_name));
    let act = ActorContext { actor: user.as_ref(), ..*act };
    wikis_of(act.db, consent)?
        .iter()
        .try_for_each(|wiki| act.note(Some(wiki), false, "consent.revoke", &detail))
}

pub fn wikis_of(db: &Db<'_>, consent: &Consent) -> store::Result<Vec<store::Wiki>> {
    consent
        .wiki
        .iter()
        .chain(&consent.picked)
        .filter_map(|id| db.wiki_with_id(*id).transpose())
        .collect()
}
