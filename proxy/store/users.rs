//! Users, and the provider identities that hang off them.

use rusqlite::{Row, params};

use super::columns::Json;
use super::{Db, Result};
use crate::access::{Group, Subject};
use crate::clock::Time;
use crate::names::{DisplayName, Email, Handle, UserId};

#[derive(Clone, Debug)]
pub struct User {
    pub id: UserId,
    pub email: Option<Email>,
    /// As given by the operator or a provider. `name()` always has one.
    pub given_name: Option<DisplayName>,
    pub plan: Option<String>,
    pub disabled: bool,
    pub created_at: Time,
    pub identities: Vec<Identity>,
    /// Every subject of a grant that this user matches.
    pub subjects: Vec<Subject>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Identity {
    pub provider: String,
    pub subject: String,
    pub handle: Option<Handle>,
    pub groups: Vec<Group>,
}

impl User {
    pub fn handle(&self) -> Option<&Handle> {
        self.identities.iter().find_map(|identity| identity.handle.as_ref())
    }

    pub fn name(&self) -> DisplayName {
        let fallback = || {
            let local_part = self.email.as_ref().map(Email::local_part);
            DisplayName::clean(local_part.or(self.handle().map(Handle::as_str))?)
        };
        self.given_name.clone().or_else(fallback).unwrap_or_else(DisplayName::unnamed)
    }

    /// The address on commits. Otterwiki keys drafts by it, so no two users share one.
    pub fn address(&self) -> String {
        match &self.email {
            Some(email) => email.to_string(),
            None => format!("user-{}@users.ottergate.invalid", self.id),
        }
    }

    /// How an operator or owner names this user.
    pub fn label(&self) -> String {
        match (&self.email, self.handle()) {
            (Some(email), _) => email.to_string(),
            (None, Some(handle)) => format!("@{handle}"),
            (None, None) => Subject::User(self.id).to_string(),
        }
    }
}

impl Db<'_> {
    pub fn user(&self, id: UserId) -> Result<Option<User>> {
        let user = self.one("SELECT * FROM users WHERE id = ?", [id], read_user)?;
        user.map(|user| self.with_identities(user)).transpose()
    }

    pub fn users(&self) -> Result<Vec<User>> {
        let users: Vec<User> = self.all("SELECT * FROM users ORDER BY id", [], read_user)?;
        users.into_iter().map(|user| self.with_identities(user)).collect()
    }

    /// The user whom `subject` names, if it names one person who has an account.
    pub fn user_named(&self, subject: &Subject) -> Result<Option<User>> {
        let id = |row: &Row<'_>| row.get(0);
        let found = match subject {
            Subject::User(id) => Some(*id),
            Subject::Email(email) => {
                self.one("SELECT id FROM users WHERE email = ?", [email], id)?
            }
            Subject::Handle(handle) => {
                self.one("SELECT user_id FROM identities WHERE handle = ?", [handle], id)?
            }
            Subject::Group(_) | Subject::Domain(_) | Subject::Everyone => None,
        };
        found.map_or(Ok(None), |id| self.user(id))
    }

    pub fn user_with_identity(&self, provider: &str, subject: &str) -> Result<Option<User>> {
        let sql = "SELECT user_id FROM identities WHERE provider = ? AND subject = ?";
        self.one(sql, [provider, subject], |row| row.get(0))?.map_or(Ok(None), |id| self.user(id))
    }

    pub fn insert_user(&self, email: Option<&Email>, now: Time) -> Result<UserId> {
        let sql = "INSERT INTO users (email, created_at) VALUES (?, ?)";
        self.insert(sql, params![email, now]).map(UserId)
    }

    pub fn set_user_name(&self, id: UserId, name: &DisplayName) -> Result<()> {
        let sql = "UPDATE users SET name = ?2 WHERE id = ?1 AND name IS NOT ?2";
        self.run(sql, params![id, name]).map(drop)
    }

    pub fn set_user_plan(&self, id: UserId, plan: &str) -> Result<()> {
        self.run("UPDATE users SET plan = ?2 WHERE id = ?1", params![id, plan]).map(drop)
    }

    pub fn set_user_disabled(&self, id: UserId, disabled: bool) -> Result<()> {
        self.run("UPDATE users SET disabled = ?2 WHERE id = ?1", params![id, disabled]).map(drop)
    }

    /// Adds an identity, or refreshes its handle and groups.
    pub fn put_identity(&self, user: UserId, identity: &Identity, now: Time) -> Result<()> {
        let Identity { provider, subject, handle, groups } = identity;
        let sql = "INSERT INTO identities (provider, subject, user_id, handle, groups, created_at)
                   VALUES (?1, ?2, ?3, ?4, ?5, ?6)
                   ON CONFLICT DO UPDATE SET handle = ?4, groups = ?5
                   WHERE handle IS NOT ?4 OR groups IS NOT ?5";
        self.run(sql, params![provider, subject, user, handle, Json(groups), now]).map(drop)
    }

    fn with_identities(&self, mut user: User) -> Result<User> {
        let sql = "SELECT * FROM identities WHERE user_id = ? ORDER BY created_at, provider";
        user.identities = self.all(sql, [user.id], |row| {
            let Json::<Vec<String>>(groups) = row.get("groups")?;
            Ok(Identity {
                provider: row.get("provider")?,
                subject: row.get("subject")?,
                handle: row.get("handle")?,
                groups: groups.iter().filter_map(|group| group.parse().ok()).collect(),
            })
        })?;
        // Emails and handles are absent: an invitation becomes a grant to a user, or gives nothing.
        let groups = user.identities.iter().flat_map(|identity| identity.groups.iter().cloned());
        user.subjects = [Subject::User(user.id), Subject::Everyone]
            .into_iter()
            .chain(user.email.iter().map(|email| Subject::Domain(email.domain())))
            .chain(groups.map(Subject::Group))
            .collect();
        Ok(user)
    }
}

fn read_user(row: &Row<'_>) -> rusqlite::Result<User> {
    Ok(User {
        id: row.get("id")?,
        email: row.get("email")?,
        given_name: row.get("name")?,
        plan: row.get("plan")?,
        disabled: row.get("disabled")?,
        created_at: row.get("created_at")?,
        identities: Vec::new(),
        subjects: Vec::new(),
    })
}
