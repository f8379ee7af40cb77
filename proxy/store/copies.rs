//! Whole copies of a database: ours, and those of Otterwiki's that come in or go out.

use std::collections::BTreeMap;
use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::mpsc;

use anyhow::{Context, Result};
use rusqlite::{Connection, OpenFlags, Row};

use super::preferences::{has_table, open_untrusted};
use super::{BUSY_TIMEOUT, Queries, StoredDraft, otterwiki_drafts};
use crate::base::clock::MINUTE;

/// Copies one moment of a database that may be in use, to a new file that only its owner can read.
pub fn snapshot(database: &Path, to: &Path) -> Result<()> {
    let copy = || copy_of(&open(database)?, to);
    copy().with_context(|| format!("cannot copy {}", database.display()))
}

pub(super) fn copy_of(connection: &Connection, to: &Path) -> Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(to)?;
    connection.execute("VACUUM INTO ?", [to.to_str().context("the path is not UTF-8")?])?;
    Ok(file.sync_all()?)
}

fn open(path: &Path) -> Result<Connection> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.execute_batch("PRAGMA trusted_schema = OFF; PRAGMA temp_store = MEMORY")?;
    Ok(connection)
}

/// Writes a new database that holds these preferences and nothing else.
pub fn write_preferences(to: &Path, preferences: &BTreeMap<String, String>) -> Result<()> {
    let connection = Connection::open_in_memory()?;
    add_preferences(&connection, preferences)?;
    copy_of(&connection, to)
}

fn add_preferences(db: &Connection, preferences: &BTreeMap<String, String>) -> Result<()> {
    db.run("CREATE TABLE preferences (name VARCHAR(256) NOT NULL PRIMARY KEY, value TEXT)", [])?;
    for (name, value) in preferences {
        db.run("INSERT INTO preferences VALUES (?, ?)", [name, value])?;
    }
    Ok(())
}

/// How the password hash of an export's account starts. Otterwiki itself hashes in other ways.
pub const EXPORTS_HASH_METHOD: &str = "pbkdf2:sha256:10000";

/// Makes an admin the only account in a plain Otterwiki's database, which need not exist yet.
pub fn write_admin(database: &Path, name: &str, email: &str, password_hash: &str) -> Result<()> {
    OpenOptions::new().append(true).create(true).mode(0o600).open(database)?;
    let db = open(database)?;
    db.execute_batch(
        "DROP TABLE IF EXISTS user;
         CREATE TABLE user (
             id INTEGER NOT NULL PRIMARY KEY, name VARCHAR(128), email VARCHAR(128),
             password_hash VARCHAR(512), first_seen DATETIME, last_seen DATETIME,
             is_approved BOOLEAN, is_admin BOOLEAN, email_confirmed BOOLEAN,
             allow_read BOOLEAN, allow_write BOOLEAN, allow_upload BOOLEAN
         );
         CREATE UNIQUE INDEX ix_user_email ON user (email)",
    )?;
    let sql = "INSERT INTO user VALUES (1, ?, ?, ?, datetime(), datetime(), 1, 1, 1, 1, 1, 1)";
    db.run(sql, [name, email, password_hash])?;
    Ok(())
}

/// A copy of a plain Otterwiki's database.
pub struct OtterwikiDatabase {
    connection: Connection,
    _watchdog: mpsc::Sender<()>,
}

pub struct Account {
    pub email: String,
    pub is_approved: bool,
    pub is_admin: bool,
    pub is_confirmed: bool,
    /// These are the account's own rights, which it has whatever the wiki's levels.
    pub may_read: bool,
    pub may_write: bool,
    pub may_upload: bool,
}

/// Returns `None` for the account that an export made.
fn read_account(row: &Row<'_>) -> rusqlite::Result<Option<Account>> {
    // Older releases lack some of the columns.
    let flag = |column: &str| row.get(column).unwrap_or(false);
    let hash: String = row.get("password_hash").unwrap_or_default();
    if hash.split('$').next() == Some(EXPORTS_HASH_METHOD) {
        return Ok(None);
    }
    Ok(Some(Account {
        email: row.get("email")?,
        is_approved: flag("is_approved"),
        is_admin: flag("is_admin"),
        is_confirmed: flag("email_confirmed"),
        may_read: flag("allow_read"),
        may_write: flag("allow_write"),
        may_upload: flag("allow_upload"),
    }))
}

impl OtterwikiDatabase {
    pub fn open(path: &Path) -> Result<Self> {
        let connection = open_untrusted(path)?.context("it is not a file")?;
        // A generated column can make any query as slow as it likes, so a thread interrupts
        // whatever is running once a minute. It ends when `watchdog` is dropped.
        let interrupt = connection.get_interrupt_handle();
        let (watchdog, closed) = mpsc::channel();
        std::thread::spawn(move || {
            while closed.recv_timeout(MINUTE) == Err(mpsc::RecvTimeoutError::Timeout) {
                interrupt.interrupt();
            }
        });
        Ok(Self { connection, _watchdog: watchdog })
    }

    fn has(&self, table: &str) -> Result<bool> {
        Ok(has_table(&self.connection, table)?)
    }

    pub fn preferences(&self) -> Result<BTreeMap<String, String>> {
        if !self.has("preferences")? {
            return Ok(BTreeMap::new());
        }
        let sql = "SELECT upper(substr(name, 1, 100)), CAST(value AS TEXT) FROM preferences
             WHERE length(CAST(value AS BLOB)) <= 1000000 LIMIT 200";
        Ok(self.connection.all(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))?)
    }

    /// Returns the accounts, except the one that an export made: whoever imports it names the
    /// owner.
    pub fn accounts(&self) -> Result<Vec<Account>> {
        if !self.has("user")? {
            return Ok(Vec::new());
        }
        let sql = "SELECT * FROM user WHERE length(CAST(email AS BLOB)) < 1000 LIMIT 100000";
        let accounts: Vec<Option<Account>> = self.connection.all(sql, [], read_account)?;
        Ok(accounts.into_iter().flatten().collect())
    }

    /// Returns the drafts, the oldest first. Their authors are known only by their addresses.
    pub fn drafts(&self) -> Result<Vec<StoredDraft>> {
        if !self.has("drafts")? {
            return Ok(Vec::new());
        }
        let mut drafts = otterwiki_drafts::read_all(&self.connection)?;
        for stored in &mut drafts {
            // An earlier release's export names accounts by ids that mean nothing elsewhere.
            stored.author.user = None;
            // A draft is found by its author's address, and ours are in lower case.
            stored.author.address.make_ascii_lowercase();
        }
        Ok(drafts)
    }
}
