//! Watches: who is mailed about changes to which pages.

use super::sql::{Row, params};
use super::{Db, Result};
use crate::access::Subtree;
use crate::base::clock::Time;
use crate::base::names::{UserId, WikiId};

#[derive(Clone)]
pub struct Watch {
    /// A random id. Whoever has it can end the watch.
    pub id: String,
    pub wiki: WikiId,
    pub user: UserId,
    /// What is watched. `None` is the whole wiki.
    pub path: Option<Subtree>,
    /// The last commit that has been gone through for this watch.
    pub last_reported_commit: Option<String>,
    /// When the next mail is due. It is set while changes are being gathered.
    pub due_at: Option<Time>,
}

impl Db<'_> {
    pub fn watches_in(&self, wiki: WikiId) -> Result<Vec<Watch>> {
        let sql = "SELECT * FROM watches WHERE wiki_id = ? ORDER BY user_id, rowid";
        self.sql.all(sql, [wiki], read_watch)
    }

    pub fn watches_of(&self, user: UserId) -> Result<Vec<Watch>> {
        let sql = "SELECT * FROM watches WHERE user_id = ? ORDER BY wiki_id, path NULLS FIRST";
        self.sql.all(sql, [user], read_watch)
    }

    pub fn insert_watch(&self, watch: &Watch) -> Result<()> {
        let Watch { id, wiki, user, path, last_reported_commit, due_at } = watch;
        let sql = "INSERT INTO watches VALUES (?, ?, ?, ?, ?, ?)";
        self.sql.run(sql, params![id, wiki, user, path, last_reported_commit, due_at])?;
        Ok(())
    }

    /// Returns whether the watch still exists.
    pub fn update_watch(&self, watch: &Watch) -> Result<bool> {
        let Watch { id, path, last_reported_commit, due_at, .. } = watch;
        let sql = "UPDATE watches SET (path, told_of, due_at) = (?, ?, ?) WHERE id = ?";
        Ok(self.sql.run(sql, params![path, last_reported_commit, due_at, id])? > 0)
    }

    /// Stores `watch.due_at`, unless the watch is due already or its `last_reported_commit` has
    /// changed since it was read.
    pub fn set_watch_due(&self, watch: &Watch) -> Result<()> {
        let Watch { id, last_reported_commit, due_at, .. } = watch;
        let sql = "UPDATE watches SET due_at = ?
                   WHERE id = ? AND due_at IS NULL AND told_of IS NOT DISTINCT FROM ?";
        self.sql.run(sql, params![due_at, id, last_reported_commit])?;
        Ok(())
    }

    pub fn delete_watch(&self, id: &str) -> Result<()> {
        self.sql.run("DELETE FROM watches WHERE id = ?", [id])?;
        Ok(())
    }

    /// Deletes a watch and its user's others in the same wiki, since one mail tells of them all.
    pub fn delete_watches_mailed_with(&self, id: &str) -> Result<()> {
        let sql = "DELETE FROM watches WHERE (wiki_id, user_id) IN
                       (SELECT wiki_id, user_id FROM watches WHERE id = ?)";
        self.sql.run(sql, [id])?;
        Ok(())
    }
}

fn read_watch(row: &Row<'_>) -> rusqlite::Result<Watch> {
    Ok(Watch {
        id: row.get("id")?,
        wiki: row.get("wiki_id")?,
        user: row.get("user_id")?,
        path: row.get("path")?,
        last_reported_commit: row.get("told_of")?,
        due_at: row.get("due_at")?,
    })
}
