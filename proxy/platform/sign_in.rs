//! From a provider's word to a user: finding or making the account, and admitting it.

use std::time::Duration;

use super::removals::{self, Concerned};
use super::{ActorContext, Error, Result, claims, users};
use crate::access::{Admission, Group, Subject};
use crate::base::clock::days;
use crate::base::names::{DisplayName, UserId};
use crate::store::{Identity, User};

/// How long one provider's word counts for someone who signs in through another. Without a limit,
/// a linked personal account would keep an employer's groups and address for ever.
const CLAIMS_LAST: Duration = days(30);

/// What a provider has proved about a person.
pub struct VerifiedIdentity {
    pub identity: Identity,
    pub name: Option<DisplayName>,
    /// The same person's accounts elsewhere, on the provider's word.
    pub also_known_as: Vec<Identity>,
    /// Why the provider did not list their groups, if it did not. That is not having none.
    pub unknown_groups: Option<String>,
    /// Set if the provider spoke only of these groups and their teams. Any other may be missing
    /// by a mistake in the config.
    pub answered_only_for: Option<Vec<String>>,
    /// Why something that the provider said does not count, for the person and the operator.
    pub doubts: Vec<String>,
    /// The provider's own id for this sign-in, by which it can end it.
    pub session: Option<String>,
    /// Why the account is refused, whatever would admit it.
    pub bar: Option<String>,
}

impl VerifiedIdentity {
    pub fn of(identity: Identity) -> Self {
        Self {
            identity,
            name: None,
            also_known_as: Vec::new(),
            unknown_groups: None,
            answered_only_for: None,
            doubts: Vec::new(),
            session: None,
            bar: None,
        }
    }
}

pub enum Verdict {
    Admitted(Box<User>),
    /// Not an error, so that what was learned of a known user is kept, and their sessions end.
    NotAdmitted,
}

pub fn sign_in(act: &ActorContext<'_>, vouched: &VerifiedIdentity) -> Result<Verdict> {
    if vouched.bar.is_some() {
        let identity = &vouched.identity;
        if let Some(user) = act.db.user_with_identity(&identity.provider, &identity.subject)? {
            act.db.delete_identity(identity)?;
            removals::shut_out(act.db, &user)?;
        }
        return Ok(Verdict::NotAdmitted);
    }
    enter(act, vouched, owner_of(act, vouched)?)
}

/// For someone whom a link has shown to be `user`, whatever address their account has.
pub(super) fn sign_in_as(
    act: &ActorContext<'_>,
    vouched: &VerifiedIdentity,
    user: User,
) -> Result<Verdict> {
    require_free_for(act, vouched, user.id)?;
    enter(act, vouched, Some(user))
}

/// Adds an identity to a user who is signed in.
pub fn link(act: &ActorContext<'_>, user: UserId, vouched: &VerifiedIdentity) -> Result<()> {
    require_free_for(act, vouched, user)?;
    learn(act, user, vouched)?;
    // Linking ends a pause, as a sign-in does.
    if act.config.auth.admission.pause_after.is_some() {
        forget_old_claims(act, user, false)?;
    }
    Ok(())
}

fn require_free_for(
    act: &ActorContext<'_>,
    vouched: &VerifiedIdentity,
    user: UserId,
) -> Result<()> {
    let Identity { provider, subject, .. } = &vouched.identity;
    if let Some(why) = &vouched.bar {
        return Err(Error::Refused(why.clone()));
    }
    if act.db.user_with_identity(provider, subject)?.is_some_and(|other| other.id != user) {
        return Err(Error::Refused("That account already signs in as another user here.".into()));
    }
    Ok(())
}

