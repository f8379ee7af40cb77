//! Gives, revokes and hands over grants, and transfers a wiki to another owner.
//!
//! Each change goes through `checked_change`, which keeps the wiki with an owner and within its
//! limits.

use super::removals::{self, AffectedUsers};
use super::subjects::{label, resolve};
use super::{ActingAs, ActorContext, Error, Result, claims, seats, subjects, wikis};
use crate::access::{Flags, Grant, Subject};
use crate::base::names::{Email, UserId};
use crate::store::{User, Wiki};

/// A wiki's grants are limited because each change reads them all. The operator may go past this.
const MAX_GRANTS_PER_WIKI: usize = 1000;

/// Gives `subject` exactly this grant. Returns the subject as it was stored.
pub fn put(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    subject: &Subject,
    grant: Grant,
) -> Result<Subject> {
    // A group that has a grant is not checked again, so that it can be given less even after its
    // name has become ambiguous.
    let is_a_granted_group = subject.is_a_group() && wiki.policy.grants.contains_key(subject);
    let subject = if is_a_granted_group {
        subject.clone()
    } else {
        subjects::prepare_to_store(act, subject)?
    };
    removals::end_leftovers(act, &AffectedUsers::in_wiki(act.db, wiki.id, &subject)?)?;
    checked_change(act, wiki, || {
        if let Subject::User(user) = subject {
            act.db.delete_access_request(wiki.id, user)?;
        }
        Ok(act.db.put_grant(wiki.id, &subject, grant, act.now)?)
    })?;
    let state = if grant.approved { "" } else { " (suspended)" };
    let detail = format!("Set {} to {}{state}", label(act.db, &subject)?, grant.flags.describe());
    act.audit_wiki_change(wiki, "grant.set", detail)?;
    Ok(subject)
}

/// Removes the grant of `subject`. An address also stands for the accounts that only claim it, so
/// that nobody is left in.
pub fn revoke(act: &ActorContext<'_>, wiki: &Wiki, subject: &Subject) -> Result<()> {
    let db = act.db;
    let mut grantees = vec![subject.clone(), resolve(db, subject)?];
    grantees.dedup();
    for claimant in claims::claimants_in(db, wiki, subject)? {
        grantees.push(Subject::User(claimant.id));
    }
    grantees.retain(|grantee| wiki.policy.grants.contains_key(grantee));
    if grantees.is_empty() {
        return Err(Error::NotFound(format!("{subject} has no grant on {}", wiki.slug)));
    }
    for grantee in &grantees {
        act.audit_wiki_change(wiki, "grant.revoke", format!("Removed {}", label(db, grantee)?))?;
        checked_change(act, wiki, || remove(act, wiki, grantee))?;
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
    let affected = AffectedUsers::in_wiki(db, wiki.id, subject)?;
    removals::apply_change(act, &affected, || Ok(db.delete_grant(wiki.id, subject)?))?;
    Ok(())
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
    let Some(&offered) = wiki.policy.grants.get(&invited) else {
        return Err(Error::NotFound("that invitation has been withdrawn".into()));
    };
    let recipient = Subject::User(user.id);
    let grant = match wiki.policy.grants.get(&recipient) {
        Some(existing) if !existing.approved => {
            return Err(Error::Refused("you are suspended in that wiki; ask an owner".into()));
        }
        Some(existing) if existing.makes_owner() => *existing,
        Some(existing) => Grant { flags: existing.flags | offered.flags, approved: true },
        None => offered,
    };
    removals::end_leftovers(act, &AffectedUsers::in_wiki(act.db, wiki.id, &recipient)?)?;
    checked_change(act, wiki, || {
        act.db.put_grant(wiki.id, &recipient, grant, act.now)?;
        remove(act, wiki, &invited)
    })?;
    let detail = format!("Came in by the copied invitation for {email}");
    Ok(act.audit(Some(wiki), ActingAs::User, "grant.claim", detail)?)
}

/// Whether the actor may make `user` the first owner of a wiki. Where there are plans, a wiki
/// counts against its first owner's, so only that user and the operator may.
fn may_make_first_owner(act: &ActorContext<'_>, user: UserId) -> bool {
    act.config.plans.named.is_empty()
        || act.is_operator()
        || act.actor.is_some_and(|actor| actor.id == user)
}

/// Makes `to` the first owner, and leaves the previous one with the rights in `kept`. If that needs
/// the consent of `to`, this only makes them an owner, who can then take the wiki. Returns whether
/// the wiki has moved.
pub fn transfer(act: &ActorContext<'_>, wiki: &Wiki, to: &User, kept: Flags) -> Result<bool> {
    let subject = Subject::User(to.id);
    if to.disabled || !wiki.policy.grants.get(&subject).is_some_and(|grant| grant.approved) {
        return Err(Error::Conflict("share the wiki with them first".into()));
    }
    if wiki.holder == Some(to.id) {
        return Err(Error::Conflict(format!("the wiki already belongs to {}", to.label())));
    }
    let approved = |flags| Grant { flags, approved: true };
    if !may_make_first_owner(act, to.id) {
        put(act, wiki, &subject, approved(Flags::OWNER))?;
        return Ok(false);
    }
    checked_change(act, wiki, || {
        act.db.put_grant(wiki.id, &subject, approved(Flags::OWNER), act.now)?;
        act.db.put_grant_first(wiki.id, &subject)?;
        if let Some(holder) = wiki.holder {
            act.db.put_grant(wiki.id, &Subject::User(holder), approved(kept), act.now)?;
        }
        Ok(())
    })?;
    act.audit_wiki_change(wiki, "wiki.transfer", format!("Gave the wiki to {}", to.label()))?;
    Ok(true)
}

/// Makes a `change` to a wiki's grants, and checks what must hold afterwards. An error rolls it all
/// back.
fn checked_change(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    change: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let before = wikis::find(act.db, &wiki.slug)?;
    let collaborators_before = seats::recount(act, &before)?;
    change()?;
    let after = wikis::find(act.db, &wiki.slug)?;
    // A group or an invitation may turn out to be nobody, so only users count as owners.
    let Some(first_owner) = after.holder else {
        return Err(Error::Conflict(format!(
            "{} would lose its last owner; make another user an owner first",
            wiki.slug
        )));
    };
    let plan = act.config.plan_of(&after);
    let max_grants = MAX_GRANTS_PER_WIKI.max(before.policy.grants.len());
    if after.policy.grants.len() > max_grants && !act.is_operator() {
        return Err(Error::Conflict(format!(
            "a wiki may have {MAX_GRANTS_PER_WIKI} grants; use a group"
        )));
    }
    if before.holder != after.holder {
        if !may_make_first_owner(act, first_owner) {
            let why =
                "the wiki would move to another owner's plan; have them take it in Settings first";
            return Err(Error::Conflict(why.into()));
        }
        let their_other_wikis = wikis::count_first_owned_by(act.db, first_owner)? - 1;
        plan.check_wikis(their_other_wikis)?;
    }
    let collaborators_after = seats::recount(act, &after)?;
    Ok(plan.check_collaborators(collaborators_before, collaborators_after)?)
}
