//! Reads a wiki's preferences from Otterwiki's own database.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rusqlite::{Connection, OpenFlags};

use super::{BUSY_TIMEOUT, Db, Result};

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
            connection.execute_batch("PRAGMA trusted_schema = OFF")?;
            self.connection = Some(connection);
        }
        let Some(db) = self.connection.as_ref().map(Db) else { return Ok(BTreeMap::new()) };
        let sql = "SELECT 1 FROM sqlite_schema WHERE type = 'table' AND name = 'preferences'";
        if db.one(sql, [], |_| Ok(()))?.is_none() {
            return Ok(BTreeMap::new());
        }
        let sql = "SELECT name, CAST(value AS TEXT) FROM preferences WHERE value IS NOT NULL";
        db.all(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))
    }
}
