//! Reads and sets a wiki's preferences in Otterwiki's own database, which is not trusted.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rusqlite::config::DbConfig;
use rusqlite::limits::Limit;
use rusqlite::{Connection, OpenFlags, Transaction, TransactionBehavior};

use super::{BUSY_TIMEOUT, Queries, Result};
use crate::base::secret::Digest;

/// The limit on a row, which is more than a form can send. Without it, a generated column would let
/// a tiny file stand for gigabytes.
const MAX_ROW_BYTES: i32 = 17 << 20;
/// The longest value that `read` returns whole. Of a longer one, such as a menu, the gateway needs
/// to know only when it changes.
const MAX_VALUE_BYTES: usize = 4096;

pub struct Preferences {
    path: PathBuf,
    connection: Option<Connection>,
}

impl Preferences {
    pub fn new(path: PathBuf) -> Self {
        Self { path, connection: None }
    }

    /// Returns the preferences by name. There are none until the wiki's first worker has made the
    /// table.
    pub fn read(&mut self) -> Result<BTreeMap<String, String>> {
        self.read_up_to(MAX_VALUE_BYTES)
    }

    /// Returns the preferences, with its hash in place of each value that is longer than
    /// `max_bytes`.
    pub fn read_up_to(&mut self, max_bytes: usize) -> Result<BTreeMap<String, String>> {
        if self.connection.is_none() {
            self.connection = open_untrusted(&self.path)?;
        }
        let Some(connection) = &self.connection else { return Ok(BTreeMap::new()) };
        let _snapshot = connection.unchecked_transaction()?;
        if !has_table(connection, "preferences")? {
            return Ok(BTreeMap::new());
        }
        let sql = "SELECT substr(name, 1, 100), CAST(value AS TEXT) FROM
                       (SELECT * FROM preferences LIMIT 200) WHERE value IS NOT NULL";
        connection.all(sql, [], |row| {
            let value: String = row.get(1)?;
            let is_short = value.len() <= max_bytes;
            Ok((row.get(0)?, if is_short { value } else { Digest::of(value).to_hex() }))
        })
    }
}

/// Sets these preferences in the database of an excerpt or a replica.
pub fn put_preferences(path: &Path, rows: &BTreeMap<String, String>) -> Result<()> {
    let connection = open_or_make(path)?;
    // A transaction that began by reading would not wait for a draft that is being saved.
    let transaction = Transaction::new_unchecked(&connection, TransactionBehavior::Immediate)?;
    let table = "CREATE TABLE IF NOT EXISTS preferences
                 (name VARCHAR(256) NOT NULL PRIMARY KEY, value TEXT)";
    connection.execute(table, [])?;
    for (name, value) in rows {
        connection.run("INSERT OR REPLACE INTO preferences VALUES (?, ?)", [name, value])?;
    }
    Ok(transaction.commit()?)
}

pub(super) fn open_or_make(path: &Path) -> Result<Connection> {
    let _ = std::fs::File::create_new(path);
    let connection = open_untrusted(path)?;
    Ok(connection.ok_or_else(|| rusqlite::Error::InvalidPath(path.into()))?)
}

/// Opens a database that a worker can have made hold anything. Returns `None` if `path` is not a
/// regular file.
pub(super) fn open_untrusted(path: &Path) -> Result<Option<Connection>> {
    if !path.symlink_metadata().is_ok_and(|metadata| metadata.is_file()) {
        return Ok(None);
    }
    // A read-only connection could not roll back the journal of a worker that was killed.
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_ROW_BYTES)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)?;
    connection.execute_batch("PRAGMA trusted_schema = OFF; PRAGMA temp_store = MEMORY")?;
    Ok(Some(connection))
}

/// Whether there is a table of this name. A view does not count, since it could run for ever.
pub(super) fn has_table(connection: &Connection, name: &str) -> Result<bool> {
    let sql = "SELECT 1 FROM sqlite_schema WHERE type = 'table' AND name = ?";
    Ok(connection.one(sql, [name], |_| Ok(()))?.is_some())
}
