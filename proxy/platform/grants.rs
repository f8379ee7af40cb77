use super::removals::{self, Concerned};
use super::{ActorContext, Error, Result, claims, groups, seats, teams, users, wikis};
use crate::access::{Flags, Grant, Subject};
use crate::base::names::{Email, UserId};
use crate::store::{Db, User, Wiki};

/// Each change reads them all. The operator may go past this.
const MOST_PER_WIKI: usize = 1000;

/// Gives `subject` exactly this grant. Returns the subject as it was stored.
pub fn put(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    subject: &Subject,
    grant: Grant,
) -> Result<Subject> {
    // A group that has become ambiguous can still be given less.
    let is_known = subject.is_a_group() && wiki.policy.grants.contains_key(subject);
    let subject = if is_known { subject.clone() } else { take_into_use(act, subject)? };
    removals::end_leftovers(act, &Concerned::in_wiki(act.db, wiki.id, &subject)?)?;
    change(act, wiki, || {
        if let Subject::User(user) = subject {
            act.db.delete_access_request(wiki.id, user)?;
        }
        Ok(act.db.put_grant(wiki.id, &subject, grant, act.now)?)
    })?;
    let state = if grant.approved { "" } else { " (suspended)" };
    let detail = format!("Set {} to {}{state}", label(act.db, &subject)?, grant.flags.describe());
    act.record(wiki, "grant.set", detail)?;
    Ok(subject)
}

/// Checks a subject that a grant or a rule is about to name. Returns it as it is to be stored.
pub(super) fn take_into_use(act: &ActorContext<'_>, subject: &Subject) -> Result<Subject> {
    match subject {
        Subject::User(_) => drop(users::find(act.db, subject)?),
        Subject::Team(team) => teams::require(act.db, team)?,
        _ => groups::take_into_use(act, subject)?,
    }
    resolve(act.db, subject)
}

/// An address also stands for the accounts that only claim it, so that nobody is left in.
pub fn revoke(act: &ActorContext<'_>, wiki: &Wiki, subject: &Subject) -> Result<()> {
    let db = act.db;
    let mut meant = vec![subject.clone(), resolve(db, subject)?];
    meant.dedup();
    meant.extend(claims::claimants_in(db, wiki, subject)?.iter().map(|one| Subject::User(one.id)));
    meant.retain(|one| wiki.policy.grants.contains_key(one));
    if meant.is_empty() {
        return Err(Error::NotFound(format!("{subject} has no grant on {}", wiki.slug)));
    }
    for subject in &meant {
        act.record(wiki, "grant.revoke", format!("Removed {}", label(db, subject)?))?;
        change(act, wiki, || remove(act, wiki, subject))?;
    }
    Ok(())
}

/// Removes a grant, with the invitations to it and the credentials that came of it.
fn remove(act: &ActorContext<'_>, wiki: &Wiki, subject: &Subject) -> Result<()> {
    let db = act.db;
    let addresses: Vec<Email> = match subject {
        Subject::Email(email) => vec![email.clone()],
        _ => db.user_named(subject)?.iter().flat_map(User::emails).cloned().collect(),
    };
    for email in &addresses {
        db.withdraw_invitations(wiki.id, email, None)?;
    }
    let concerned = Concerned::in_wiki(db, wiki.id, subject)?;
    removals::taking_out(act, &concerned, || Ok(db.delete_grant(wiki.id, subject).map(drop)?))
}

/// Gives `user` the grant that was waiting for `email`, in addition to what they have. A suspension
/// of theirs stands.
pub(super) fn hand_over(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    email: &Email,
    user: &User,
) -> Result<()> {
    let invited = resolve(act.db, &Subject::Email(email.clone()))?;
    let missing = || Error::NotFound("that invitation has been withdrawn".into());
    let offered = *wiki.policy.grants.get(&invited).ok_or_else(missing)?;
    let taker = Subject::User(user.id);
    let grant = match wiki.policy.grants.get(&taker) {
        Some(own) if !own.approved => {
            return Err(Error::Refused("you are suspended in that wiki; ask an owner".into()));
        }
        Some(own) if own.makes_owner() => *own,
        Some(own) => Grant { flags: own.flags | offered.flags, approved: true },
        None => offered,
    };
    removals::end_leftovers(act, &Concerned::in_wiki(act.db, wiki.id, &taker)?)?;
    change(act, wiki, || {
        act.db.put_grant(wiki.id, &taker, grant, act.now)?;
        remove(act, wiki, &invited)
    })?;
    let detail = format!("Came in by the copied invitation for {email}");
    Ok(act.note(Some(wiki), false, "grant.claim", detail)?)
}