fn enter(
    act: &ActorContext<'_>,
    vouched: &VerifiedIdentity,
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
    learn(act, id, vouched)?;
    let is_ours = vouched.identity.provider == Identity::OURS;
    let forgotten_after = forget_old_claims(act, id, is_ours)?;
    let user = users::find(db, &Subject::User(id))?;
    if is_ours && user.status.has_paused(act.now) {
        let provider = user.identities.iter().find_map(|one| auth.way_in_for(one));
        return Err(Error::Refused(format!(
            "You have not signed in with {} for a while. Do that once, and this way in works again.",
            provider.map_or("your provider".into(), |(_, name)| name)
        )));
    }
    if is_in_doubt(&auth.admission, vouched, known.as_ref(), &user) {
        // Rolled back: they get no session, and lose nothing that they had.
        return Err(Error::NotAdmitted);
    }
    if user.status.is_admitted() {
        db.set_admitted(id)?;
        return Ok(Verdict::Admitted(Box::new(user)));
    }
    if let Some(claims_last) = forgotten_after {
        return Err(Error::Refused(format!(
            "You were admitted through another of your accounts, which you have not used here for \
             {} days. Sign in with that one.",
            claims_last.as_secs() / days(1).as_secs()
        )));
    }
    // The error rolls a new account back.
    known.map(|_| Verdict::NotAdmitted).ok_or(Error::NotAdmitted)
}

/// Stores what was proved. If the provider has plainly taken something from them, the credentials
/// that rested on it end. A doubt may come of a mistake in the config, so it ends nothing.
fn learn(act: &ActorContext<'_>, id: UserId, vouched: &VerifiedIdentity) -> Result<()> {
    let identities = users::find(act.db, &Subject::User(id))?.identities;
    let stored = identities.iter().find(|known| known.is(&vouched.identity));
    let is_answered = |group: &Group| {
        let organization = group.as_str().split('/').next().unwrap_or_default();
        let answered = vouched.answered_only_for.as_ref();
        answered.is_none_or(|all| all.iter().any(|one| one == organization))
    };
    let is_whole = stored.is_none_or(|known| known.groups.iter().all(is_answered));
    if is_whole && vouched.doubts.is_empty() && vouched.unknown_groups.is_none() {
        return removals::taking_out(act, &Concerned::signing_in(id), || attach(act, id, vouched));
    }
    attach(act, id, vouched)
}

/// Ends what providers said too long ago. If there was any such thing, says how long it had counted.
fn forget_old_claims(
    act: &ActorContext<'_>,
    id: UserId,
    is_ours: bool,
) -> Result<Option<Duration>> {
    let db = act.db;
    let auth = &act.config.auth;
    let user = users::find(db, &Subject::User(id))?;
    let pause = auth.admission.pause_after;
    let pause_after = pause.and_then(|limit| limit.length_at(act.now, user.person.upgraded_at));
    let claims_last = match pause_after {
        // A passkey stands for their provider's account, for as long as the operator lets it.
        Some(period) if is_ours => period,
        None if is_ours => return Ok(None),
        period => period.map_or(CLAIMS_LAST, |period| period.min(CLAIMS_LAST)),
    };
    let mut spared = vec![Identity::OURS];
    for stale in user.identities.iter().filter(|one| one.proved_at + claims_last <= act.now) {
        match auth.way_in_for(stale) {
            Some(_) if pause_after.is_some() => users::yield_address(db, &user, stale.emails())?,
            // The operator has replaced that provider with passkeys.
            None if is_ours => spared.push(&stale.provider),
            _ => {}
        }
    }
    Ok(db.forget_claims_older_than(id, act.now - claims_last, &spared)?.then_some(claims_last))
}

/// Whether their admission hangs on something that this sign-in left open.
fn is_in_doubt(
    admission: &Admission,
    vouched: &VerifiedIdentity,
    before: Option<&User>,
    user: &User,
) -> bool {
    let identity = &vouched.identity;
    let mut certain = user.person.clone();
    let is_silent = vouched.unknown_groups.is_some();
    if is_silent {
        certain.groups.retain(|membership| membership.authority != identity.provider);
    }
    // An account that joins a user by its address alone must not get in on that user's domain.
    let is_new = before.is_some_and(|user| !user.identities.iter().any(|one| one.is(identity)));
    let is_weak = is_new && !identity.proves_domain;
    if is_weak {
        let domains: Vec<_> = identity.emails().map(|one| Subject::Domain(one.domain())).collect();
        certain.proven_names.retain(|name| !domains.contains(name));
    }
    (is_silent || is_weak) && !admission.judge(&certain).is_admitted()
}

