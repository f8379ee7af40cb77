//! Passkeys: public keys, each under a user's identity of our own.

use super::sql::{Row, params};
use super::{Db, Identity, Result};
use crate::base::clock::Time;
use crate::base::names::DisplayName;

pub struct Passkey {
    pub id: String,
    /// WebAuthn's user handle, which is the subject of the identity that the passkey is under.
    pub handle: String,
    pub name: DisplayName,
    pub public_key: Vec<u8>,
    pub algorithm: i32,
    pub counter: u32,
    pub created_at: Time,
    pub last_used_at: Option<Time>,
}

impl Db<'_> {
    pub fn passkey(&self, id: &str) -> Result<Option<Passkey>> {
        self.sql.one("SELECT * FROM passkeys WHERE id = ?", [id], read_passkey)
    }

    pub fn passkeys_of(&self, identity: Option<&Identity>) -> Result<Vec<Passkey>> {
        let Some(identity) = identity else { return Ok(Vec::new()) };
        let sql =
            "SELECT * FROM passkeys WHERE provider = ? AND subject = ? ORDER BY created_at, id";
        self.sql.all(sql, [&identity.provider, &identity.subject], read_passkey)
    }

    pub fn insert_passkey(&self, passkey: &Passkey) -> Result<()> {
        let Passkey { id, handle, name, public_key, algorithm, counter, created_at, .. } = passkey;
        let sql = "INSERT INTO passkeys VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL)";
        let values =
            params![id, Identity::OURS, handle, name, public_key, algorithm, counter, created_at];
        self.sql.run(sql, values)?;
        Ok(())
    }

    pub fn note_passkey_use(&self, id: &str, counter: u32, now: Time) -> Result<()> {
        let sql = "UPDATE passkeys SET counter = ?, last_used_at = ? WHERE id = ?";
        self.sql.run(sql, params![counter, now, id])?;
        Ok(())
    }

    pub fn rename_passkey(&self, id: &str, name: &DisplayName) -> Result<()> {
        self.sql.run("UPDATE passkeys SET name = ? WHERE id = ?", params![name, id])?;
        Ok(())
    }

    pub fn delete_passkey(&self, id: &str) -> Result<()> {
        self.sql.run("DELETE FROM passkeys WHERE id = ?", [id])?;
        Ok(())
    }
}

fn read_passkey(row: &Row<'_>) -> rusqlite::Result<Passkey> {
    Ok(Passkey {
        id: row.get("id")?,
        handle: row.get("subject")?,
        name: row.get("name")?,
        public_key: row.get("public_key")?,
        algorithm: row.get("algorithm")?,
        counter: row.get("counter")?,
        created_at: row.get("created_at")?,
        last_used_at: row.get("last_used_at")?,
    })
}
