//! The accounts at providers that a user signs in with.

use super::columns::Json;
use super::sql::params;
use super::users::{ByUser, Span};
use super::{Db, Result};
use crate::access::Group;
use crate::base::clock::Time;
use crate::base::names::{Did, Email, Handle, UserId};

#[derive(Clone, Debug)]
pub struct Identity {
    /// The issuer.
    pub provider: String,
    pub subject: String,
    /// Only if the provider verified it.
    pub email: Option<Email>,
    /// Verified too, by a provider that knows several.
    pub other_emails: Vec<Email>,
    /// Whether its addresses show that their holder belongs to their domains.
    pub proves_domain: bool,
    pub handle: Option<Handle>,
    pub groups: Vec<Group>,
    /// The last sign-in through it.
    pub proved_at: Time,
}

impl Identity {
    pub const ATPROTO: &str = "atproto";
    /// Of a user's passkeys and mailed links. Its subject is random.
    pub const OURS: &str = "ottergate";

    pub fn new(provider: String, subject: &str) -> Self {
        Self {
            provider,
            subject: subject.to_owned(),
            email: None,
            other_emails: Vec::new(),
            proves_domain: true,
            handle: None,
            groups: Vec::new(),
            proved_at: Time(0),
        }
    }

    pub fn emails(&self) -> impl Iterator<Item = &Email> {
        self.email.iter().chain(&self.other_emails)
    }

    pub fn is(&self, other: &Self) -> bool {
        self.provider == other.provider && self.subject == other.subject
    }

    pub fn did(&self) -> Option<Did> {
        self.subject.parse().ok().filter(|_| self.provider == Self::ATPROTO)
    }

    /// How its holder would know it.
    pub fn label(&self) -> String {
        match (&self.email, &self.handle) {
            (Some(email), _) => email.to_string(),
            (None, Some(handle)) => format!("@{handle}"),
            (None, None) => self.subject.clone(),
        }
    }
}

