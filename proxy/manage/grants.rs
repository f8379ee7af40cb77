use super::{Error, Result, users};
use crate::access::{Grant, Subject};
use crate::clock::Time;
use crate::store::{Db, Wiki};

/// Gives `subject` exactly this grant. Returns the subject as it was stored.
pub fn put(
    db: &Db<'_>,
    wiki: &Wiki,
    subject: &Subject,
    grant: Grant,
    now: Time,
) -> Result<Subject> {
    if let Subject::User(_) = subject {
        users::find(db, subject)?;
    }
    let subject = resolve(db, subject)?;
    db.put_grant(wiki.id, &subject, grant, now)?;
    ensure_an_owner(db, wiki)?;
    Ok(subject)
}

pub fn revoke(db: &Db<'_>, wiki: &Wiki, subject: &Subject) -> Result<()> {
    if !db.delete_grant(wiki.id, subject)? && !db.delete_grant(wiki.id, &resolve(db, subject)?)? {
        return Err(Error::NotFound(format!("{subject} has no grant on {}", wiki.slug)));
    }
    ensure_an_owner(db, wiki)
}

/// How a subject is shown: a user by their address or handle.
pub fn label(db: &Db<'_>, subject: &Subject) -> Result<String> {
    Ok(db.user_named(subject)?.map_or_else(|| subject.to_string(), |user| user.label()))
}

/// An address or handle that belongs to a user means that user.
fn resolve(db: &Db<'_>, subject: &Subject) -> Result<Subject> {
    Ok(db.user_named(subject)?.map_or_else(|| subject.clone(), |user| Subject::User(user.id)))
}

/// A group or an invitation may turn out to be nobody, so only users count.
fn ensure_an_owner(db: &Db<'_>, wiki: &Wiki) -> Result<()> {
    if db.owners(wiki.id)?.is_empty() {
        return Err(Error::Refused(format!(
            "{} would lose its last owner; make another user an owner first",
            wiki.slug
        )));
    }
    Ok(())
}
