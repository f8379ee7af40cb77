//! Stores and looks up commits, and the files that each of them changed.

use git2::Oid;
use rusqlite::{Row, params};

use super::{Index, Result, read_oid, read_optional_oid};
use crate::base::clock::Time;
use crate::store::Queries;

pub struct Commit {
    /// The commit's place in the index. It is higher than those of the commit's ancestors.
    pub number: i64,
    pub id: Oid,
    pub author: String,
    pub time: Time,
    pub message: String,
}

/// What one commit did to one file.
pub struct FileChange {
    pub commit: Commit,
    /// The blob that the commit left, or `None` if it removed the file.
    pub blob: Option<Oid>,
    pub renamed_from: Option<String>,
}

/// A commit's removal of a file.
pub struct Removal {
    pub commit_number: i64,
    /// The file's new name, if the commit renamed it.
    pub renamed_to: Option<String>,
}

impl Index {
    /// Adds a commit, and returns its number. Its ancestors must have been added before it.
    pub fn add_commit(&self, id: Oid, author: &str, time: Time, message: &str) -> Result<i64> {
        let values = params![id.to_string(), author, time, message];
        self.connection.insert("INSERT INTO commits VALUES (NULL, ?, ?, ?, ?)", values)
    }

    pub fn add_change(
        &self,
        commit_number: i64,
        file: &str,
        blob: Option<Oid>,
        renamed_from: Option<&str>,
    ) -> Result<()> {
        let values = params![file, commit_number, blob.map(|id| id.to_string()), renamed_from];
        self.connection.run("INSERT OR REPLACE INTO changes VALUES (?, ?, ?, ?)", values)?;
        // `assign_last_commits` works out the file's last commit again, at the end of the update.
        self.connection.run("UPDATE files SET number = NULL WHERE file = ?", [file])?;
        Ok(())
    }

    pub fn last_commit_of(&self, file: &str) -> Result<Option<Commit>> {
        let sql = "SELECT commits.* FROM files JOIN commits USING (number) WHERE file = ?";
        self.connection.one(sql, [file], read_commit)
    }

    /// Returns whether any commit in the history has changed `file`.
    pub fn has_had(&self, file: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM changes WHERE file = ?";
        let row = self.connection.one(sql, [file], |_| Ok(()))?;
        Ok(row.is_some())
    }

    /// Returns the commits whose ids start with `prefix`, which must be lower-case hex. It returns
    /// two at most, which is enough to tell that a prefix is ambiguous.
    pub fn commits_starting(&self, prefix: &str) -> Result<Vec<Commit>> {
        let sql = "SELECT * FROM commits WHERE id >= ?1 AND id < ?1 || 'g' LIMIT 2";
        self.connection.all(sql, [prefix], read_commit)
    }

    /// Returns commits, the newest first.
    pub fn commits(&self, offset: usize, limit: usize) -> Result<Vec<Commit>> {
        let sql = "SELECT * FROM commits ORDER BY number DESC LIMIT ? OFFSET ?";
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        let offset = i64::try_from(offset).unwrap_or(i64::MAX);
        self.connection.all(sql, [limit, offset], read_commit)
    }

    pub fn files_changed_by(&self, commit: &Commit) -> Result<Vec<String>> {
        let sql = "SELECT file FROM changes WHERE number = ? ORDER BY file";
        self.connection.all(sql, [commit.number], |row| row.get(0))
    }

    /// Returns the first removal of `file` by a commit whose number is above `since`.
    pub fn removal_after(&self, file: &str, since: i64) -> Result<Option<Removal>> {
        let sql = "SELECT number, (SELECT min(file) FROM changes
                                   WHERE number = gone.number AND renamed_from = gone.file)
                   FROM changes AS gone WHERE file = ? AND number > ? AND blob IS NULL
                   ORDER BY number LIMIT 1";
        self.connection.one(sql, params![file, since], |row| {
            Ok(Removal { commit_number: row.get(0)?, renamed_to: row.get(1)? })
        })
    }

    /// Returns the latest change to `file` by a commit whose number is below `before`.
    pub fn last_change_before(&self, file: &str, before: i64) -> Result<Option<FileChange>> {
        let sql = "SELECT * FROM changes JOIN commits USING (number)
                   WHERE file = ? AND changes.number < ? ORDER BY changes.number DESC LIMIT 1";
        self.connection.one(sql, params![file, before], |row| {
            Ok(FileChange {
                commit: read_commit(row)?,
                blob: read_optional_oid(row, "blob")?,
                renamed_from: row.get("renamed_from")?,
            })
        })
    }
}

fn read_commit(row: &Row<'_>) -> rusqlite::Result<Commit> {
    Ok(Commit {
        number: row.get("number")?,
        id: read_oid(row, "id")?,
        author: row.get("author")?,
        time: row.get("time")?,
        message: row.get("message")?,
    })
}
