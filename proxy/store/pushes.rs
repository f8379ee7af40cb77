//! Who sent which commits by git.

use super::sql::params;
use super::{Db, Result};
use crate::base::clock::{Time, days};
use crate::base::names::WikiId;

#[derive(Clone)]
pub struct Push {
    /// The wiki's commit before it, and after.
    pub old: Option<String>,
    pub new: String,
    pub author: String,
    pub email: String,
    pub via: Option<String>,
    pub at: Time,
}

impl Db<'_> {
    pub fn insert_push(&self, wiki: WikiId, push: &Push) -> Result<()> {
        let Push { old, new, author, email, via, at } = push;
        self.0
            .run(
                "INSERT INTO pushes VALUES (?, ?, ?, ?, ?, ?, ?)",
                params![wiki, old, new, author, email, via, at],
            )
            .map(drop)
    }

    /// The newest first.
    pub fn pushes(&self, wiki: WikiId, most: usize) -> Result<Vec<Push>> {
        self.0.all(
            "SELECT * FROM pushes WHERE wiki_id = ? ORDER BY created_at DESC, rowid DESC LIMIT ?",
            params![wiki, most as i64],
            |row| {
                Ok(Push {
                    old: row.get("old")?,
                    new: row.get("new")?,
                    author: row.get("author")?,
                    email: row.get("email")?,
                    via: row.get("via")?,
                    at: row.get("created_at")?,
                })
            },
        )
    }

    pub(super) fn sweep_pushes(&self, now: Time) -> Result<()> {
        self.0.run("DELETE FROM pushes WHERE created_at < ?", [now - days(366)]).map(drop)
    }
}
