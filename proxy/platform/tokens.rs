use super::{ActorContext, Error, Result, holders};
use crate::access::{self, Area, Flags, Role};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Invalid};
use crate::base::wiki_token::Minted;
use crate::store::{Token, User, Wiki};

/// Collaborators' tokens are counted apart, so that they cannot use up the owners'.
const PER_WIKI: usize = 1000;
const PER_COLLABORATOR: usize = 20;

pub struct NewToken {
    pub name: Option<DisplayName>,
    pub role: Role,
    pub folder: Option<Area>,
    pub expires_at: Option<Time>,
}

/// `minted` is made beforehand, so that bcrypt does not run inside the transaction.
pub fn create(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    user: &User,
    new: NewToken,
    minted: &Minted,
) -> Result<Token> {
    let db = act.db;
    let held = access::decide(&wiki.policy, user.caller());
    let by_collaborator = !held.contains(Flags::ADMIN) && !act.is_operator();
    let mut others = db.tokens(wiki.id)?;
    others.retain(|token| {
        token.by_collaborator == by_collaborator && (!by_collaborator || token.user == user.id)
    });
    match others.len() {
        _ if by_collaborator && !wiki.collaborator_tokens => {
            return Err(Error::Refused(
                "only the owners of this wiki can make tokens for it".into(),
            ));
        }
        _ if by_collaborator
            && new.role != Role::Viewer
            && !held.intersects(Flags::WRITE | Flags::PROPOSE) =>
        {
            return Err(Error::Refused("you can only read this wiki; make a viewer token".into()));
        }
        PER_COLLABORATOR.. if by_collaborator => {
            return Err(Error::Conflict(format!(
                "you may have {PER_COLLABORATOR} tokens in a wiki; revoke one"
            )));
        }
        PER_WIKI.. => {
            return Err(Error::Conflict(format!("a wiki may have {PER_WIKI} tokens; revoke one")));
        }
        _ => {}
    }
    if new.folder.is_some() {
        super::protection::require_own_pages(wiki)?;
    }
    if new.role == Role::Owner {
        return Err(Invalid(
            "a token cannot be an owner; use viewer, contributor or editor".into(),
        )
        .into());
    }
    if !holders::may_hold_tokens(user) || !held.contains(Flags::READ) {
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
        screen: minted.screen,
        by_collaborator,
        by_operator: !held.contains(Flags::ADMIN) && act.is_operator(),
        created_at: act.now,
        expires_at: new.expires_at,
        last_used_at: None,
        is_held: false,
    };
    db.insert_token(&token)?;
    let only =
        token.folder.as_ref().map(|folder| format!(", only in {folder}")).unwrap_or_default();
    let detail =
        format!("Made the {} token {} for {}{only}", token.role, label(&token), user.label());
    act.record(wiki, "token.create", detail)?;
    Ok(token)
}

/// With a `wiki`, the token must be one of that wiki's.
pub fn revoke(act: &ActorContext<'_>, wiki: Option<&Wiki>, id: &str) -> Result<Token> {
    let token = act.db.token(id)?.filter(|token| wiki.is_none_or(|wiki| wiki.id == token.wiki));
    let token =
        token.ok_or_else(|| Error::NotFound("there is no such token; check its id".into()))?;
    act.db.delete_token(id)?;
    if let Some(wiki) = act.db.wiki_with_id(token.wiki)? {
        act.record(&wiki, "token.revoke", format!("Revoked the token {}", label(&token)))?;
    }
    Ok(token)
}

fn label(token: &Token) -> String {
    token.name.as_ref().map_or(token.id.clone(), |name| format!("{name} ({})", token.id))
}
