use super::{Error, Result};
use crate::access::{self, Admission, Caller, Flags, Role};
use crate::clock::Time;
use crate::identity::wiki_token::Minted;
use crate::names::DisplayName;
use crate::store::{Db, Token, User, Wiki};

pub struct NewToken {
    pub name: Option<DisplayName>,
    pub role: Role,
    pub expires_at: Option<Time>,
}

/// `minted` is made beforehand, so that bcrypt does not run inside the transaction.
pub fn create(
    db: &Db<'_>,
    admission: &Admission,
    wiki: &Wiki,
    user: &User,
    new: NewToken,
    minted: &Minted,
    now: Time,
) -> Result<Token> {
    if new.role == Role::Owner {
        return Err(Error::Refused("a token cannot be an owner; use viewer or editor".into()));
    }
    let held = access::decide(&wiki.policy, Caller::Person(&user.subjects));
    if !user.may_hold_tokens(admission) || !held.contains(Flags::READ) {
        return Err(Error::Refused(format!(
            "{} cannot read {}, so a token of theirs could not either; give them access first",
            user.label(),
            wiki.slug
        )));
    }
    if admission.admits(&user.standing) {
        db.set_admitted(user.id)?;
    }
    let token = Token {
        id: minted.id.clone(),
        wiki: wiki.id,
        user: user.id,
        name: new.name,
        role: new.role,
        bcrypt_hash: minted.bcrypt_hash.clone(),
        screen: minted.screen,
        created_at: now,
        expires_at: new.expires_at,
        last_used_at: None,
    };
    db.insert_token(&token)?;
    Ok(token)
}

/// With a `wiki`, the token must be one of that wiki's.
pub fn revoke(db: &Db<'_>, wiki: Option<&Wiki>, id: &str) -> Result<Token> {
    let token = db.token(id)?.filter(|token| wiki.is_none_or(|wiki| wiki.id == token.wiki));
    let token =
        token.ok_or_else(|| Error::NotFound("there is no such token; check its id".into()))?;
    db.delete_token(id)?;
    Ok(token)
}