fn owner_of(act: &ActorContext<'_>, vouched: &VerifiedIdentity) -> Result<Option<User>> {
    let db = act.db;
    let identity = &vouched.identity;
    for Identity { provider, subject, .. } in
        std::iter::once(identity).chain(&vouched.also_known_as)
    {
        if let Some(user) = db.user_with_identity(provider, subject)? {
            return Ok(Some(user));
        }
    }
    let mut holders = identity.emails().filter_map(|email| {
        db.user_named(&Subject::Email(email.clone())).map(|user| Some(email).zip(user)).transpose()
    });
    let Some((email, user)) = holders.next().transpose()? else { return Ok(None) };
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
    Ok(Some(user))
}

/// Stores what was proved, and turns the invitations that it answers into grants.
fn attach(act: &ActorContext<'_>, id: UserId, vouched: &VerifiedIdentity) -> Result<()> {
    let ActorContext { db, now, .. } = *act;
    let admission = &act.config.auth.admission;
    confirm_claimed_address(act, id, &vouched.identity)?;
    db.set_has_signed_in(id, true)?;
    let mut before = users::find(db, &Subject::User(id))?;
    let mut identity = vouched.identity.clone();
    if let Some(stored) = before.identities.iter().find(|known| known.is(&identity))
        && identity.email.is_some()
    {
        let renamed = stored.emails().filter(|old| !identity.emails().any(|new| new == *old));
        users::yield_address(db, &before, renamed)?;
        before = users::find(db, &Subject::User(id))?;
    }
    let mut emails = Vec::new();
    for email in identity.emails() {
        let holder = db.user_named(&Subject::Email(email.clone()))?;
        emails.extend(holder.is_none_or(|holder| holder.id == id).then(|| email.clone()));
    }
    // Of several, they are known here by the one that they have had, or one that admits them.
    emails.sort_by_key(|email| {
        let names = [Subject::Email(email.clone()), Subject::Domain(email.domain())];
        (before.email.as_ref() != Some(email), !names.iter().any(|name| admission.lists(name)))
    });
    identity.email = (!emails.is_empty()).then(|| emails.remove(0));
    identity.other_emails = emails;
    if let Some(handle) = &identity.handle {
        db.release_handle(handle, Some(&identity.subject))?;
        if admission.lists(&Subject::Handle(handle.clone())) {
            db.pin_handle(handle, &identity.subject)?;
        }
    }
    let stored = before.identities.iter().find(|known| known.is(&identity));
    // While the config asks this provider for no groups, those that it once listed are kept.
    let is_unasked = admission.groups.id_of(&identity.provider).is_none();
    let is_unanswered = vouched.unknown_groups.is_some();
    if is_unasked || (is_unanswered && db.has_groups_listed_since(&identity, now - CLAIMS_LAST)?) {
        identity.groups = stored.map(|known| known.groups.clone()).unwrap_or_default();
    }
    db.put_identity(id, &identity, now)?;
    if !is_unasked && !is_unanswered {
        db.note_groups_listed(&identity, now)?;
    }
    for other in &vouched.also_known_as {
        if db.user_with_identity(&other.provider, &other.subject)?.is_none() {
            db.put_identity(id, other, now)?;
        }
    }

    // The user's address follows the identity that it came from.
    let previous = stored.map(|known| &known.email);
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
    let invited = [identity.handle.clone().map(Subject::Handle), identity.did().map(Subject::Did)];
    for name in identity.emails().cloned().map(Subject::Email).chain(invited.into_iter().flatten())
    {
        db.bind_invitations(&name, id)?;
    }
    Ok(())
}

/// A provider's account that is linked from inside proves the address that the user claimed.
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
