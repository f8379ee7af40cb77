//! The subjects that grants and rules name: how they are checked, stored and shown.

use super::{ActorContext, Error, Result, groups, users};
use crate::access::{Subject, Team};
use crate::store::Db;

/// Checks a subject that a grant or a rule is about to name. Returns it as it is to be stored.
pub(super) fn prepare_to_store(act: &ActorContext<'_>, subject: &Subject) -> Result<Subject> {
    match subject {
        Subject::User(_) => {
            users::find(act.db, subject)?;
        }
        Subject::Team(team) => require_team(act.db, team)?,
        _ => groups::check_and_pin(act, subject)?,
    }
    resolve(act.db, subject)
}

pub(super) fn require_team(db: &Db<'_>, team: &Team) -> Result<()> {
    if !db.has_team(team)? {
        let why = format!("there is no team {team}; the operator can create it");
        return Err(Error::NotFound(why));
    }
    Ok(())
}

/// Turns an address or a handle that belongs to a user into that user. Other subjects stay as they
/// are.
pub fn resolve(db: &Db<'_>, subject: &Subject) -> Result<Subject> {
    Ok(match db.user_named(subject)? {
        Some(user) => Subject::User(user.id),
        None => subject.clone(),
    })
}

/// Returns a subject as it is shown. A user is shown by their address or handle.
pub fn label(db: &Db<'_>, subject: &Subject) -> Result<String> {
    Ok(match db.user_named(subject)? {
        Some(user) => user.label(),
        None => subject.to_string(),
    })
}

/// Returns a subject as it is shown where it may be typed or sent back.
pub fn typed_name(db: &Db<'_>, subject: &Subject) -> Result<String> {
    Ok(match db.user_named(subject)? {
        Some(user) => user.typed_name(),
        None => subject.to_string(),
    })
}
