//! The operations on users, wikis, grants and tokens. The command line, the dashboard and the
//! management API all call these, so each rule and each limit exists once.
//!
//! The caller judges whether the actor may use an operation at all.

pub mod admission;
pub mod claims;
pub mod domains;
pub mod drafts;
mod error;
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
mod subjects;
pub mod teams;
pub mod tokens;
pub mod transfer;
pub mod users;
pub mod wiki_changes;
pub mod wiki_lock;
pub mod wikis;

pub use error::{Error, Result};

use crate::access::{self, Flags};
use crate::base::clock::Time;
use crate::config::Config;
use crate::repository::WikiFolders;
use crate::store::{self, Db, Event, User, Wiki};

/// One database transaction, and the actor on whose behalf it runs.
pub struct ActorContext<'a> {
    pub db: &'a Db<'a>,
    pub config: &'a Config,
    /// The user who acts. It is `None` for the command line and the server's own housekeeping.
    pub actor: Option<&'a User>,
    /// The token that the actor uses. With no actor, it names the part of the server that acts.
    pub through: Option<&'a str>,
    pub now: Time,
}

impl<'a> ActorContext<'a> {
    pub fn new(db: &'a Db<'a>, config: &'a Config, actor: Option<&'a User>) -> Self {
        Self { db, config, actor, through: None, now: Time::now() }
    }

    /// Returns a context whose audit entries say that they came through `name`.
    pub fn by(&self, name: &'a str) -> Self {
        Self { through: Some(name), ..*self }
    }

    pub fn acting_as(&self, user: &'a User) -> Self {
        Self { actor: Some(user), ..*self }
    }

    pub fn folders(&self) -> WikiFolders<'a> {
        WikiFolders::of(&self.config.data_dir)
    }

    /// Whether the actor is an operator. A context with no actor counts as one.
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
        let as_operator = self.is_operator() && !self.actor.is_some_and(owns);
        self.note(Some(wiki), as_operator, action, detail)
    }

    /// Adds an entry to the audit log. `as_operator` marks it as a use of the operator's powers.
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
            actor: self.actor_label(),
            as_operator,
            wiki: wiki.map(|wiki| wiki.slug.clone()),
            action: action.into(),
            detail: detail.into(),
        };
        self.db.insert_event(wiki.map(|wiki| wiki.id), &event)
    }

    fn actor_label(&self) -> String {
        match (self.actor, self.through) {
            (Some(user), Some(token)) => format!("{}, by {token}", user.label()),
            (Some(user), None) => user.label(),
            (None, name) => name.unwrap_or("Command line").into(),
        }
    }
}
