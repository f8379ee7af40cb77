//! Tokens for the management API. Only the hash of each is kept.

use super::sql::{Row, params};
use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, UserId};
use crate::base::secret::Digest;

#[derive(Clone, serde::Serialize, schemars::JsonSchema)]
pub struct ManagementToken {
    pub id: String,
    pub user: UserId,
    pub name: DisplayName,
    pub created_at: Time,
    pub expires_at: Time,
    /// To the minute.
    pub last_used_at: Option<Time>,
    /// Whether a restore brought it back, and its user has yet to confirm it.
    pub is_held: bool,
}

impl ManagementToken {
    pub const PREFIX: &str = "ogm_";
}

impl Db<'_> {
    pub fn management_token(&self, id: &str) -> Result<Option<ManagementToken>> {
        self.sql.one("SELECT * FROM management_tokens WHERE id = ?", [id], read_token)
    }

    pub(super) fn management_token_with_secret(
        &self,
        secret: Digest,
    ) -> Result<Option<ManagementToken>> {
        self.sql.one("SELECT * FROM management_tokens WHERE secret_hash = ?", [secret], read_token)
    }

    /// Returns the tokens of `user`, or everyone's if that is `None`, oldest first.
    pub fn management_tokens(&self, user: Option<UserId>) -> Result<Vec<ManagementToken>> {
        let sql = "SELECT * FROM management_tokens WHERE user_id = coalesce(?, user_id)
                   ORDER BY created_at, id";
        self.sql.all(sql, [user], read_token)
    }

    pub fn insert_management_token(&self, token: &ManagementToken, secret: Digest) -> Result<()> {
        let ManagementToken { id, user, name, created_at, expires_at, .. } = token;
        let sql = "INSERT INTO management_tokens VALUES (?, ?, ?, ?, ?, ?, NULL, FALSE)";
        self.sql.run(sql, params![id, user, name, secret, created_at, expires_at])?;
        Ok(())
    }

    pub(super) fn touch_management_token(&self, id: &str, now: Time) -> Result<()> {
        let sql = "UPDATE management_tokens SET last_used_at = ? WHERE id = ?";
        self.sql.run(sql, params![now, id])?;
        Ok(())
    }

    pub fn delete_management_token(&self, id: &str) -> Result<()> {
        self.sql.run("DELETE FROM management_tokens WHERE id = ?", [id])?;
        Ok(())
    }
}

fn read_token(row: &Row<'_>) -> rusqlite::Result<ManagementToken> {
    Ok(ManagementToken {
        id: row.get("id")?,
        user: row.get("user_id")?,
        name: row.get("name")?,
        created_at: row.get("created_at")?,
        expires_at: row.get("expires_at")?,
        last_used_at: row.get("last_used_at")?,
        is_held: row.get("held")?,
    })
}
