//! Users, and the provider identities that hang off them.

use std::collections::{HashMap, HashSet};

use super::sql::{Row, params};
use super::{Db, Identity, Result, tokens};
use crate::access::{Admission, Group, Standing, Subject, Team};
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

    /// `groups` are those from SCIM.
    fn work_out_names(&mut self, mut groups: Vec<Group>, teams: Vec<Team>, pinned: Vec<Handle>) {
        let mut emails: Vec<Email> = self.emails().cloned().collect();
        emails.sort();
        emails.dedup();
        // One that no identity has was given by the operator.
        let shows_domain = |email: &&Email| {
            let mut holders = self
                .identities
                .iter()
                .filter(|one| one.emails().any(|own| own == *email))
                .peekable();
            holders.peek().is_none() || holders.any(|one| one.proves_domain)
        };
        groups.extend(self.identities.iter().flat_map(|identity| identity.groups.clone()));
        groups.sort();
        groups.dedup();
        // Emails and handles are absent: an invitation becomes a grant to a user, or gives nothing.
        // The user comes first, which `Caller::without_shared_grants` counts on.
        self.subjects = [Subject::User(self.id), Subject::Everyone]
            .into_iter()
            .chain(emails.iter().filter(shows_domain).map(|email| Subject::Domain(email.domain())))
            .chain(groups.into_iter().map(Subject::Group))
            .chain(teams.into_iter().map(Subject::Team))
            .collect();
        self.standing.names = (self.subjects.iter().cloned())
            .chain(emails.into_iter().map(Subject::Email))
            .chain(pinned.into_iter().map(Subject::Handle))
            .chain(self.identities.iter().filter_map(Identity::did).map(Subject::Did))
            .collect();
    }
}

/// The first and the last id of some users.
pub(super) type Span = [UserId; 2];

pub(super) struct ByUser<T>(HashMap<UserId, Vec<T>>);

impl<T> ByUser<T> {
    fn take(&mut self, user: UserId) -> Vec<T> {
        self.0.remove(&user).unwrap_or_default()
    }
}

impl<T> FromIterator<(UserId, T)> for ByUser<T> {
    fn from_iter<I: IntoIterator<Item = (UserId, T)>>(rows: I) -> Self {
        let mut all: HashMap<_, Vec<T>> = HashMap::new();
        rows.into_iter().for_each(|(user, row)| all.entry(user).or_default().push(row));
        Self(all)
    }
}

