//! Stores and looks up the files of the indexed commit.
//!
//! In the SQL, the mode 40960 is git's mode for a symlink, 120000 in octal.

use git2::Oid;
use rusqlite::{Row, params};

use super::{Index, Result, bounds_below, read_oid, read_optional_oid};
use crate::base::clock::Time;
use crate::markdown::listing::{Listing, fold_case};
use crate::repository::Entry;
use crate::store::Queries;

pub struct File {
    pub path: String,
    pub entry: Entry,
    /// The blob that holds the file's bytes, which for a symlink is its target's. It is `None` for
    /// a submodule, and for a symlink that leads to no file.
    pub content: Option<Oid>,
    pub size: u64,
    pub changed_at: Time,
}

const SELECT_FILES: &str = "SELECT files.*, time FROM files LEFT JOIN commits USING (number)";

#[derive(Default)]
pub struct Totals {
    pub pages: u64,
    pub attachments_bytes: u64,
}

impl Index {
    pub fn file(&self, path: &str) -> Result<Option<File>> {
        self.connection.one(&format!("{SELECT_FILES} WHERE file = ?"), [path], read_file)
    }

    pub fn files(&self) -> Result<Vec<File>> {
        self.connection.all(SELECT_FILES, [], read_file)
    }

    pub fn files_below(&self, folder: &str) -> Result<Vec<File>> {
        let sql = format!("{SELECT_FILES} WHERE file > ? AND file < ? ORDER BY file");
        self.connection.all(&sql, bounds_below(folder), read_file)
    }

    /// Returns the number of files that are pages, and the total bytes of those that are not.
    pub fn totals(&self) -> Result<Totals> {
        let sql = "SELECT count(*) FILTER (WHERE file GLOB '*.md'),
                          coalesce(sum(size) FILTER (WHERE file NOT GLOB '*.md'), 0) FROM files";
        let totals = self.connection.one(sql, [], |row| {
            let pages: i64 = row.get(0)?;
            let attachment_bytes: i64 = row.get(1)?;
            Ok(Totals { pages: pages as u64, attachments_bytes: attachment_bytes as u64 })
        })?;
        Ok(totals.unwrap_or_default())
    }

    /// Returns the files of the pages that are not symlinks.
    pub fn page_files(&self) -> Result<Vec<File>> {
        let sql =
            format!("{SELECT_FILES} WHERE file IN (SELECT file FROM pages) AND mode != 40960");
        self.connection.all(&sql, [], read_file)
    }

    pub fn symlinks(&self) -> Result<Vec<File>> {
        self.connection.all(&format!("{SELECT_FILES} WHERE mode = 40960"), [], read_file)
    }

    pub fn put_file(
        &self,
        path: &str,
        entry: Entry,
        content: Option<Oid>,
        size: u64,
    ) -> Result<()> {
        let content = content.map(|id| id.to_string());
        let values = params![path, entry.id.to_string(), entry.mode, content, size as i64];
        self.connection.run("INSERT INTO files VALUES (?, ?, ?, ?, ?, NULL)", values)?;
        Ok(())
    }

    /// Stores what the workers need of a `.md` file for Otterwiki's listings and search. `bytes` is
    /// `None` if the file has no content, or is too large to be read.
    pub fn put_listing(&self, path: &str, is_link: bool, bytes: Option<&[u8]>) -> Result<()> {
        let listing = bytes.map(|bytes| Listing::of(path, bytes)).unwrap_or_default();
        let values = params![path, is_link, listing.top, listing.headings];
        self.connection.run("INSERT INTO listings VALUES (?, ?, ?, ?)", values)?;

        let folded = bytes.map(|bytes| {
            let name_and_text = format!("{path}\n{}", String::from_utf8_lossy(bytes));
            fold_case(&name_and_text).into_bytes()
        });
        self.connection.run("INSERT INTO texts VALUES (?, ?)", params![path, folded])?;
        Ok(())
    }

    /// Removes a file, and everything that is stored about it as a page.
    pub fn remove_file(&self, path: &str) -> Result<()> {
        let removed = self.connection.run("DELETE FROM files WHERE file = ?", [path])?;
        if removed > 0 {
            self.remove_page(path)?;
            self.connection.run("DELETE FROM listings WHERE file = ?", [path])?;
            self.connection.run("DELETE FROM texts WHERE file = ?", [path])?;
        }
        Ok(())
    }

    /// Records which commit last changed each file that has none recorded. A merge may have dropped
    /// a later change, so that commit must have left the very blob that the file has. If no commit
    /// did, the newest one stands in.
    pub(super) fn assign_last_commits(&self) -> Result<()> {
        let sql = "UPDATE files SET number = coalesce(
                       (SELECT number FROM changes WHERE file = files.file AND blob = files.blob
                        ORDER BY number DESC LIMIT 1),
                       (SELECT max(number) FROM commits))
                   WHERE number IS NULL";
        self.connection.run(sql, [])?;
        Ok(())
    }
}

fn read_file(row: &Row<'_>) -> rusqlite::Result<File> {
    Ok(File {
        path: row.get("file")?,
        entry: Entry { id: read_oid(row, "blob")?, mode: row.get("mode")? },
        content: read_optional_oid(row, "content")?,
        size: row.get::<_, i64>("size")? as u64,
        changed_at: row.get::<_, Option<Time>>("time")?.unwrap_or(Time(0)),
    })
}
