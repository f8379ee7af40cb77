//! The operations on users, wikis, grants and tokens. The command line, the dashboard and the
//! management API all call these, so each rule and each limit exists once.
//!
//! Whether the actor may do it at all is the caller's to judge.

pub mod admission;
pub mod claims;
pub mod domains;
pub mod drafts;
pub mod explain;
pub mod grants;
pub mod groups;
pub mod held;
pub mod holders;
pub mod invitations;
pub mod links;
pub mod mail;
pub mod management_tokens;
pub mod passkeys;
pub mod proposals;
pub mod protection;
pub mod provisioning;
mod removals;
pub mod root_wiki;
pub mod seats;
pub mod shares;
pub mod sign_in;
mod slugs;
pub mod standings;
pub mod teams;
pub mod tokens;
pub mod transfer;
pub mod users;
pub mod wikis;

use crate::access::plans::QuotaExceeded;
use crate::access::{self, Flags};
use crate::base::clock::Time;
use crate::base::names::Invalid;
use crate::config::Config;
use crate::store::{self, Db, Event, User, Wiki};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    NotFound(String),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// It cannot be done as things stand.
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    OverLimit(#[from] QuotaExceeded),
    #[error("the wiki kept changing meanwhile, so nothing was done; try again")]
    Overtaken,
    #[error("this account may not sign in here")]
    NotAdmitted,
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Failed(#[from] anyhow::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

/// One transaction, and who it is for.
pub struct ActorContext<'a> {
    pub db: &'a Db<'a>,
    pub config: &'a Config,
    /// `None` for the command line, and for the server's own housekeeping.
    pub actor: Option<&'a User>,
    /// The token that the actor uses; or, with no actor, what is acting.
    pub through: Option<&'a str>,
    pub now: Time,
}

impl<'a> ActorContext<'a> {
    pub fn new(db: &'a Db<'a>, config: &'a Config, actor: Option<&'a User>) -> Self {
        Self { db, config, actor, through: None, now: Time::now() }
    }

    pub fn by(&self, name: &'a str) -> Self {
        Self { through: Some(name), ..*self }
    }

    pub fn acting_as(&self, user: &'a User) -> Self {
        Self { actor: Some(user), ..*self }
    }

    pub fn is_operator(&self) -> bool {
        self.actor.is_none_or(|user| user.status.is_operator())
    }

    /// Notes a change to a wiki in the audit log. `wiki` is as it was before, so an operator who
    /// makes themselves an owner is still marked as an operator.
    pub fn record(
        &self,
        wiki: &Wiki,
        action: &str,
        detail: impl Into<String>,
    ) -> store::Result<()> {
        let owns = |user: &User| access::decide(&wiki.policy, user.caller()).contains(Flags::ADMIN);
        self.note(Some(wiki), self.is_operator() && !self.actor.is_some_and(owns), action, detail)
    }

    pub fn note(
        &self,
        wiki: Option<&Wiki>,
        as_operator: bool,
        action: &str,
        detail: impl Into<String>,
    ) -> store::Result<()> {
        let event = Event {
            id: 0,
            at: self.now,
            actor: match (self.actor, self.through) {
                (Some(user), Some(token)) => format!("{}, by {token}", user.label()),
                (Some(user), None) => user.label(),
                (None, name) => name.unwrap_or("Command line").into(),
            },
            as_operator,
            wiki: wiki.map(|wiki| wiki.slug.clone()),
            action: action.into(),
            detail: detail.into(),
        };
        self.db.insert_event(wiki.map(|wiki| wiki.id), &event)
    }
}