impl Db<'_> {
    pub fn user(&self, id: UserId) -> Result<Option<User>> {
        Ok(self.users_in([id, id])?.pop())
    }

    pub fn users(&self) -> Result<Vec<User>> {
        self.users_in([UserId(0), UserId(i64::MAX)])
    }

    /// The next thousand.
    pub fn users_after(&self, id: UserId) -> Result<Vec<User>> {
        let sql = "SELECT max(id) FROM (SELECT id FROM users WHERE id > ? ORDER BY id LIMIT 1000) AS next";
        let last = self.0.one(sql, [id], |row| row.get(0))?.flatten();
        last.map_or(Ok(Vec::new()), |last| self.users_in([UserId(id.0 + 1), last]))
    }

    /// It takes as many queries for a thousand as for one.
    fn users_in(&self, span: Span) -> Result<Vec<User>> {
        let sql = "SELECT *, EXISTS (SELECT 1 FROM grants JOIN wikis ON wikis.id = wiki_id
                       WHERE subject = 'user:' || users.id AND approved AND deleted_at IS NULL) AS is_invited
                   FROM users WHERE id BETWEEN ? AND ? ORDER BY id";
        let mut users: Vec<User> = self.0.all(sql, span, read_user)?;
        let (mut identities, mut groups, mut teams) =
            (self.identities_of(span)?, self.scim_groups_of(span)?, self.teams_of(span)?);
        let has_a_did = identities.0.values().flatten().any(|one| one.did().is_some());
        let mut pins =
            if has_a_did { self.handles_pinned_to(span)? } else { ByUser(HashMap::new()) };
        for user in &mut users {
            user.identities = identities.take(user.id);
            let groups = groups.take(user.id).concat();
            user.work_out_names(groups, teams.take(user.id), pins.take(user.id));
        }
        Ok(users)
    }

    /// Those of `users`, which are in order, who have something that shutting them out would end.
    pub fn holders_of_credentials(&self, users: &[User]) -> Result<HashSet<UserId>> {
        let Some((first, last)) = users.first().zip(users.last()) else {
            return Ok(HashSet::new());
        };
        let has = |table| format!("EXISTS (SELECT 1 FROM {table} WHERE user_id = users.id)");
        let [sign_ins, tokens] = [&["sessions", "consents"][..], &tokens::TABLES]
            .map(|tables| tables.iter().map(has).collect::<Vec<_>>().join(" OR "));
        let sql = format!(
            "SELECT id FROM users WHERE id BETWEEN ? AND ? AND ({sign_ins} OR (admitted AND ({tokens})))"
        );
        let mut holders: HashSet<_> = self.0.all(&sql, [first.id, last.id], |row| row.get(0))?;
        let mailed: HashSet<Email> = self.0.all("SELECT email FROM links", [], |row| row.get(0))?;
        let has_a_link = |user: &&User| user.emails().any(|email| mailed.contains(email));
        holders.extend(users.iter().filter(has_a_link).map(|user| user.id));
        Ok(holders)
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
        let sql = &format!("SELECT id FROM users WHERE {test} ORDER BY id LIMIT ? OFFSET ?");
        let ids: Vec<UserId> = self.0.all(sql, params![text, limit, offset], |row| row.get(0))?;
        ids.into_iter().filter_map(|id| self.user(id).transpose()).collect()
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
            is_invited: row.get("is_invited")?,
            is_invited_by_operator: row.get("invited_by_operator")?,
            ..Standing::default()
        },
        disabled_by_scim: row.get("disabled_by_scim")?,
        as_headers: std::sync::OnceLock::new(),
        was_admitted: row.get("admitted")?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::{Grant, Levels, Role};
    use crate::store::{Store, WikiSettings};

    #[test]
    fn users_who_are_read_together_each_get_their_own_names() {
        let (_folder, store) = Store::temporary();
        let check = |db: &Db<'_>| -> anyhow::Result<()> {
            let (name, levels, now) = ("A".parse()?, Levels::default(), Time(0));
            let settings = WikiSettings { name, upstream: None, levels };
            let wiki = db.insert_wiki(&"notes".parse()?, &settings, now)?;
            let mut expected = Vec::new();
            for letter in ['a', 'b', 'c'] {
                let id = db.insert_user(None, now)?;
                let did = format!("did:plc:{}", letter.to_string().repeat(24));
                let team: Team = format!("team-{letter}").parse()?;
                let handle: Handle = format!("{letter}.example.com").parse()?;
                db.insert_team(&team, now)?;
                db.pin_handle(&handle, &did)?;
                let mut names = vec![Subject::User(id), Subject::Everyone];
                // The second has the same subject at another provider, and nothing else.
                let provider = if letter == 'b' { "other" } else { Identity::ATPROTO };
                db.put_identity(id, &Identity::new(provider.into(), &did), now)?;
                if letter != 'b' {
                    let grant = Grant { flags: Role::Viewer.flags(), approved: true };
                    db.put_grant(wiki, &Subject::User(id), grant, now)?;
                    db.insert_team_member(&team, id)?;
                    names.extend([Subject::Team(team), Subject::Handle(handle)]);
                    names.push(Subject::Did(did.parse()?));
                }
                expected.push((names, letter != 'b'));
            }
            let standing = |user: User| (user.standing.names, user.standing.is_invited);
            assert_eq!(db.users()?.into_iter().map(standing).collect::<Vec<_>>(), expected);
            assert_eq!(db.user(UserId(2))?.map(standing).as_ref(), expected.get(1));
            Ok(())
        };
        store.write_blocking(check).unwrap();
    }
}
