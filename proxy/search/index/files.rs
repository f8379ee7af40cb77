//! The files at HEAD.

use git2::Oid;
use rusqlite::{Row, params};

use super::{Id, Index, Result, bounds};
use crate::base::clock::Time;
use crate::markdown::listing::{Listing, fold};
use crate::repository::Entry;
use crate::store::Queries;

pub struct File {
    pub path: String,
    pub entry: Entry,
    /// `None` for a symlink that leads to no file.
    pub content: Option<Oid>,
    pub size: u64,
    pub changed_at: Time,
}

const FILES: &str = "SELECT files.*, time FROM files LEFT JOIN commits USING (number)";

impl Index {
    pub fn file(&self, path: &str) -> Result<Option<File>> {
        self.connection.one(&format!("{FILES} WHERE file = ?"), [path], read_file)
    }

    pub fn files(&self) -> Result<Vec<File>> {
        self.connection.all(FILES, [], read_file)
    }

    pub fn files_below(&self, folder: &str) -> Result<Vec<File>> {
        let sql = format!("{FILES} WHERE file > ? AND file < ? ORDER BY file");
        self.connection.all(&sql, bounds(folder), read_file)
    }

    /// How many files are pages, and the bytes in those that are not.
    pub fn totals(&self) -> Result<(u64, u64)> {
        let sql = "SELECT count(*) FILTER (WHERE file GLOB '*.md'),
                          coalesce(sum(size) FILTER (WHERE file NOT GLOB '*.md'), 0) FROM files";
        let read = |row: &Row<'_>| Ok((row.get::<_, i64>(0)? as u64, row.get::<_, i64>(1)? as u64));
        Ok(self.connection.one(sql, [], read)?.unwrap_or_default())
    }

    /// The pages that are not symlinks.
    pub fn page_files(&self) -> Result<Vec<File>> {
        let sql = format!("{FILES} WHERE file IN (SELECT file FROM pages) AND mode != 40960");
        self.connection.all(&sql, [], read_file)
    }

    pub fn symlinks(&self) -> Result<Vec<File>> {
        self.connection.all(&format!("{FILES} WHERE mode = 40960"), [], read_file)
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
        self.connection.run("INSERT INTO files VALUES (?, ?, ?, ?, ?, NULL)", values).map(drop)
    }

    /// `bytes` is `None` for a page that is too large to be read.
    pub fn put_listing(&self, path: &str, is_link: bool, bytes: Option<&[u8]>) -> Result<()> {
        let Listing { top, headings } = bytes.map(|one| Listing::of(path, one)).unwrap_or_default();
        let values = params![path, is_link, top, headings];
        self.connection.run("INSERT INTO listings VALUES (?, ?, ?, ?)", values)?;
        let text = bytes.map(|bytes| fold(&format!("{path}\n{}", String::from_utf8_lossy(bytes))));
        let values = params![path, text.map(String::into_bytes)];
        self.connection.run("INSERT INTO texts VALUES (?, ?)", values).map(drop)
    }

    /// Removes it as a page too.
    pub fn remove_file(&self, path: &str) -> Result<()> {
        if self.connection.run("DELETE FROM files WHERE file = ?", [path])? > 0 {
            self.remove_page(path)?;
            self.connection.run("DELETE FROM listings WHERE file = ?", [path])?;
            self.connection.run("DELETE FROM texts WHERE file = ?", [path])?;
        }
        Ok(())
    }

    /// A merge may have dropped a later change, so the commit must have left this very blob.
    pub fn date_files(&self) -> Result<()> {
        let sql = "UPDATE files SET number = coalesce(
                       (SELECT number FROM changes WHERE file = files.file AND blob = files.blob
                        ORDER BY number DESC LIMIT 1),
                       (SELECT max(number) FROM commits))
                   WHERE number IS NULL";
        self.connection.run(sql, []).map(drop)
    }
}

fn read_file(row: &Row<'_>) -> rusqlite::Result<File> {
    Ok(File {
        path: row.get("file")?,
        entry: Entry { id: row.get::<_, Id>("blob")?.0, mode: row.get("mode")? },
        content: row.get::<_, Option<Id>>("content")?.map(|id| id.0),
        size: row.get::<_, i64>("size")? as u64,
        changed_at: row.get::<_, Option<Time>>("time")?.unwrap_or(Time(0)),
    })
}
