//! Commits, and the files that each touched.

use git2::Oid;
use rusqlite::{Row, params};

use super::{Id, Index, Result};
use crate::base::clock::Time;
use crate::store::Queries;

pub struct Commit {
    pub number: i64,
    pub id: Oid,
    pub author: String,
    pub time: Time,
    pub message: String,
}

/// What one commit did to one file.
pub struct Touch {
    pub commit: Commit,
    pub blob: Option<Oid>,
    pub renamed_from: Option<String>,
}

impl Index {
    /// Returns its number.
    pub fn add_commit(&self, id: Oid, author: &str, time: Time, message: &str) -> Result<i64> {
        let values = params![id.to_string(), author, time, message];
        self.connection.insert("INSERT INTO commits VALUES (NULL, ?, ?, ?, ?)", values)
    }

    pub fn add_change(
        &self,
        commit: i64,
        file: &str,
        blob: Option<Oid>,
        renamed_from: Option<&str>,
    ) -> Result<()> {
        let values = params![file, commit, blob.map(|id| id.to_string()), renamed_from];
        self.connection.run("INSERT OR REPLACE INTO changes VALUES (?, ?, ?, ?)", values)?;
        self.connection.run("UPDATE files SET number = NULL WHERE file = ?", [file]).map(drop)
    }

    pub fn last_commit_of(&self, file: &str) -> Result<Option<Commit>> {
        let sql = "SELECT commits.* FROM files JOIN commits USING (number) WHERE file = ?";
        self.connection.one(sql, [file], read_commit)
    }

    pub fn has_had(&self, file: &str) -> Result<bool> {
        Ok(self
            .connection
            .one("SELECT 1 FROM changes WHERE file = ?", [file], |_| Ok(()))?
            .is_some())
    }

    /// Two at most. `prefix` is lower-case hex.
    pub fn commits_starting(&self, prefix: &str) -> Result<Vec<Commit>> {
        let sql = "SELECT * FROM commits WHERE id >= ?1 AND id < ?1 || 'g' LIMIT 2";
        self.connection.all(sql, [prefix], read_commit)
    }

    /// Newest first.
    pub fn commits(&self, offset: usize, limit: usize) -> Result<Vec<Commit>> {
        let sql = "SELECT * FROM commits ORDER BY number DESC LIMIT ? OFFSET ?";
        self.connection.all(
            sql,
            [limit, offset].map(|n| i64::try_from(n).unwrap_or(i64::MAX)),
            read_commit,
        )
    }

    pub fn files_changed_by(&self, commit: &Commit) -> Result<Vec<String>> {
        let sql = "SELECT file FROM changes WHERE number = ? ORDER BY file";
        self.connection.all(sql, [commit.number], |row| row.get(0))
    }

    /// The first commit after `since` that removed `file`, and the name that it moved it to.
    pub fn removal_after(&self, file: &str, since: i64) -> Result<Option<(i64, Option<String>)>> {
        let sql = "SELECT number, (SELECT min(file) FROM changes
                                   WHERE number = gone.number AND renamed_from = gone.file)
                   FROM changes AS gone WHERE file = ? AND number > ? AND blob IS NULL
                   ORDER BY number LIMIT 1";
        self.connection.one(sql, params![file, since], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// The latest change to `file` by a commit whose number is below `before`.
    pub fn touch_before(&self, file: &str, before: i64) -> Result<Option<Touch>> {
        let sql = "SELECT * FROM changes JOIN commits USING (number)
                   WHERE file = ? AND changes.number < ? ORDER BY changes.number DESC LIMIT 1";
        self.connection.one(sql, params![file, before], |row| {
            Ok(Touch {
                commit: read_commit(row)?,
                blob: row.get::<_, Option<Id>>("blob")?.map(|id| id.0),
                renamed_from: row.get("renamed_from")?,
            })
        })
    }
}

fn read_commit(row: &Row<'_>) -> rusqlite::Result<Commit> {
    Ok(Commit {
        number: row.get("number")?,
        id: row.get::<_, Id>("id")?.0,
        author: row.get("author")?,
        time: row.get("time")?,
        message: row.get("message")?,
    })
}
