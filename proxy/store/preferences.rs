//! Reads a wiki's preferences from Otterwiki's own database.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rusqlite::config::DbConfig;
use rusqlite::limits::Limit;
use rusqlite::{Connection, OpenFlags, Transaction, TransactionBehavior};

use super::{BUSY_TIMEOUT, Queries, Result};
use crate::base::secret::Digest;

/// More than a form can send. A generated column lets a tiny file stand for gigabytes.
const MAX_ROW_BYTES: i32 = 17 << 20;
/// Of a longer value, such as a menu, the gateway needs to know only when it changes.
const MAX_VALUE_BYTES: usize = 4096;

pub struct Preferences {
    path: PathBuf,
    connection: Option<Connection>,
}

impl Preferences {
    pub fn new(path: PathBuf) -> Self {
        Self { path, connection: None }
    }

    /// Empty until the wiki's first worker has made the table.
    pub fn read(&mut self) -> Result<BTreeMap<String, String>> {
        self.read_up_to(MAX_VALUE_BYTES)
    }

    /// A longer value is read as its hash.
    pub fn read_up_to(&mut self, bytes: usize) -> Result<BTreeMap<String, String>> {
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
            let is_short = value.len() <= bytes;
            Ok((row.get(0)?, if is_short { value } else { Digest::of(value).to_hex() }))
        })
    }
}

/// Sets these in the database of an excerpt or a replica.
pub fn put_preferences(path: &Path, rows: &BTreeMap<String, String>) -> Result<()> {
    let connection = open_or_make(path)?;
    // One that began by reading would not wait for a draft that is being saved.
    let transaction = Transaction::new_unchecked(&connection, TransactionBehavior::Immediate)?;
    let table = "CREATE TABLE IF NOT EXISTS preferences (name VARCHAR(256) NOT NULL PRIMARY KEY, value TEXT)";
    connection.execute(table, [])?;
    for (name, value) in rows {
        connection.run("INSERT OR REPLACE INTO preferences VALUES (?, ?)", [name, value])?;
    }
    Ok(transaction.commit()?)
}

pub(super) fn open_or_make(path: &Path) -> Result<Connection> {
    let _ = std::fs::File::create_new(path);
    open_untrusted(path)?.map_or_else(|| Err(rusqlite::Error::InvalidPath(path.into()).into()), Ok)
}

/// A worker can make its database hold anything. `None` if there is no such file.
pub(super) fn open_untrusted(path: &Path) -> Result<Option<Connection>> {
    if !path.symlink_metadata().is_ok_and(|one| one.is_file()) {
        return Ok(None);
    }
    // Not read-only, or the journal of a worker that was killed could not be rolled back.
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_ROW_BYTES)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)?;
    connection.execute_batch("PRAGMA trusted_schema = OFF; PRAGMA temp_store = MEMORY")?;
    Ok(Some(connection))
}

/// A view could run for ever, so it does not count.
pub(super) fn has_table(connection: &Connection, name: &str) -> Result<bool> {
    let sql = "SELECT 1 FROM sqlite_schema WHERE type = 'table' AND name = ?";
    Ok(connection.one(sql, [name], |_| Ok(()))?.is_some())
}
