//! Wiki tokens, each of which acts for one user in one wiki.

use super::sql::{Row, params};
use super::{Db, Result};
use crate::access::{Role, Subtree};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, UserId, WikiId};

#[derive(Clone)]
pub struct Token {
    pub id: String,
    pub wiki: WikiId,
    pub user: UserId,
    pub name: Option<DisplayName>,
    pub role: Role,
    /// The folder that the token is limited to, if it is.
    pub folder: Option<Subtree>,
    pub bcrypt_hash: String,
    /// 32 bits of the secret's SHA-256, which are checked before the slow bcrypt hash.
    pub hash_prefix: u32,
    /// Whether someone who was not an owner made the token for themselves.
    pub by_collaborator: bool,
    /// Whether the operator made the token for someone who was not an owner.
    pub by_operator: bool,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    pub last_used_at: Option<Time>,
    /// Whether a restore brought it back, and its user has yet to confirm it.
    pub is_held: bool,
}

impl Token {
    pub fn has_expired(&self, now: Time) -> bool {
        self.expires_at.is_some_and(|end| end <= now)
    }
}

impl Db<'_> {
    pub fn token(&self, id: &str) -> Result<Option<Token>> {
        self.sql.one("SELECT * FROM tokens WHERE id = ?", [id], read_token)
    }

    /// Returns a wiki's tokens, oldest first.
    pub fn tokens(&self, wiki: WikiId) -> Result<Vec<Token>> {
        self.sql.all("SELECT * FROM tokens WHERE wiki_id = ? ORDER BY rowid", [wiki], read_token)
    }

    pub fn insert_token(&self, token: &Token) -> Result<()> {
        let Token {
            id,
            wiki,
            user,
            name,
            role,
            bcrypt_hash,
            hash_prefix,
            by_collaborator,
            by_operator,
            created_at,
            expires_at,
            folder,
            ..
        } = token;
        let sql = "INSERT INTO tokens
                   (id, wiki_id, user_id, name, role, bcrypt_hash, screen, by_collaborator,
                    by_operator, created_at, expires_at, folder)
                   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        let values = params![
            id,
            wiki,
            user,
            name,
            role,
            bcrypt_hash,
            hash_prefix,
            by_collaborator,
            by_operator,
            created_at,
            expires_at,
            folder
        ];
        self.sql.run(sql, values)?;
        Ok(())
    }

    pub fn touch_token(&self, id: &str, now: Time) -> Result<()> {
        self.sql.run("UPDATE tokens SET last_used_at = ? WHERE id = ?", params![now, id])?;
        Ok(())
    }

    pub fn delete_token(&self, id: &str) -> Result<()> {
        self.sql.run("DELETE FROM tokens WHERE id = ?", [id])?;
        Ok(())
    }
}

fn read_token(row: &Row<'_>) -> rusqlite::Result<Token> {
    Ok(Token {
        id: row.get("id")?,
        wiki: row.get("wiki_id")?,
        user: row.get("user_id")?,
        name: row.get("name")?,
        role: row.get("role")?,
        folder: row.get("folder")?,
        bcrypt_hash: row.get("bcrypt_hash")?,
        hash_prefix: row.get("screen")?,
        by_collaborator: row.get("by_collaborator")?,
        by_operator: row.get("by_operator")?,
        created_at: row.get("created_at")?,
        expires_at: row.get("expires_at")?,
        last_used_at: row.get("last_used_at")?,
        is_held: row.get("held")?,
    })
}
