//! Ordinary rows for tests to start from.

use std::time::Duration;

use anyhow::Result;
use git2::Oid;

use crate::access::{Grant, Levels, Role, Scope};
use crate::base::clock::Time;
use crate::base::names::{SessionId, UserId, WikiId};
use crate::base::secret::Digest;
use crate::store::{
    Consent, Db, NewSession, Proposal, ProposalStatus, ProposedFile, Token, WikiSettings,
};

/// The time at which the samples are made.
pub const NOW: Time = Time(1_800_000_000);
pub const SECOND: Duration = Duration::from_secs(1);

/// Adds the user whose address is `{name}@example.com`.
pub fn add_user(db: &Db<'_>, name: &str) -> Result<UserId> {
    Ok(db.insert_user(Some(&format!("{name}@example.com").parse()?), NOW)?)
}

pub fn add_wiki(db: &Db<'_>, slug: &str) -> Result<WikiId> {
    let settings = WikiSettings { name: slug.parse()?, upstream: None, levels: Levels::default() };
    Ok(db.insert_wiki(&slug.parse()?, &settings, NOW)?)
}

/// Adds a session whose cookie on the platform's host has the secret `cookie`.
pub fn add_session(db: &Db<'_>, user: UserId, cookie: &str) -> Result<SessionId> {
    let id =
        db.insert_session(&NewSession { user, provider: "idp", user_agent: "browser" }, NOW)?;
    db.add_cookie(id, None, Digest::of(cookie))?;
    Ok(id)
}

pub fn approved(role: Role) -> Grant {
    Grant { flags: role.flags(), approved: true }
}

pub fn token(id: &str, wiki: WikiId, user: UserId) -> Token {
    Token {
        id: id.into(),
        wiki,
        user,
        name: None,
        role: Role::Editor,
        folder: None,
        bcrypt_hash: "hash".into(),
        hash_prefix: 0,
        by_collaborator: false,
        by_operator: false,
        created_at: NOW,
        expires_at: None,
        last_used_at: None,
        is_held: false,
    }
}

/// Adds a consent for the wikis in `picked`. Its code is `code of {id}`, and its refresh tokens'
/// family is `family of {id}`.
pub fn add_consent(db: &Db<'_>, id: &str, user: UserId, picked: &[WikiId]) -> Result<()> {
    let consent = Consent {
        id: id.into(),
        user,
        wiki: None,
        picked: picked.to_vec(),
        provider: "idp".into(),
        client_id: "client".into(),
        client_name: "Client".parse()?,
        scope: Scope::Read,
        folder: None,
        audience: "https://example.com/app/mcp".into(),
        created_at: NOW,
        last_used_at: NOW,
        is_held: false,
    };
    let code = Digest::of(format!("code of {id}"));
    let family = Digest::of(format!("family of {id}"));
    Ok(db.insert_consent(&consent, code, family)?)
}

/// Returns an open proposal to add these files, each with its path as its content.
pub fn proposal(user: UserId, paths: &[&str]) -> Proposal {
    let new_file = |path: &&str| ProposedFile {
        path: (*path).into(),
        old: None,
        new: Some(object_id('a').to_string()),
        content: Some(path.as_bytes().to_vec()),
    };
    Proposal {
        id: 0,
        user,
        author: "Ann".into(),
        email: "ann@example.com".into(),
        via: None,
        message: "A change".into(),
        renames: Vec::new(),
        status: ProposalStatus::Open,
        reviewer: None,
        reason: None,
        created_at: NOW,
        files: paths.iter().map(new_file).collect(),
    }
}

/// Returns the git id that is one hexadecimal digit 40 times.
pub fn object_id(digit: char) -> Oid {
    digit.to_string().repeat(40).parse().unwrap()
}
