//! People who have asked for access to a wiki.

use super::sql::params;
use super::{Db, Result};
use crate::base::clock::{Time, days};
use crate::base::names::{UserId, WikiId};

pub struct AccessRequest {
    pub user: UserId,
    pub message: String,
    pub created_at: Time,
}

impl Db<'_> {
    /// Returns a wiki's requests, oldest first.
    pub fn access_requests(&self, wiki: WikiId) -> Result<Vec<AccessRequest>> {
        let sql = "SELECT user_id, message, created_at FROM access_requests WHERE wiki_id = ?
                   ORDER BY created_at, rowid";
        self.sql.all(sql, [wiki], |row| {
            Ok(AccessRequest { user: row.get(0)?, message: row.get(1)?, created_at: row.get(2)? })
        })
    }

    /// Adds a request, in place of any earlier one by the same user.
    pub fn put_access_request(&self, wiki: WikiId, request: &AccessRequest) -> Result<()> {
        self.delete_access_request(wiki, request.user)?;
        let sql = "INSERT INTO access_requests VALUES (?, ?, ?, ?)";
        self.sql.run(sql, params![wiki, request.user, request.message, request.created_at])?;
        Ok(())
    }

    /// Returns whether there was such a request.
    pub fn delete_access_request(&self, wiki: WikiId, user: UserId) -> Result<bool> {
        let sql = "DELETE FROM access_requests WHERE wiki_id = ? AND user_id = ?";
        Ok(self.sql.run(sql, params![wiki, user])? > 0)
    }

    pub(super) fn sweep_access_requests(&self, now: Time) -> Result<()> {
        self.sql.run("DELETE FROM access_requests WHERE created_at < ?", [now - days(90)])?;
        Ok(())
    }
}
