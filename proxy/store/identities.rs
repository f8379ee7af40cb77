//! The accounts at providers that a user signs in with.

use super::columns::Json;
use super::sql::params;
use super::user_range::{ByUser, UserRange};
use super::{Db, Result};
use crate::access::Group;
use crate::base::clock::Time;
use crate::base::names::{Did, Email, Handle, UserId};

#[derive(Clone, Debug)]
pub struct Identity {
    /// The provider's issuer, and not its id in the config.
    pub provider: String,
    /// The provider's id for the account.
    pub subject: String,
    /// The account's main address, if the provider verified it.
    pub email: Option<Email>,
    /// The other addresses that the provider verified, if it knows several.
    pub other_emails: Vec<Email>,
    /// Whether its addresses show that their holder belongs to their domains.
    pub proves_domain: bool,
    pub handle: Option<Handle>,
    pub groups: Vec<Group>,
    /// The time of the last sign-in through this account.
    pub proved_at: Time,
}

impl Identity {
    pub const ATPROTO: &str = "atproto";
    /// The provider of the identity that a user's passkeys and mailed links belong to. The subject
    /// of that identity is random.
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

    /// Whether both are the same account at the same provider.
    pub fn is(&self, other: &Self) -> bool {
        self.provider == other.provider && self.subject == other.subject
    }

    pub fn did(&self) -> Option<Did> {
        if self.provider == Self::ATPROTO { self.subject.parse().ok() } else { None }
    }

    /// Returns the name by which the holder would know this account.
    pub fn label(&self) -> String {
        match (&self.email, &self.handle) {
            (Some(email), _) => email.to_string(),
            (None, Some(handle)) => format!("@{handle}"),
            (None, None) => self.subject.clone(),
        }
    }
}

impl Db<'_> {
    pub(super) fn identities_of(&self, users: UserRange) -> Result<ByUser<Identity>> {
        let sql = "SELECT * FROM identities WHERE user_id BETWEEN ? AND ? ORDER BY user_id, rowid";
        self.sql.all(sql, users, |row| {
            let Json::<Vec<String>>(groups) = row.get("groups")?;
            let Json::<Vec<String>>(other_emails) = row.get("other_emails")?;
            let identity = Identity {
                other_emails: other_emails
                    .iter()
                    .filter_map(|email| Email::from_provider(email).ok())
                    .collect(),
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
                       SET (email, handle, groups, other_emails, proves_domain)
                           = (?4, ?5, ?6, ?7, ?8)
                   WHERE (identities.email, identities.handle, identities.groups,
                           identities.other_emails, identities.proves_domain)
                       IS DISTINCT FROM (?4, ?5, ?6, ?7, ?8)";
        let groups = Json(groups);
        let others = Json(other_emails);
        self.sql.run(
            sql,
            params![provider, subject, user, email, handle, groups, others, proves_domain, now],
        )?;
        // This is a statement of its own, because any update of the columns above starts a new
        // generation.
        let sql = "UPDATE identities SET proved_at = ? WHERE provider = ? AND subject = ?";
        self.sql.run(sql, params![now, provider, subject])?;
        Ok(())
    }

    pub fn set_groups(&self, identity: &Identity) -> Result<()> {
        let sql = "UPDATE identities SET groups = ? WHERE provider = ? AND subject = ?";
        self.sql.run(sql, params![Json(&identity.groups), identity.provider, identity.subject])?;
        Ok(())
    }

    /// Notes a sign-in at which the provider listed the account's groups.
    pub fn note_groups_listed(&self, identity: &Identity, now: Time) -> Result<()> {
        let sql = "UPDATE identities SET groups_at = ? WHERE provider = ? AND subject = ?";
        self.sql.run(sql, params![now, identity.provider, identity.subject])?;
        Ok(())
    }

    pub fn has_groups_listed_since(&self, identity: &Identity, time: Time) -> Result<bool> {
        let sql = "SELECT 1 FROM identities WHERE provider = ? AND subject = ? AND groups_at >= ?";
        self.sql.exists(sql, params![identity.provider, identity.subject, time])
    }

    /// Forgets the address and groups of a user's identities that were last proved before `time`,
    /// except at the `spared` providers. Returns whether there were any.
    pub fn forget_claims_older_than(
        &self,
        user: UserId,
        time: Time,
        spared: &[&str],
    ) -> Result<bool> {
        let spared_table = self.sql.items_of("?3");
        let stale =
            format!("(proved_at < ?2 AND provider NOT IN (SELECT value FROM {spared_table}))");
        // If the user's own address came from a stale identity, a fresh one's takes its place.
        let sql = format!(
            "UPDATE users SET email =
                 (SELECT email FROM identities WHERE user_id = ?1 AND NOT {stale}
                  ORDER BY email IS NULL, rowid LIMIT 1)
             WHERE id = ?1
                 AND email IN (SELECT email FROM identities WHERE user_id = ?1 AND {stale})"
        );
        self.sql.run(&sql, params![user, time, Json(spared)])?;
        let sql = format!(
            "UPDATE identities SET email = NULL, other_emails = '[]', groups = '[]'
             WHERE user_id = ?1 AND {stale} AND (email IS NOT NULL OR groups != '[]')"
        );
        Ok(self.sql.run(&sql, params![user, time, Json(spared)])? > 0)
    }

    pub fn delete_identity(&self, identity: &Identity) -> Result<()> {
        let sql = "DELETE FROM identities WHERE provider = ? AND subject = ?";
        self.sql.run(sql, [&identity.provider, &identity.subject])?;
        Ok(())
    }

    /// Takes a handle from every identity but that of the DID which holds it now.
    pub fn release_handle(&self, handle: &Handle, holder: Option<&str>) -> Result<()> {
        let sql =
            "UPDATE identities SET handle = NULL WHERE handle = ? AND subject IS DISTINCT FROM ?";
        self.sql.run(sql, params![handle, holder])?;
        Ok(())
    }

    /// Makes `handle` in the config mean `did`, whoever holds it later. An earlier pin stands.
    pub fn pin_handle(&self, handle: &Handle, did: &str) -> Result<()> {
        let sql = "INSERT INTO handle_pins VALUES (?, ?) ON CONFLICT DO NOTHING";
        self.sql.run(sql, params![handle, did])?;
        Ok(())
    }

    pub fn pin_handle_to_its_holder(&self, handle: &Handle) -> Result<()> {
        let sql = "INSERT INTO handle_pins
                   SELECT handle, subject FROM identities WHERE handle = ? ON CONFLICT DO NOTHING";
        self.sql.run(sql, [handle])?;
        Ok(())
    }

    pub(super) fn handles_pinned_to(&self, users: UserRange) -> Result<ByUser<Handle>> {
        // With a bare `provider`, SQLite would go through all of that provider's identities.
        let sql = "SELECT user_id, handle_pins.handle FROM identities
                   JOIN handle_pins ON did = subject
                   WHERE user_id BETWEEN ? AND ? AND provider || '' = ?";
        self.sql.all(sql, params![users.first, users.last, Identity::ATPROTO], |row| row.pair())
    }

    /// Removes the pin of each handle for which `keep` is false.
    pub fn keep_handle_pins(&self, keep: impl Fn(&Handle) -> bool) -> Result<()> {
        let pinned: Vec<Handle> =
            self.sql.all("SELECT handle FROM handle_pins", [], |row| row.get(0))?;
        for handle in pinned.iter().filter(|handle| !keep(handle)) {
            self.sql.run("DELETE FROM handle_pins WHERE handle = ?", [handle])?;
        }
        Ok(())
    }
}
