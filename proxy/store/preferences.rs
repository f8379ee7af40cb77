//! Reads a wiki's preferences from Otterwiki's own database.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rusqlite::limits::Limit;
use rusqlite::{Connection, OpenFlags};

use super::{BUSY_TIMEOUT, Db, Result};
use crate::secret::Digest;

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
        if self.connection.is_none() && self.path.symlink_metadata().is_ok_and(|one| one.is_file())
        {
            // Not read-only, or the journal of a worker that was killed could not be rolled back.
            let connection =
                Connection::open_with_flags(&self.path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            connection.busy_timeout(BUSY_TIMEOUT)?;
            connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_ROW_BYTES)?;
            connection.execute_batch("PRAGMA trusted_schema = OFF")?;
            self.connection = Some(connection);
        }
        let Some(connection) = &self.connection else { return Ok(BTreeMap::new()) };
        let (_snapshot, db) = (connection.unchecked_transaction()?, Db(connection));
        let sql = "SELECT 1 FROM sqlite_schema WHERE type = 'table' AND name = 'preferences'";
        if db.one(sql, [], |_| Ok(()))?.is_none() {
            return Ok(BTreeMap::new());
        }
        let sql = "SELECT substr(name, 1, 100), CAST(value AS TEXT) FROM
                       (SELECT * FROM preferences LIMIT 200) WHERE value IS NOT NULL";
        db.all(sql, [], |row| {
            let value: String = row.get(1)?;
            let is_short = value.len() <= MAX_VALUE_BYTES;
            Ok((row.get(0)?, if is_short { value } else { Digest::of(value).to_hex() }))
        })
    }
}
