//! The store's errors, and the outages that refusals, retries and repairs tell apart.
//!
//! An outage is found by the types in an `anyhow::Error`'s chain, and never by words. An enum that
//! holds other failures would hide their types from that chain, so the wings' enums of that kind do
//! not implement `std::error::Error`. Each gives up what it holds when it becomes an
//! `anyhow::Error`.

use std::io;
use std::path::{Path, PathBuf};

use rusqlite::ErrorCode;
use rusqlite::ffi::{SQLITE_CONSTRAINT_PRIMARYKEY, SQLITE_CONSTRAINT_UNIQUE};

use crate::base::disk;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// SQLite failed, or a value from either engine did not have the form that its column should.
    #[error("the database failed: {0}")]
    Sqlite(rusqlite::Error),
    /// PostgreSQL refused a statement, and would refuse it again.
    #[error("the database failed: {0}")]
    Postgres(String),
    /// A row would have repeated a value that must be unique, in either engine.
    #[error("the database failed: {0}")]
    Duplicate(String),
    /// A SQLite file could not be opened.
    #[error("cannot open {}: {cause}", path.display())]
    Open { path: PathBuf, cause: String, outage: Option<Outage> },
    /// PostgreSQL is away, overloaded or out of disk, which may pass.
    #[error("the database cannot be reached: {0}")]
    Unreachable(String),
    /// A call to the bucket failed.
    #[error("the object storage failed: {0}")]
    Storage(String),
    /// A local file could not be read or written.
    #[error(transparent)]
    File(#[from] io::Error),
    /// The thread or the task that had the job ended without an answer.
    #[error("a database task was cut short")]
    Interrupted,
}

/// A cause of failure that is no fault of the request or of the code. Waiting or the operator can
/// help.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outage {
    /// PostgreSQL is away.
    Database,
    /// The bucket is away.
    Storage,
    /// This machine's disk is full.
    DiskFull,
    /// A SQLite file is corrupt, or is no database at all.
    DamagedFile,
}

/// Returns the outage that `error` comes of, below any context.
pub fn outage_behind(error: &anyhow::Error) -> Option<Outage> {
    for cause in error.chain() {
        if let Some(cause) = cause.downcast_ref::<Error>() {
            return cause.outage();
        }
        if let Some(cause) = cause.downcast_ref::<rusqlite::Error>() {
            return sqlite_outage(cause);
        }
    }
    disk_outage(error.as_ref())
}

/// Whether the data that was being worked on may be to blame for `error`. It is not if PostgreSQL
/// or the bucket is away, or the disk is full. The data must then not be discarded or given up on.
pub fn may_be_damage(error: &anyhow::Error) -> bool {
    match outage_behind(error) {
        Some(Outage::Database | Outage::Storage | Outage::DiskFull) => false,
        Some(Outage::DamagedFile) | None => true,
    }
}

impl Error {
    pub fn outage(&self) -> Option<Outage> {
        match self {
            Self::Unreachable(_) => Some(Outage::Database),
            Self::Storage(_) => Some(Outage::Storage),
            Self::Sqlite(error) => sqlite_outage(error),
            Self::Open { outage, .. } => *outage,
            Self::File(error) => disk_outage(error),
            Self::Postgres(_) | Self::Duplicate(_) | Self::Interrupted => None,
        }
    }

    /// Returns the error for a SQLite file that `failure` kept from being opened or migrated.
    pub fn opening(path: &Path, failure: anyhow::Error) -> Self {
        let outage = outage_behind(&failure);
        Self::Open { path: path.into(), cause: failure.to_string(), outage }
    }
}

fn sqlite_outage(error: &rusqlite::Error) -> Option<Outage> {
    match error.sqlite_error_code()? {
        ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase => Some(Outage::DamagedFile),
        ErrorCode::DiskFull => Some(Outage::DiskFull),
        _ => None,
    }
}

fn disk_outage(error: &(dyn std::error::Error + 'static)) -> Option<Outage> {
    disk::is_cause_of(error).then_some(Outage::DiskFull)
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error().map(|failure| failure.extended_code.get()) {
            Some(SQLITE_CONSTRAINT_UNIQUE | SQLITE_CONSTRAINT_PRIMARYKEY) => {
                Self::Duplicate(error.to_string())
            }
            _ => Self::Sqlite(error),
        }
    }
}
