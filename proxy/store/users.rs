//! Users, and the provider identities that hang off them.

use super::sql::{Row, params};
use super::{Db, Identity, Result};
use crate::access::{Admission, Standing, Subject};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Email, Handle, UserId};

#[derive(Clone, Debug)]
pub struct User {
    pub id: UserId,
    pub email: Option<Email>,
    /// As given by the operator or a provider. `name()` always has one.
    pub given_name: Option<DisplayName>,
    pub plan: Option<String>,
    pub disabled: bool,
    pub disabled_by_scim: bool,
    pub was_admitted: bool,
    pub created_at: Time,
    pub identities: Vec<Identity>,
    /// Every subject of a grant that this user matches.
    pub subjects: Vec<Subject>,
    pub standing: Standing,
    /// The name and the address as Otterwiki is sent them, once they have been.
    pub as_headers: std::sync::OnceLock<[http::HeaderValue; 2]>,
}

impl User {
    /// Someone whom the operator added, and no list ever admitted, is a service account: they
    /// cannot sign in, but their tokens work.
    pub fn may_hold_tokens(&self, admission: &Admission) -> bool {
        !self.disabled && (!self.was_admitted || admission.admits(&self.standing))
    }

    pub fn own_identity(&self) -> Option<&Identity> {
        self.identities.iter().find(|identity| identity.provider == Identity::OURS)
    }

    pub fn emails(&self) -> impl Iterator<Item = &Email> {
        self.identities.iter().flat_map(Identity::emails).chain(&self.email)
    }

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

    /// The user behind an `address` that is not an email of theirs.
    pub fn id_in(address: &str) -> Option<UserId> {
        let id = address.strip_prefix("user-")?.strip_suffix("@users.ottergate.invalid")?;
        id.parse().ok().map(UserId)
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
        let user = self.0.one("SELECT * FROM users WHERE id = ?", [id], read_user)?;
        user.map(|user| self.with_identities(user)).transpose()
    }

    pub fn users(&self) -> Result<Vec<User>> {
        let users: Vec<User> = self.0.all("SELECT * FROM users ORDER BY id", [], read_user)?;
        users.into_iter().map(|user| self.with_identities(user)).collect()
    }

    /// The user whom `subject` names, if it names one person who has an account.
    pub fn user_named(&self, subject: &Subject) -> Result<Option<User>> {
        let id = |row: &Row<'_>| row.get(0);
        let found = match subject {
            Subject::User(id) => Some(*id),
            Subject::Email(email) => {
                let sql = &format!(
                    "SELECT id FROM users WHERE email = ?1
                           UNION ALL SELECT user_id FROM identities WHERE email = ?1
                           UNION ALL SELECT user_id FROM identities, {}
                           WHERE other_emails != '[]' AND value = ?1",
                    self.0.items_of("other_emails")
                );
                self.0.one(sql, [email], id)?
            }
            Subject::Handle(handle) => {
                self.0.one("SELECT user_id FROM identities WHERE handle = ?", [handle], id)?
            }
            Subject::Did(did) => return self.user_with_identity(Identity::ATPROTO, did.as_str()),
            Subject::Group(_) | Subject::Team(_) | Subject::Domain(_) | Subject::Everyone => None,
        };
        found.map_or(Ok(None), |id| self.user(id))
    }

    pub fn user_with_identity(&self, provider: &str, subject: &str) -> Result<Option<User>> {
        let sql = "SELECT user_id FROM identities WHERE provider = ? AND subject = ?";
        self.0.one(sql, [provider, subject], |row| row.get(0))?.map_or(Ok(None), |id| self.user(id))
    }

    pub fn insert_user(&self, email: Option<&Email>, now: Time) -> Result<UserId> {
        let sql = "INSERT INTO users (email, created_at) VALUES (?, ?)";
        self.0.insert(sql, params![email, now]).map(UserId)
    }

    pub fn set_user_name(&self, id: UserId, name: &DisplayName) -> Result<()> {
        let sql = "UPDATE users SET name = ?2 WHERE id = ?1 AND name IS DISTINCT FROM ?2";
        self.0.run(sql, params![id, name]).map(drop)
    }

