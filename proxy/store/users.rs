//! Users, and the provider identities that hang off them.

use std::sync::OnceLock;

use http::HeaderValue;

use super::sql::{Row, params};
use super::user_range::{ByUser, UserRange};
use super::{Db, Identity, Result};
use crate::access::groups::{Membership, SCIM};
use crate::access::{AdmissionStatus, Caller, Group, Person, SignIn, Subject};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Email, Handle, UserId};

#[derive(Clone, Debug)]
pub struct User {
    pub id: UserId,
    pub email: Option<Email>,
    /// The address on the copied invitation that they came in by. Nothing has proved it.
    pub claimed_email: Option<Email>,
    /// The name that they, the operator or a provider gave. `name()` has one even if nobody did.
    pub given_name: Option<DisplayName>,
    pub plan: Option<String>,
    pub disabled: bool,
    /// Whether it was SCIM that disabled them. It enables again only those whom it disabled.
    pub disabled_by_scim: bool,
    /// Whether the account has been signed in to. From then on, its address alone does not open it.
    pub has_signed_in: bool,
    /// Since when the config has not admitted them, if they still have credentials.
    pub unadmitted_since: Option<Time>,
    pub created_at: Time,
    pub identities: Vec<Identity>,
    /// The facts about them that admission goes by.
    pub person: Person,
    /// What the config that is in force makes of `person`.
    pub status: AdmissionStatus,
    /// The name and the address as Otterwiki is sent them. They are made at the first request.
    pub as_headers: OnceLock<[HeaderValue; 2]>,
}

impl User {
    /// Returns the user as a caller in person, with all their rights.
    pub fn caller(&self) -> Caller<'_> {
        Caller::Person(self.status.as_grantee())
    }

    /// Returns the identity that their passkeys and mailed links belong to.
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
        if let Some(name) = &self.given_name {
            return name.clone();
        }
        let address = self.email.as_ref().or(self.claimed_email.as_ref());
        let fallback = address.map(Email::local_part).or(self.handle().map(Handle::as_str));
        fallback.and_then(DisplayName::clean).unwrap_or_else(DisplayName::unnamed)
    }

    /// Returns the address for commits. Otterwiki keys drafts by it, so no two users share one.
    pub fn address(&self) -> String {
        match &self.email {
            Some(email) => email.to_string(),
            None => format!("user-{}@users.ottergate.invalid", self.id),
        }
    }

    /// Returns the id in an address that `address` made up for a user who has no email.
    pub fn id_in(address: &str) -> Option<UserId> {
        let id = address.strip_prefix("user-")?.strip_suffix("@users.ottergate.invalid")?;
        id.parse().ok().map(UserId)
    }

    /// Returns what an operator or an owner types to name this user.
    pub fn typed_name(&self) -> String {
        match (&self.email, self.handle()) {
            (Some(email), _) => email.to_string(),
            (None, Some(handle)) => format!("@{handle}"),
            (None, None) => Subject::User(self.id).to_string(),
        }
    }

    /// Returns how this user is shown to people.
    pub fn label(&self) -> String {
        match &self.claimed_email {
            Some(claimed) if self.handle().is_none() => format!("{claimed} (unconfirmed)"),
            _ => self.typed_name(),
        }
    }

    /// Gives the user their identities, and fills in what those say of the person.
    fn set_identities(&mut self, identities: Vec<Identity>) {
        self.identities = identities;
        let mut emails: Vec<Email> = self.emails().cloned().collect();
        emails.sort();
        emails.dedup();
        for email in emails {
            let domain = Subject::Domain(email.domain());
            if self.proves_domain_of(&email) && !self.person.proven_names.contains(&domain) {
                self.person.proven_names.push(domain);
            }
            self.person.proven_names.push(Subject::Email(email));
        }
        for identity in &self.identities {
            self.person.proven_names.extend(identity.did().map(Subject::Did));
            self.person
                .sign_ins
                .push(SignIn { authority: identity.provider.clone(), at: identity.proved_at });
            self.person.groups.extend(memberships(&identity.provider, &identity.groups));
        }
        let has_a_provider =
            self.identities.iter().any(|identity| identity.provider != Identity::OURS);
        self.person.is_unproven = self.claimed_email.is_some() && !has_a_provider;
    }

    /// Whether `email`, which is one of their addresses, shows that they belong to its domain.
    fn proves_domain_of(&self, email: &Email) -> bool {
        let has_the_address = |identity: &&Identity| identity.emails().any(|other| other == email);
        let mut holders = self.identities.iter().filter(has_the_address).peekable();
        // An address that no identity has was given by the operator, or confirmed by mail.
        holders.peek().is_none() || holders.any(|identity| identity.proves_domain)
    }
}

