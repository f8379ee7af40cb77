//! Short-lived values that one gateway leaves for whichever gets the next request.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::clock::Time;
use crate::base::secret::Digest;
use crate::store::sql::params;
use crate::store::{Db, Json, Result};

impl Db<'_> {
    /// Stores `value` under `key`, and keeps only the 100 notes of `holder` that expire last.
    pub fn put_note(
        &self,
        holder: Digest,
        key: Digest,
        value: &impl Serialize,
        lifetime: Duration,
    ) -> Result<()> {
        let sql = "WITH oldest AS (DELETE FROM notes WHERE key IN (SELECT key FROM notes
                       WHERE holder = ?4 AND key != ?1 ORDER BY expires_at DESC OFFSET 99
                       FOR UPDATE SKIP LOCKED))
                   INSERT INTO notes VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT (key) DO UPDATE SET value = ?2, expires_at = ?3";
        self.0.run(sql, params![key, Json(value), Time::now() + lifetime, holder])?;
        Ok(())
    }

    pub fn note<T: DeserializeOwned>(&self, key: Digest) -> Result<Option<T>> {
        let sql = "SELECT value FROM notes WHERE key = ? AND expires_at > ?";
        let found = self.0.one(sql, params![key, Time::now()], |row| row.get(0))?;
        Ok(found.map(|Json(value)| value))
    }

    /// Returns the next number of a count that all gateways share. Sign-ins that begin together
    /// get cookies of different names by it.
    pub fn count_sign_in(&self) -> Result<usize> {
        let count = self.0.one("SELECT nextval('sign_ins')", [], |row| row.get::<_, i64>(0))?;
        Ok(count.unwrap_or(0) as usize)
    }

    pub fn sweep_notes(&self, now: Time) -> Result<()> {
        self.0.run("DELETE FROM notes WHERE expires_at <= ?", [now])?;
        Ok(())
    }
}