impl Db<'_> {
    pub(super) fn identities_of(&self, users: Span) -> Result<ByUser<Identity>> {
        let sql = "SELECT * FROM identities WHERE user_id BETWEEN ? AND ? ORDER BY user_id, rowid";
        self.0.all(sql, users, |row| {
            let Json::<Vec<String>>(groups) = row.get("groups")?;
            let Json::<Vec<String>>(other_emails) = row.get("other_emails")?;
            let identity = Identity {
                other_emails: other_emails.iter().flat_map(|one| Email::vouched_for(one)).collect(),
                proves_domain: row.get("proves_domain")?,
                proved_at: row.get("proved_at")?,
                provider: row.get("provider")?,
                subject: row.get("subject")?,
                email: row.get("email")?,
                handle: row.get("handle")?,
                groups: groups.iter().filter_map(|group| group.parse().ok()).collect(),
            };
            Ok((row.get("user_id")?, identity))
        })
    }

    /// Adds an identity, or refreshes what is known of it.
    pub fn put_identity(&self, user: UserId, identity: &Identity, now: Time) -> Result<()> {
        let Identity {
            provider, subject, email, other_emails, proves_domain, handle, groups, ..
        } = identity;
        let sql = "INSERT INTO identities (provider, subject, user_id, email, handle, groups,
                       other_emails, proves_domain, created_at, proved_at)
                   VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?9)
                   ON CONFLICT (provider, subject) DO UPDATE
                       SET (email, handle, groups, other_emails, proves_domain) = (?4, ?5, ?6, ?7, ?8)
                   WHERE (identities.email, identities.handle, identities.groups,
                           identities.other_emails, identities.proves_domain)
                       IS DISTINCT FROM (?4, ?5, ?6, ?7, ?8)";
        let (groups, others) = (Json(groups), Json(other_emails));
        self.0.run(
            sql,
            params![provider, subject, user, email, handle, groups, others, proves_domain, now],
        )?;
        let sql = "UPDATE identities SET proved_at = ? WHERE provider = ? AND subject = ?";
        self.0.run(sql, params![now, provider, subject]).map(drop)
    }

    pub fn set_groups(&self, identity: &Identity) -> Result<()> {
        let sql = "UPDATE identities SET groups = ? WHERE provider = ? AND subject = ?";
        self.0
            .run(sql, params![Json(&identity.groups), identity.provider, identity.subject])
            .map(drop)
    }

    pub fn note_groups_listed(&self, identity: &Identity, now: Time) -> Result<()> {
        let sql = "UPDATE identities SET groups_at = ? WHERE provider = ? AND subject = ?";
        self.0.run(sql, params![now, identity.provider, identity.subject]).map(drop)
    }

    pub fn has_groups_listed_since(&self, identity: &Identity, time: Time) -> Result<bool> {
        let sql = "SELECT 1 FROM identities WHERE provider = ? AND subject = ? AND groups_at >= ?";
        Ok(self
            .0
            .one(sql, params![identity.provider, identity.subject, time], |_| Ok(()))?
            .is_some())
    }

    /// Forgets the address and groups of a user's identities that were last proved before `time`,
    /// except at the `spared` providers. Says whether there were any.
    pub fn forget_claims_older_than(
        &self,
        user: UserId,
        time: Time,
        spared: &[&str],
    ) -> Result<bool> {
        let spared_ones = self.0.items_of("?3");
        let stale =
            format!("(proved_at < ?2 AND provider NOT IN (SELECT value FROM {spared_ones}))");
        let sql = format!(
            "UPDATE users SET email =
                 (SELECT email FROM identities WHERE user_id = ?1 AND NOT {stale}
                  ORDER BY email IS NULL, rowid LIMIT 1)
             WHERE id = ?1 AND email IN (SELECT email FROM identities WHERE user_id = ?1 AND {stale})"
        );
        self.0.run(&sql, params![user, time, Json(spared)])?;
        let sql = format!(
            "UPDATE identities SET email = NULL, other_emails = '[]', groups = '[]'
             WHERE user_id = ?1 AND {stale} AND (email IS NOT NULL OR groups != '[]')"
        );
        Ok(self.0.run(&sql, params![user, time, Json(spared)])? > 0)
    }

    pub fn delete_identity(&self, identity: &Identity) -> Result<()> {
        let sql = "DELETE FROM identities WHERE provider = ? AND subject = ?";
        self.0.run(sql, [&identity.provider, &identity.subject]).map(drop)
    }

    /// Takes a handle from every identity but that of the DID which holds it now.
    pub fn release_handle(&self, handle: &Handle, holder: Option<&str>) -> Result<()> {
        let sql =
            "UPDATE identities SET handle = NULL WHERE handle = ? AND subject IS DISTINCT FROM ?";
        self.0.run(sql, params![handle, holder]).map(drop)
    }

    /// An earlier pin stands.
    pub fn pin_handle(&self, handle: &Handle, did: &str) -> Result<()> {
        self.0
            .run(
                "INSERT INTO handle_pins VALUES (?, ?) ON CONFLICT DO NOTHING",
                params![handle, did],
            )
            .map(drop)
    }

    pub fn pin_handle_to_its_holder(&self, handle: &Handle) -> Result<()> {
        let sql = "INSERT INTO handle_pins
                   SELECT handle, subject FROM identities WHERE handle = ? ON CONFLICT DO NOTHING";
        self.0.run(sql, [handle]).map(drop)
    }

    pub(super) fn handles_pinned_to(&self, users: Span) -> Result<ByUser<Handle>> {
        // With a bare `provider`, SQLite would go through all of that provider's identities.
        let sql =
            "SELECT user_id, handle_pins.handle FROM identities JOIN handle_pins ON did = subject
                   WHERE user_id BETWEEN ? AND ? AND provider || '' = ?";
        self.0.all(sql, params![users[0], users[1], Identity::ATPROTO], |row| row.pair())
    }

    pub fn keep_handle_pins(&self, keep: impl Fn(&Handle) -> bool) -> Result<()> {
        let pinned: Vec<Handle> =
            self.0.all("SELECT handle FROM handle_pins", [], |row| row.get(0))?;
        for handle in pinned.iter().filter(|handle| !keep(handle)) {
            self.0.run("DELETE FROM handle_pins WHERE handle = ?", [handle])?;
        }
        Ok(())
    }
}
