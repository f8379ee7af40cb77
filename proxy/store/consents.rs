//! What people have let OAuth clients do, and the refresh tokens that came of it.

use std::time::Duration;

use super::columns::Json;
use super::sql::{Row, params};
use super::{Db, Result};
use crate::access::{Scope, Subtree};
use crate::base::clock::{Time, days};
use crate::base::names::{DisplayName, UserId, WikiId};
use crate::base::secret::Digest;

/// How long a consent lasts without being used.
const IDLE_LIMIT: Duration = days(180);
/// Selects consents, each with the ids of its picked wikis as the JSON array `picked`.
const SELECT_CONSENTS: &str = "SELECT *,
        (SELECT '[' || coalesce(string_agg(CAST(wiki_id AS TEXT), ',' ORDER BY wiki_id), '') || ']'
         FROM consented_wikis WHERE consent_id = id) AS picked
    FROM consents";
const MAX_REFRESH_TOKENS_PER_CONSENT: u32 = 512;

/// One person's leave for one client. Every token that came of it ends with it.
#[derive(Clone)]
pub struct Consent {
    pub id: String,
    pub user: UserId,
    /// The one wiki that the consent is for. It is `None` for a consent to `/app/mcp`, which serves
    /// all of `picked`.
    pub wiki: Option<WikiId>,
    pub picked: Vec<WikiId>,
    /// The way in which the user had signed in when they consented.
    pub provider: String,
    pub client_id: String,
    pub client_name: DisplayName,
    pub scope: Scope,
    /// The folder that the consent is limited to, if it is.
    pub folder: Option<Subtree>,
    pub audience: String,
    pub created_at: Time,
    pub last_used_at: Time,
    /// Whether a restore brought it back, and its user has yet to confirm it.
    pub is_held: bool,
}

impl Consent {
    pub fn has_expired(&self, now: Time) -> bool {
        self.last_used_at + IDLE_LIMIT <= now
    }
}

impl Db<'_> {
    pub fn consent(&self, id: &str) -> Result<Option<Consent>> {
        self.sql.one(&format!("{SELECT_CONSENTS} WHERE id = ?"), [id], read_consent)
    }

    pub fn consents_of(&self, user: UserId) -> Result<Vec<Consent>> {
        let sql = &format!("{SELECT_CONSENTS} WHERE user_id = ? ORDER BY last_used_at DESC");
        self.sql.all(sql, [user], read_consent)
    }

    /// Finds a consent by the hash of the part that all its refresh tokens share.
    pub fn consent_of_family(&self, family: Digest) -> Result<Option<Consent>> {
        self.sql.one(&format!("{SELECT_CONSENTS} WHERE family_hash = ?"), [family], read_consent)
    }

    /// Finds a consent by the hash of the authorization code that it came from.
    pub fn consent_of_code(&self, code: Digest) -> Result<Option<Consent>> {
        self.sql.one(&format!("{SELECT_CONSENTS} WHERE code_hash = ?"), [code], read_consent)
    }

    pub fn insert_consent(&self, consent: &Consent, code: Digest, family: Digest) -> Result<()> {
        let Consent { id, user, wiki, provider, client_id, client_name, scope, audience, .. } =
            consent;
        let sql = "INSERT INTO consents
                   VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?11, ?12, '[]', FALSE)";
        let created_at = consent.created_at;
        let values = params![
            id,
            user,
            wiki,
            provider,
            client_id,
            client_name,
            scope,
            audience,
            code,
            family,
            created_at,
            consent.folder
        ];
        self.sql.run(sql, values)?;
        let sql = "INSERT INTO consented_wikis SELECT ?, id FROM wikis WHERE id = ?";
        for wiki in &consent.picked {
            self.sql.run(sql, params![id, wiki])?;
        }
        Ok(())
    }

    pub fn touch_consent(&self, id: &str, now: Time) -> Result<()> {
        self.sql.run("UPDATE consents SET last_used_at = ? WHERE id = ?", params![now, id])?;
        Ok(())
    }

    pub fn delete_consent(&self, id: &str) -> Result<()> {
        self.sql.run("DELETE FROM consents WHERE id = ?", [id])?;
        Ok(())
    }

    pub fn delete_consents_of(&self, user: UserId) -> Result<usize> {
        self.sql.run("DELETE FROM consents WHERE user_id = ?", [user])
    }

    pub fn sweep_consents(&self, now: Time) -> Result<()> {
        self.sql.run("DELETE FROM consents WHERE last_used_at <= ?", [now - IDLE_LIMIT])?;
        Ok(())
    }

    /// Adds a refresh token. If the consent then has too many, the used ones go first, and then the
    /// oldest.
    pub fn add_refresh_token(&self, consent: &str, secret: Digest) -> Result<()> {
        self.sql.run("INSERT INTO refresh_tokens VALUES (?, ?, NULL)", params![secret, consent])?;
        let sql = "DELETE FROM refresh_tokens WHERE rowid IN
                       (SELECT rowid FROM refresh_tokens WHERE consent_id = ?
                        ORDER BY used_at IS NULL DESC, rowid DESC LIMIT 1000000000 OFFSET ?)";
        self.sql.run(sql, params![consent, MAX_REFRESH_TOKENS_PER_CONSENT])?;
        Ok(())
    }

    /// Marks a refresh token as used. Returns whether it was still good: unused, or first used
    /// within `grace`.
    pub fn use_refresh_token(
        &self,
        consent: &str,
        secret: Digest,
        now: Time,
        grace: Duration,
    ) -> Result<bool> {
        let sql = "DELETE FROM refresh_tokens WHERE consent_id = ? AND used_at < ?";
        self.sql.run(sql, params![consent, now - grace])?;
        let sql = "UPDATE refresh_tokens SET used_at = coalesce(used_at, ?)
                   WHERE secret_hash = ? AND consent_id = ?";
        Ok(self.sql.run(sql, params![now, secret, consent])? > 0)
    }
}

fn read_consent(row: &Row<'_>) -> rusqlite::Result<Consent> {
    Ok(Consent {
        id: row.get("id")?,
        user: row.get("user_id")?,
        wiki: row.get("wiki_id")?,
        picked: row.get::<_, Json<_>>("picked")?.0,
        provider: row.get("provider")?,
        client_id: row.get("client_id")?,
        client_name: row.get("client_name")?,
        scope: row.get("scope")?,
        folder: row.get("folder")?,
        audience: row.get("audience")?,
        created_at: row.get("created_at")?,
        last_used_at: row.get("last_used_at")?,
        is_held: row.get("held")?,
    })
}
