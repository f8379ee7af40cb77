//! Who is mailed about changes to what.

use super::sql::{Row, params};
use super::{Db, Result};
use crate::access::Area;
use crate::base::clock::Time;
use crate::base::names::{UserId, WikiId};

#[derive(Clone)]
pub struct Watch {
    pub id: String,
    pub wiki: WikiId,
    pub user: UserId,
    /// `None` is the whole wiki.
    pub path: Option<Area>,
    pub told_of: Option<String>,
    pub due_at: Option<Time>,
}

impl Db<'_> {
    pub fn watches_in(&self, wiki: WikiId) -> Result<Vec<Watch>> {
        self.0.all("SELECT * FROM watches WHERE wiki_id = ? ORDER BY user_id, rowid", [wiki], read)
    }

    pub fn watches_of(&self, user: UserId) -> Result<Vec<Watch>> {
        self.0.all(
            "SELECT * FROM watches WHERE user_id = ? ORDER BY wiki_id, path NULLS FIRST",
            [user],
            read,
        )
    }

    pub fn insert_watch(
        &self,
        Watch { id, wiki, user, path, told_of, due_at }: &Watch,
    ) -> Result<()> {
        self.0
            .run(
                "INSERT INTO watches VALUES (?, ?, ?, ?, ?, ?)",
                params![id, wiki, user, path, told_of, due_at],
            )
            .map(drop)
    }

    /// Says whether it is still there.
    pub fn update_watch(&self, Watch { id, path, told_of, due_at, .. }: &Watch) -> Result<bool> {
        let sql = "UPDATE watches SET (path, told_of, due_at) = (?, ?, ?) WHERE id = ?";
        Ok(self.0.run(sql, params![path, told_of, due_at, id])? > 0)
    }

    /// Unless it has been told since it was read.
    pub fn set_watch_due(&self, Watch { id, told_of, due_at, .. }: &Watch) -> Result<()> {
        let sql = "UPDATE watches SET due_at = ? WHERE id = ? AND due_at IS NULL AND told_of IS NOT DISTINCT FROM ?";
        self.0.run(sql, params![due_at, id, told_of]).map(drop)
    }

    pub fn delete_watch(&self, id: &str) -> Result<()> {
        self.0.run("DELETE FROM watches WHERE id = ?", [id]).map(drop)
    }

    /// With the others of its person in its wiki, since one mail tells of them all.
    pub fn delete_watches_beside(&self, id: &str) -> Result<()> {
        let sql = "DELETE FROM watches WHERE (wiki_id, user_id) IN (SELECT wiki_id, user_id FROM watches WHERE id = ?)";
        self.0.run(sql, [id]).map(drop)
    }
}

fn read(row: &Row<'_>) -> rusqlite::Result<Watch> {
    Ok(Watch {
        id: row.get("id")?,
        wiki: row.get("wiki_id")?,
        user: row.get("user_id")?,
        path: row.get("path")?,
        told_of: row.get("told_of")?,
        due_at: row.get("due_at")?,
    })
}
