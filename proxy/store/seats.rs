//! Seats: the users who have come into a wiki by a grant to a group, a domain or `everyone`.

use super::sql::params;
use super::{Db, Result};
use crate::base::names::{UserId, WikiId};

impl Db<'_> {
    pub fn seats(&self, wiki: WikiId) -> Result<Vec<UserId>> {
        let sql = "SELECT user_id FROM seats WHERE wiki_id = ? ORDER BY user_id";
        self.sql.all(sql, [wiki], |row| row.get(0))
    }

    pub fn wikis_with_seat_for(&self, user: UserId) -> Result<Vec<WikiId>> {
        self.sql.all("SELECT wiki_id FROM seats WHERE user_id = ?", [user], |row| row.get(0))
    }

    pub fn has_seat(&self, wiki: WikiId, user: UserId) -> Result<bool> {
        let sql = "SELECT 1 FROM seats WHERE wiki_id = ? AND user_id = ?";
        self.sql.exists(sql, params![wiki, user])
    }

    pub fn insert_seat(&self, wiki: WikiId, user: UserId) -> Result<()> {
        let sql = "INSERT INTO seats VALUES (?, ?) ON CONFLICT DO NOTHING";
        self.sql.run(sql, params![wiki, user])?;
        Ok(())
    }

    /// Returns whether the user had a seat.
    pub fn delete_seat(&self, wiki: WikiId, user: UserId) -> Result<bool> {
        let sql = "DELETE FROM seats WHERE wiki_id = ? AND user_id = ?";
        Ok(self.sql.run(sql, params![wiki, user])? > 0)
    }
}
