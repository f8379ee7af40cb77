//! Who sent which commits by git. A pushed commit names whatever author and time its sender likes.

use super::sql::params;
use super::{Db, Result};
use crate::base::clock::{Time, days};
use crate::base::names::WikiId;

#[derive(Clone)]
pub struct Push {
    /// The wiki's commit before the push, if it had one.
    pub old: Option<String>,
    /// The wiki's commit after the push.
    pub new: String,
    pub author: String,
    pub email: String,
    pub via: Option<String>,
    pub at: Time,
}

impl Db<'_> {
    pub fn insert_push(&self, wiki: WikiId, push: &Push) -> Result<()> {
        let Push { old, new, author, email, via, at } = push;
        let sql = "INSERT INTO pushes VALUES (?, ?, ?, ?, ?, ?, ?)";
        self.sql.run(sql, params![wiki, old, new, author, email, via, at])?;
        Ok(())
    }

    /// Returns a wiki's latest pushes, newest first.
    pub fn pushes(&self, wiki: WikiId, limit: usize) -> Result<Vec<Push>> {
        let sql =
            "SELECT * FROM pushes WHERE wiki_id = ? ORDER BY created_at DESC, rowid DESC LIMIT ?";
        self.sql.all(sql, params![wiki, limit as i64], |row| {
            Ok(Push {
                old: row.get("old")?,
                new: row.get("new")?,
                author: row.get("author")?,
                email: row.get("email")?,
                via: row.get("via")?,
                at: row.get("created_at")?,
            })
        })
    }

    pub(super) fn sweep_pushes(&self, now: Time) -> Result<()> {
        self.sql.run("DELETE FROM pushes WHERE created_at < ?", [now - days(366)])?;
        Ok(())
    }
}
