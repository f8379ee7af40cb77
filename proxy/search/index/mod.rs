//! Stores one wiki's index of pages, links and history. The index is a SQLite file of its own,
//! which can be thrown away at any time. The wiki's workers can read it, and take their listings
//! from it.

mod files;
mod history;
mod pages;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
pub use files::File;
use git2::Oid;
pub use history::Commit;
pub use pages::{Page, PageFacts};
use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ValueRef};
use rusqlite::{Connection, OpenFlags, Row, params};

use crate::store::{Error, Queries, Result};

/// Raise it when the schema changes, or what is put into it.
const FORMAT: u32 = 4;

pub struct Index {
    path: PathBuf,
    connection: Connection,
}

/// What an index was last built from.
#[derive(Default)]
pub struct IndexState {
    pub head: Option<Oid>,
    /// The `Debug` form of the `NamingStyle` that the pages were read with.
    pub style: String,
}

impl Index {
    /// Opens the index at `path`. An index that cannot be read, or is of another format, is
    /// replaced by an empty one.
    pub fn open(path: &Path) -> Result<Self> {
        let connection = match connect(path) {
            Ok(connection) => connection,
            Err(_) => {
                Self::remove(path);
                connect(path)?
            }
        };
        connection.execute_batch(
            "CREATE VIRTUAL TABLE temp.vocabulary USING fts5vocab (main, words, row)",
        )?;
        Ok(Self { path: path.into(), connection })
    }

    /// Deletes the index at `path`, with the files that SQLite keeps beside it.
    pub fn remove(path: &Path) {
        for suffix in ["", "-wal", "-shm"] {
            let mut name = path.as_os_str().to_owned();
            name.push(suffix);
            let _ = fs::remove_file(name);
        }
    }

    /// Returns whether `path` holds an index that an earlier or a later release made.
    pub fn is_of_another_format(path: &Path) -> bool {
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE);
        let format = connection.and_then(|connection| format_of(&connection));
        format.is_ok_and(|format| format != FORMAT)
    }

    pub fn was_removed(&self) -> bool {
        !self.path.exists()
    }

    pub fn state(&self) -> Result<IndexState> {
        let state = self.connection.one("SELECT * FROM state", [], |row| {
            Ok(IndexState { head: read_optional_oid(row, "head")?, style: row.get("style")? })
        })?;
        Ok(state.unwrap_or_default())
    }

    /// Runs `job` in a transaction that also records `head` and `style` as the index's state.
    pub fn update<E: From<Error>>(
        &self,
        head: Option<Oid>,
        style: &str,
        job: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        let transaction = self.connection.unchecked_transaction().map_err(Error::from)?;
        job()?;
        self.assign_last_commits()?;
        let values = params![head.map(|id| id.to_string()), style];
        self.connection.run("UPDATE state SET head = ?, style = ?", values)?;
        Ok(transaction.commit().map_err(Error::from)?)
    }

    pub fn forget_history(&self) -> Result<()> {
        Ok(self.connection.execute_batch(
            "UPDATE files SET number = NULL; DELETE FROM commits; DELETE FROM changes",
        )?)
    }

    pub fn forget_files(&self) -> Result<()> {
        Ok(self.connection.execute_batch(
            "DELETE FROM files; DELETE FROM pages; DELETE FROM links;
             DELETE FROM listings; DELETE FROM texts;
             INSERT INTO words (words) VALUES ('delete-all')",
        )?)
    }
}

/// Opens the database, and creates its tables if it is new.
fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.set_prepared_statement_cache_capacity(48);
    // A power cut may cost the last updates, which are then made again.
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")?;
    // The sandbox has no temporary folder.
    connection.execute_batch("PRAGMA temp_store = MEMORY")?;
    match format_of(&connection)? {
        0 => connection.execute_batch(&format!(
            "BEGIN; {} PRAGMA user_version = {FORMAT}; COMMIT",
            include_str!("schema.sql")
        ))?,
        FORMAT => {}
        _ => return Err(Error::opening(path, anyhow!("another format"))),
    }
    Ok(connection)
}

fn format_of(connection: &Connection) -> rusqlite::Result<u32> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

/// Reads a git object's id from a column that holds it in hex.
struct OidColumn(Oid);

impl FromSql for OidColumn {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_str()?.parse().map(Self).map_err(FromSqlError::other)
    }
}

fn read_oid(row: &Row<'_>, column: &str) -> rusqlite::Result<Oid> {
    let OidColumn(id) = row.get(column)?;
    Ok(id)
}

fn read_optional_oid(row: &Row<'_>, column: &str) -> rusqlite::Result<Option<Oid>> {
    let value: Option<OidColumn> = row.get(column)?;
    Ok(value.map(|OidColumn(id)| id))
}

/// Returns the two texts between which every path below `folder` sorts. `0` is the character after
/// `/`.
fn bounds_below(folder: &str) -> [String; 2] {
    [format!("{folder}/"), format!("{folder}0")]
}