fn memberships(authority: &str, groups: &[Group]) -> impl Iterator<Item = Membership> {
    groups.iter().map(|group| Membership {
        authority: authority.to_owned(),
        group: group.clone(),
        pinned_to: None,
    })
}

impl Db<'_> {
    pub fn user(&self, id: UserId) -> Result<Option<User>> {
        Ok(self.users_in(UserRange { first: id, last: id })?.pop())
    }

    pub fn users(&self) -> Result<Vec<User>> {
        self.users_in(UserRange { first: UserId(0), last: UserId(i64::MAX) })
    }

    /// Returns the next thousand users by id.
    pub fn users_after(&self, id: UserId) -> Result<Vec<User>> {
        let sql = "SELECT max(id)
                   FROM (SELECT id FROM users WHERE id > ? ORDER BY id LIMIT 1000) AS next";
        let last = self.sql.one(sql, [id], |row| row.get(0))?.flatten();
        let Some(last) = last else { return Ok(Vec::new()) };
        self.users_in(UserRange { first: UserId(id.0 + 1), last })
    }

    /// Reads and judges users. It takes as many queries for a thousand as for one.
    fn users_in(&self, range: UserRange) -> Result<Vec<User>> {
        // Flag 8 makes an owner, whose grant still counts while a deleted wiki can be restored.
        let sql = "SELECT *,
                EXISTS (SELECT 1 FROM grants JOIN wikis ON wikis.id = wiki_id
                    WHERE subject = 'user:' || users.id AND approved
                        AND (deleted_at IS NULL OR flags & 8 != 0))
                OR EXISTS (SELECT 1 FROM team_members
                    JOIN grants ON subject = 'team:' || team JOIN wikis ON wikis.id = wiki_id
                    WHERE user_id = users.id AND approved AND deleted_at IS NULL) AS has_a_grant
            FROM users WHERE id BETWEEN ? AND ? ORDER BY id";
        let mut users: Vec<User> = self.sql.all(sql, range, |row| self.read_user(row))?;
        let mut identities = self.identities_of(range)?;
        let mut scim_groups = self.scim_groups_of(range)?;
        let mut teams = self.teams_of(range)?;
        let has_a_did = identities.rows().any(|identity| identity.did().is_some());
        let mut handles = if has_a_did { self.handles_pinned_to(range)? } else { ByUser::empty() };
        for user in &mut users {
            user.set_identities(identities.take(user.id));
            let person = &mut user.person;
            person.proven_names.extend(handles.take(user.id).into_iter().map(Subject::Handle));
            person.groups.extend(memberships(SCIM, &scim_groups.take(user.id).concat()));
            person.teams = teams.take(user.id);
        }
        self.mark_pinned_groups(&mut users)?;
        for user in &mut users {
            user.status = self.admission.judge(&user.person);
        }
        Ok(users)
    }

    fn mark_pinned_groups(&self, users: &mut [User]) -> Result<()> {
        let memberships = users.iter().flat_map(|user| &user.person.groups);
        let names: Vec<&Group> = memberships.map(|membership| &membership.group).collect();
        if names.is_empty() {
            return Ok(());
        }
        let pins = self.group_pins(&names)?;
        for membership in users.iter_mut().flat_map(|user| &mut user.person.groups) {
            membership.pinned_to = pins.get(membership.group.as_str()).cloned();
        }
        Ok(())
    }

    /// Returns the status that someone with no account would have once they had proved the name
    /// `subject`.
    pub fn status_of_newcomer(&self, subject: &Subject) -> Result<AdmissionStatus> {
        let has_a_grant = self.has_a_grant(subject)?;
        Ok(self.admission.judge(&Person { has_a_grant, ..Person::named(subject.clone()) }))
    }

    /// Returns the users who came in by a copied invitation to this address, and have not proved
    /// it.
    pub fn claimants_of(&self, email: &Email) -> Result<Vec<User>> {
        let sql = "SELECT id FROM users WHERE claimed_email = ? ORDER BY id";
        let ids: Vec<UserId> = self.sql.all(sql, [email], |row| row.get(0))?;
        self.users_with_ids(ids)
    }

    fn users_with_ids(&self, ids: Vec<UserId>) -> Result<Vec<User>> {
        let mut users = Vec::new();
        for id in ids {
            if let Some(user) = self.user(id)? {
                users.push(user);
            }
        }
        Ok(users)
    }

    /// Returns the user whom `subject` names, if it names one person who has an account.
    pub fn user_named(&self, subject: &Subject) -> Result<Option<User>> {
        let read_id = |row: &Row<'_>| row.get(0);
        let found = match subject {
            Subject::User(id) => Some(*id),
            Subject::Email(email) => {
                let sql = &format!(
                    "SELECT id FROM users WHERE email = ?1
                     UNION ALL SELECT user_id FROM identities WHERE email = ?1
                     UNION ALL SELECT user_id FROM identities, {}
                         WHERE other_emails != '[]' AND value = ?1",
                    self.sql.items_of("other_emails")
                );
                self.sql.one(sql, [email], read_id)?
            }
            Subject::Handle(handle) => self.sql.one(
                "SELECT user_id FROM identities WHERE handle = ?",
                [handle],
                read_id,
            )?,
            Subject::Did(did) => return self.user_with_identity(Identity::ATPROTO, did.as_str()),
            _ => None,
        };
        let Some(id) = found else { return Ok(None) };
        self.user(id)
    }

    pub fn user_with_identity(&self, provider: &str, subject: &str) -> Result<Option<User>> {
        let sql = "SELECT user_id FROM identities WHERE provider = ? AND subject = ?";
        let found = self.sql.one(sql, [provider, subject], |row| row.get(0))?;
        let Some(id) = found else { return Ok(None) };
        self.user(id)
    }

    pub fn insert_user(&self, email: Option<&Email>, now: Time) -> Result<UserId> {
        let sql = "INSERT INTO users (email, created_at) VALUES (?, ?)";
        self.sql.insert(sql, params![email, now]).map(UserId)
    }

    /// Adds a user who came in by a copied invitation, and has not proved its address.
    pub fn insert_claimant(&self, claimed_email: &Email, now: Time) -> Result<UserId> {
        let sql = "INSERT INTO users (claimed_email, created_at) VALUES (?, ?)";
        self.sql.insert(sql, params![claimed_email, now]).map(UserId)
    }

    /// Gives `user` all that was set up for an account which nobody has signed in to, and removes
    /// that account.
    pub fn absorb_user(&self, unused: UserId, user: UserId) -> Result<()> {
        let ids = [unused, user];
        // A grant keeps its position where it can, so that a first owner stays the first.
        let sql = "UPDATE grants SET subject = ?2 WHERE subject = ?1
                   AND wiki_id NOT IN (SELECT wiki_id FROM grants WHERE subject = ?2)";
        self.sql.run(sql, ids.map(Subject::User))?;
        self.bind_invitations(&Subject::User(unused), user)?;
        let sql = "INSERT INTO team_members SELECT team, ?2 FROM team_members WHERE user_id = ?1
                   ON CONFLICT DO NOTHING";
        self.sql.run(sql, ids)?;
        self.sql.run("UPDATE scim_resources SET user_id = ?2 WHERE user_id = ?1", ids)?;
        let sql = "UPDATE users SET (plan, invited_by_operator) =
                       (SELECT coalesce(users.plan, unused.plan),
                            users.invited_by_operator OR unused.invited_by_operator
                        FROM users AS unused WHERE unused.id = ?1)
                   WHERE id = ?2";
        self.sql.run(sql, ids)?;
        self.delete_user(unused)
    }

    pub fn set_user_name(&self, id: UserId, name: &DisplayName) -> Result<()> {
        let sql = "UPDATE users SET name = ?2 WHERE id = ?1 AND name IS DISTINCT FROM ?2";
        self.sql.run(sql, params![id, name])?;
        Ok(())
    }

    pub fn set_user_plan(&self, id: UserId, plan: Option<&str>) -> Result<()> {
        self.sql.run("UPDATE users SET plan = ?2 WHERE id = ?1", params![id, plan])?;
        Ok(())
    }

    /// Deletes a user, with their identities, sessions, tokens, consents and grants.
    pub fn delete_user(&self, id: UserId) -> Result<()> {
        self.sql.run("DELETE FROM grants WHERE subject = ?", [Subject::User(id)])?;
        self.sql.run("DELETE FROM users WHERE id = ?", [id])?;
        Ok(())
    }

    /// Returns the users whose name, address or handle has `text` in it, ignoring the case of ASCII
    /// letters.
    pub fn search_users(&self, text: &str, offset: u32, limit: u32) -> Result<Vec<User>> {
        let names = "lower(concat_ws(' ', email, claimed_email, name,
            (SELECT string_agg(handle, ',') FROM identities WHERE user_id = id)))";
        let has_the_text = self.sql.contains(names, "?");
        let text = text.to_ascii_lowercase();
        let sql =
            &format!("SELECT id FROM users WHERE {has_the_text} ORDER BY id LIMIT ? OFFSET ?");
        let ids: Vec<UserId> = self.sql.all(sql, params![text, limit, offset], |row| row.get(0))?;
        self.users_with_ids(ids)
    }

    pub fn set_user_disabled(&self, id: UserId, disabled: bool) -> Result<()> {
        let sql = "UPDATE users SET disabled = ?2, disabled_by_scim = FALSE WHERE id = ?1";
        self.sql.run(sql, params![id, disabled])?;
        Ok(())
    }

    pub fn set_disabled_by_scim(&self, id: UserId) -> Result<()> {
        self.sql.run("UPDATE users SET disabled_by_scim = TRUE WHERE id = ?", [id])?;
        Ok(())
    }

    /// Notes whether the operator has made the user a member, whatever the config says.
    pub fn set_made_a_member(&self, id: UserId, is_member: bool) -> Result<()> {
        let sql = "UPDATE users SET invited_by_operator = ?2 WHERE id = ?1";
        self.sql.run(sql, params![id, is_member])?;
        Ok(())
    }

    /// Sets or clears a user's proven address. A proven address takes the place of a claimed one.
    pub fn set_user_email(&self, id: UserId, email: Option<&Email>) -> Result<()> {
        let clear_claim = if email.is_some() { ", claimed_email = NULL" } else { "" };
        let sql = format!(
            "UPDATE users SET email = ?2{clear_claim} WHERE id = ?1 AND email IS DISTINCT FROM ?2"
        );
        self.sql.run(&sql, params![id, email])?;
        Ok(())
    }

    pub fn set_has_signed_in(&self, id: UserId, has_signed_in: bool) -> Result<()> {
        let sql = "UPDATE users SET has_signed_in = ?2 WHERE id = ?1 AND has_signed_in != ?2";
        self.sql.run(sql, params![id, has_signed_in])?;
        Ok(())
    }

    /// Notes that the config admits the user.
    pub fn set_admitted(&self, id: UserId) -> Result<()> {
        let sql = "UPDATE users SET admitted = TRUE, unadmitted_since = NULL
                   WHERE id = ? AND (NOT admitted OR unadmitted_since IS NOT NULL)";
        self.sql.run(sql, [id])?;
        Ok(())
    }

    pub fn set_unadmitted_since(&self, id: UserId, since: Option<Time>) -> Result<()> {
        let sql = "UPDATE users SET unadmitted_since = ?2 WHERE id = ?1";
        self.sql.run(sql, params![id, since])?;
        Ok(())
    }

    /// Reads a user's own row. The status is provisional, until `users_in` has added what the other
    /// tables say.
    fn read_user(&self, row: &Row<'_>) -> rusqlite::Result<User> {
        let id = row.get("id")?;
        let person = Person {
            has_a_grant: row.get("has_a_grant")?,
            is_made_a_member: row.get("invited_by_operator")?,
            is_disabled: row.get("disabled")?,
            was_admitted: row.get("admitted")?,
            upgraded_at: row.get("upgraded_at")?,
            ..Person::named(Subject::User(id))
        };
        Ok(User {
            id,
            email: row.get("email")?,
            claimed_email: row.get("claimed_email")?,
            given_name: row.get("name")?,
            plan: row.get("plan")?,
            disabled: person.is_disabled,
            disabled_by_scim: row.get("disabled_by_scim")?,
            has_signed_in: row.get("has_signed_in")?,
            unadmitted_since: row.get("unadmitted_since")?,
            created_at: row.get("created_at")?,
            identities: Vec::new(),
            status: self.admission.judge(&person),
            person,
            as_headers: OnceLock::new(),
        })
    }
}