/// Where there are plans, a wiki uses up its first owner's, so nobody else can put it there.
fn may_hand_to(act: &ActorContext<'_>, user: UserId) -> bool {
    act.config.plans.named.is_empty()
        || act.is_operator()
        || act.actor.is_some_and(|actor| actor.id == user)
}

/// Makes `to` the first owner, and leaves the one before with `kept`. If that needs their own word,
/// it only makes them an owner, who can then take it. Says whether the wiki has moved.
pub fn transfer(act: &ActorContext<'_>, wiki: &Wiki, to: &User, kept: Flags) -> Result<bool> {
    let subject = Subject::User(to.id);
    if to.disabled || !wiki.policy.grants.get(&subject).is_some_and(|grant| grant.approved) {
        return Err(Error::Conflict("share the wiki with them first".into()));
    }
    if wiki.holder == Some(to.id) {
        return Err(Error::Conflict(format!("the wiki already belongs to {}", to.label())));
    }
    let approved = |flags| Grant { flags, approved: true };
    if !may_hand_to(act, to.id) {
        return put(act, wiki, &subject, approved(Flags::OWNER)).map(|_| false);
    }
    change(act, wiki, || {
        act.db.put_grant(wiki.id, &subject, approved(Flags::OWNER), act.now)?;
        act.db.put_grant_first(wiki.id, &subject)?;
        if let Some(holder) = wiki.holder {
            act.db.put_grant(wiki.id, &Subject::User(holder), approved(kept), act.now)?;
        }
        Ok(())
    })?;
    act.record(wiki, "wiki.transfer", format!("Gave the wiki to {}", to.label()))?;
    Ok(true)
}

/// How a subject is shown: a user by their address or handle.
pub fn label(db: &Db<'_>, subject: &Subject) -> Result<String> {
    Ok(db.user_named(subject)?.map_or_else(|| subject.to_string(), |user| user.label()))
}

/// How a subject is shown where it may be typed or sent back.
pub fn typed_name(db: &Db<'_>, subject: &Subject) -> Result<String> {
    Ok(db.user_named(subject)?.map_or_else(|| subject.to_string(), |user| user.typed_name()))
}

/// An address or handle that belongs to a user means that user.
pub fn resolve(db: &Db<'_>, subject: &Subject) -> Result<Subject> {
    Ok(db.user_named(subject)?.map_or_else(|| subject.clone(), |user| Subject::User(user.id)))
}

/// Changes grants, and checks what must hold afterwards. An error rolls it all back.
fn change(act: &ActorContext<'_>, wiki: &Wiki, job: impl FnOnce() -> Result<()>) -> Result<()> {
    let before = wikis::find(act.db, &wiki.slug)?;
    let collaborators = seats::recount(act, &before)?;
    job()?;
    let after = wikis::find(act.db, &wiki.slug)?;
    // A group or an invitation may turn out to be nobody, so only users count.
    let Some(holder) = after.holder else {
        return Err(Error::Conflict(format!(
            "{} would lose its last owner; make another user an owner first",
            wiki.slug
        )));
    };
    let plan = act.config.plan_of(&after);
    let count = after.policy.grants.len();
    if count > MOST_PER_WIKI.max(before.policy.grants.len()) && !act.is_operator() {
        return Err(Error::Conflict(format!(
            "a wiki may have {MOST_PER_WIKI} grants; use a group"
        )));
    }
    if before.holder != after.holder {
        if !may_hand_to(act, holder) {
            let why =
                "the wiki would move to another owner's plan; have them take it in Settings first";
            return Err(Error::Conflict(why.into()));
        }
        plan.check_wikis(wikis::count_held_by(act.db, holder)? - 1)?;
    }
    Ok(plan.check_collaborators(collaborators, seats::recount(act, &after)?)?)
}