    pub fn set_user_plan(&self, id: UserId, plan: Option<&str>) -> Result<()> {
        self.0.run("UPDATE users SET plan = ?2 WHERE id = ?1", params![id, plan]).map(drop)
    }

    /// Their identities, sessions, tokens, consents and grants go with them.
    pub fn delete_user(&self, id: UserId) -> Result<()> {
        self.0.run("DELETE FROM grants WHERE subject = ?", [Subject::User(id)])?;
        self.0.run("DELETE FROM users WHERE id = ?", [id]).map(drop)
    }

    /// Those whose name, address or handle has `text` in it.
    pub fn search_users(&self, text: &str, offset: u32, limit: u32) -> Result<Vec<User>> {
        let names = "lower(concat_ws(' ', email, name,
            (SELECT string_agg(handle, ',') FROM identities WHERE user_id = id)))";
        let (test, text) = (self.0.contains(names, "?"), text.to_ascii_lowercase());
        let sql = &format!("SELECT * FROM users WHERE {test} ORDER BY id LIMIT ? OFFSET ?");
        let users: Vec<User> = self.0.all(sql, params![text, limit, offset], read_user)?;
        users.into_iter().map(|user| self.with_identities(user)).collect()
    }

    pub fn set_user_disabled(&self, id: UserId, disabled: bool) -> Result<()> {
        let sql = "UPDATE users SET disabled = ?2, disabled_by_scim = FALSE WHERE id = ?1";
        self.0.run(sql, params![id, disabled]).map(drop)
    }

    pub fn set_disabled_by_scim(&self, id: UserId) -> Result<()> {
        self.0.run("UPDATE users SET disabled_by_scim = TRUE WHERE id = ?", [id]).map(drop)
    }

    pub fn set_invited_by_operator(&self, id: UserId) -> Result<()> {
        self.0.run("UPDATE users SET invited_by_operator = TRUE WHERE id = ?", [id]).map(drop)
    }

    pub fn set_user_email(&self, id: UserId, email: Option<&Email>) -> Result<()> {
        let sql = "UPDATE users SET email = ?2 WHERE id = ?1 AND email IS DISTINCT FROM ?2";
        self.0.run(sql, params![id, email]).map(drop)
    }

    pub fn set_admitted(&self, id: UserId) -> Result<()> {
        self.0.run("UPDATE users SET admitted = TRUE WHERE id = ? AND NOT admitted", [id]).map(drop)
    }

    fn with_identities(&self, mut user: User) -> Result<User> {
        user.identities = self.identities(user.id)?;
        let mut emails: Vec<Email> = user.emails().cloned().collect();
        emails.sort();
        emails.dedup();
        // One that no identity has was given by the operator.
        let shows_domain = |email: &&Email| {
            let mut holders = user
                .identities
                .iter()
                .filter(|one| one.emails().any(|own| own == *email))
                .peekable();
            holders.peek().is_none() || holders.any(|one| one.proves_domain)
        };
        let mut groups = self.scim_groups_of(user.id)?;
        groups.extend(user.identities.iter().flat_map(|identity| identity.groups.clone()));
        groups.sort();
        groups.dedup();
        // Emails and handles are absent: an invitation becomes a grant to a user, or gives nothing.
        // The user comes first, which `Caller::without_shared_grants` counts on.
        user.subjects = [Subject::User(user.id), Subject::Everyone]
            .into_iter()
            .chain(emails.iter().filter(shows_domain).map(|email| Subject::Domain(email.domain())))
            .chain(groups.into_iter().map(Subject::Group))
            .chain(self.teams_of(user.id)?.into_iter().map(Subject::Team))
            .collect();

        let mut names = user.subjects.clone();
        names.extend(emails.into_iter().map(Subject::Email));
        for did in user.identities.iter().filter_map(Identity::did) {
            names.extend(self.handles_pinned_to(&did)?.into_iter().map(Subject::Handle));
            names.push(Subject::Did(did));
        }
        user.standing.names = names;
        user.standing.is_invited = self.has_a_grant(&Subject::User(user.id))?;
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
        standing: Standing {
            is_invited_by_operator: row.get("invited_by_operator")?,
            ..Standing::default()
        },
        disabled_by_scim: row.get("disabled_by_scim")?,
        as_headers: std::sync::OnceLock::new(),
        was_admitted: row.get("admitted")?,
    })
}
