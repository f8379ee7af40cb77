//! Makes and revokes wiki tokens, with which a program acts for a user in one wiki.

use std::ops::RangeInclusive;

use super::{ActorContext, Error, Result, holders, protection};
use crate::access::{self, Flags, Role, Subtree};
use crate::base::clock::{Time, days};
use crate::base::names::{DisplayName, Invalid};
use crate::base::wiki_token::MintedToken;
use crate::store::{Token, User, Wiki};

/// Collaborators' tokens are counted apart, so that they cannot use up the owners'.
const MAX_TOKENS_PER_WIKI: usize = 1000;
const MAX_TOKENS_PER_COLLABORATOR: usize = 20;

/// The lifetimes that a token can be given, in days.
pub const LIFETIME_DAYS: RangeInclusive<u64> = 1..=36_500;

pub struct NewToken {
    pub name: Option<DisplayName>,
    pub role: Role,
    pub folder: Option<Subtree>,
    pub expires_at: Option<Time>,
}

/// Returns when a token that is made at `now` expires. With no lifetime, it never does.
pub fn expiry(now: Time, lifetime_days: Option<u64>) -> Result<Option<Time>> {
    let Some(count) = lifetime_days else { return Ok(None) };
    if !LIFETIME_DAYS.contains(&count) {
        return Err(Invalid("a token can expire in 1 to 36,500 days".into()).into());
    }
    Ok(Some(now + days(count)))
}

/// Stores a new token for `user`. `minted` is made beforehand, so that bcrypt does not run inside
/// the transaction.
pub fn create(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    user: &User,
    new: NewToken,
    minted: &MintedToken,
) -> Result<Token> {
    let db = act.db;
    let rights = access::decide(&wiki.policy, user.caller());
    let is_owner = rights.contains(Flags::ADMIN);
    let by_collaborator = !is_owner && !act.is_operator();
    let existing = db.tokens(wiki.id)?;
    if by_collaborator {
        check_collaborator_may_make(wiki, rights, new.role)?;
        check_room_for_collaborator(&existing, user)?;
    } else {
        check_room_for_owner(&existing)?;
    }
    if new.folder.is_some() {
        protection::require_own_pages(wiki)?;
    }
    if new.role == Role::Owner {
        let why = "a token cannot be an owner; use viewer, contributor or editor";
        return Err(Invalid(why.into()).into());
    }
    if !holders::may_hold_tokens(user) || !rights.contains(Flags::READ) {
        return Err(Error::Refused(format!(
            "{} cannot read {}, so a token of theirs could not either; give them access first",
            user.label(),
            wiki.slug
        )));
    }
    if user.status.is_admitted() {
        db.set_admitted(user.id)?;
    }
    let token = Token {
        id: minted.id.clone(),
        wiki: wiki.id,
        user: user.id,
        name: new.name,
        role: new.role,
        folder: new.folder,
        bcrypt_hash: minted.bcrypt_hash.clone(),
        hash_prefix: minted.hash_prefix,
        by_collaborator,
        by_operator: !is_owner && act.is_operator(),
        created_at: act.now,
        expires_at: new.expires_at,
        last_used_at: None,
        is_held: false,
    };
    db.insert_token(&token)?;
    let scope = match &token.folder {
        Some(folder) => format!(", only in {folder}"),
        None => String::new(),
    };
    let detail =
        format!("Made the {} token {} for {}{scope}", token.role, label(&token), user.label());
    act.audit_wiki_change(wiki, "token.create", detail)?;
    Ok(token)
}

fn check_collaborator_may_make(wiki: &Wiki, rights: Flags, role: Role) -> Result<()> {
    if !wiki.collaborator_tokens {
        return Err(Error::Refused("only the owners of this wiki can make tokens for it".into()));
    }
    if role != Role::Viewer && !rights.intersects(Flags::WRITE | Flags::PROPOSE) {
        return Err(Error::Refused("you can only read this wiki; make a viewer token".into()));
    }
    Ok(())
}

fn check_room_for_collaborator(existing: &[Token], user: &User) -> Result<()> {
    let theirs = existing.iter().filter(|token| token.by_collaborator && token.user == user.id);
    if theirs.count() >= MAX_TOKENS_PER_COLLABORATOR {
        return Err(Error::Conflict(format!(
            "you may have {MAX_TOKENS_PER_COLLABORATOR} tokens in a wiki; revoke one"
        )));
    }
    Ok(())
}

fn check_room_for_owner(existing: &[Token]) -> Result<()> {
    if existing.iter().filter(|token| !token.by_collaborator).count() >= MAX_TOKENS_PER_WIKI {
        return Err(Error::Conflict(format!(
            "a wiki may have {MAX_TOKENS_PER_WIKI} tokens; revoke one"
        )));
    }
    Ok(())
}

/// Deletes a token, and returns it. With a `wiki`, the token must be one of that wiki's.
pub fn revoke(act: &ActorContext<'_>, wiki: Option<&Wiki>, id: &str) -> Result<Token> {
    let missing = || Error::NotFound("there is no such token; check its id".into());
    let token = act.db.token(id)?.ok_or_else(missing)?;
    if wiki.is_some_and(|wiki| wiki.id != token.wiki) {
        return Err(missing());
    }
    act.db.delete_token(id)?;
    if let Some(wiki) = act.db.wiki_with_id(token.wiki)? {
        act.audit_wiki_change(
            &wiki,
            "token.revoke",
            format!("Revoked the token {}", label(&token)),
        )?;
    }
    Ok(token)
}

fn label(token: &Token) -> String {
    match &token.name {
        Some(name) => format!("{name} ({})", token.id),
        None => token.id.clone(),
    }
}
