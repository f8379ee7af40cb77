//! Credentials that a restore has brought back. Each may have been revoked after the backup was
//! taken, so it is refused until its owner, or the operator, says that it is still wanted.

use schemars::JsonSchema;
use serde::Serialize;

use super::{ActingAs, ActorContext, Error, Result, subjects};
use crate::access::Subject;
use crate::base::names::{Slug, UserId};
use crate::store::{CredentialKind, Db, HeldCredential};

#[derive(Serialize, JsonSchema)]
pub struct Held {
    /// Its kind and its own id, such as `token:0123456789ab`.
    pub id: String,
    pub kind: CredentialKind,
    /// Null for a share link that was made on the command line.
    pub user: Option<String>,
    pub wiki: Option<Slug>,
    /// Its name, its page or its address.
    pub name: Option<String>,
}

fn id_of(held: &HeldCredential) -> String {
    format!("{}:{}", held.kind, held.id)
}

/// Lists the held credentials of `user`, or everyone's if there is no `user`.
pub fn list(db: &Db<'_>, user: Option<UserId>) -> Result<Vec<Held>> {
    db.held_credentials(user)?.into_iter().map(|held| describe(db, held)).collect()
}

fn describe(db: &Db<'_>, held: HeldCredential) -> Result<Held> {
    let user = match held.user {
        Some(id) => Some(subjects::label(db, &Subject::User(id))?),
        None => None,
    };
    Ok(Held { id: id_of(&held), kind: held.kind, user, wiki: held.wiki, name: held.name })
}

#[derive(Clone, Copy, PartialEq)]
pub enum Decision {
    Confirm,
    End,
}

/// Confirms or ends the held credentials with these `ids`. With a `user`, they must be that user's.
pub fn decide(
    act: &ActorContext<'_>,
    user: Option<UserId>,
    ids: &[String],
    decision: Decision,
) -> Result<()> {
    let credentials = act.db.held_credentials(user)?;
    for id in ids {
        let missing = || Error::NotFound(format!("no credential {id} is held; check its id"));
        let held = credentials.iter().find(|held| id_of(held) == *id).ok_or_else(missing)?;
        let (action, verb) = match decision {
            Decision::Confirm => {
                act.db.confirm_credential(held)?;
                ("credential.confirm", "Confirmed")
            }
            Decision::End => {
                act.db.delete_credential(held)?;
                ("credential.end", "Ended")
            }
        };
        let wiki = match &held.wiki {
            Some(slug) => act.db.wiki(slug)?,
            None => None,
        };
        let detail = format!("{verb} {id}, which a restore had brought back");
        act.audit(wiki.as_ref(), ActingAs::operator_if(act.actor.is_none()), action, detail)?;
    }
    Ok(())
}
