use super::{Act, Error, Result, seats, users, wikis};
use crate::access::{Flags, Grant, Subject};
use crate::store::{Db, User, Wiki};

/// Gives `subject` exactly this grant. Returns the subject as it was stored.
pub fn put(act: &Act<'_>, wiki: &Wiki, subject: &Subject, grant: Grant) -> Result<Subject> {
    if let Subject::User(_) = subject {
        users::find(act.db, subject)?;
    }
    let subject = resolve(act.db, subject)?;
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

pub fn revoke(act: &Act<'_>, wiki: &Wiki, subject: &Subject) -> Result<()> {
    let db = act.db;
    change(act, wiki, || {
        if db.delete_grant(wiki.id, subject)? || db.delete_grant(wiki.id, &resolve(db, subject)?)? {
            return Ok(());
        }
        Err(Error::NotFound(format!("{subject} has no grant on {}", wiki.slug)))
    })?;
    Ok(act.record(wiki, "grant.revoke", format!("Removed {}", label(db, subject)?))?)
}

/// Makes `to` the first owner, and leaves the one before with `kept`.
pub fn transfer(act: &Act<'_>, wiki: &Wiki, to: &User, kept: Flags) -> Result<()> {
    let subject = Subject::User(to.id);
    if to.disabled || !wiki.policy.grants.get(&subject).is_some_and(|grant| grant.approved) {
        return Err(Error::Conflict(format!("share the wiki with {} first", to.label())));
    }
    if wiki.holder == Some(to.id) {
        return Err(Error::Conflict(format!("the wiki already belongs to {}", to.label())));
    }
    let approved = |flags| Grant { flags, approved: true };
    change(act, wiki, || {
        act.db.put_grant(wiki.id, &subject, approved(Flags::all()), act.now)?;
        act.db.put_grant_first(wiki.id, &subject)?;
        if let Some(holder) = wiki.holder {
            act.db.put_grant(wiki.id, &Subject::User(holder), approved(kept), act.now)?;
        }
        Ok(())
    })?;
    Ok(act.record(wiki, "wiki.transfer", format!("Gave the wiki to {}", to.label()))?)
}

/// How a subject is shown: a user by their address or handle.
pub fn label(db: &Db<'_>, subject: &Subject) -> Result<String> {
    Ok(db.user_named(subject)?.map_or_else(|| subject.to_string(), |user| user.label()))
}

/// An address or handle that belongs to a user means that user.
pub fn resolve(db: &Db<'_>, subject: &Subject) -> Result<Subject> {
    Ok(db.user_named(subject)?.map_or_else(|| subject.clone(), |user| Subject::User(user.id)))
}

/// Changes grants, and checks what must hold afterwards. An error rolls it all back.
fn change(act: &Act<'_>, wiki: &Wiki, job: impl FnOnce() -> Result<()>) -> Result<()> {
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
    if before.holder != after.holder {
        plan.check_wikis(wikis::count_held_by(act.db, holder)? - 1)?;
    }
    Ok(plan.check_collaborators(collaborators, seats::recount(act, &after)?)?)
}
