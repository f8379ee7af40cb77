//! The store's errors, and how to find the outage behind one that other errors have wrapped.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use rusqlite::ErrorCode;
use rusqlite::ffi::{SQLITE_CONSTRAINT_PRIMARYKEY, SQLITE_CONSTRAINT_UNIQUE};

/// How the message of `Error::Unreachable` starts, for callers that have only its text.
pub const UNREACHABLE: &str = "the database cannot be reached";
/// How the message of `Error::Storage` starts, for callers that have only its text.
pub const NO_STORAGE: &str = "the object storage failed";

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Error {
    /// SQLite failed, or a value from either engine did not have the form that its column should.
    Sqlite(rusqlite::Error),
    /// PostgreSQL refused a statement, and would refuse it again.
    Postgres(String),
    /// A row would have repeated a value that must be unique, in either engine.
    Duplicate(String),
    /// A SQLite file could not be opened.
    Open { path: PathBuf, cause: String },
    /// A SQLite file could not be opened, because it is damaged or the disk is full.
    OpenInOutage { path: PathBuf, cause: String, outage: Outage },
    /// PostgreSQL is away or overloaded, which may pass.
    Unreachable(String),
    /// A call to the bucket failed.
    Storage(String),
    /// A local file could not be read or written.
    File(io::Error),
    /// The thread or the task that had the job ended without an answer.
    Interrupted,
}

/// A cause of failure that is no fault of the request or of the code. Waiting or the operator can
/// help.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Outage {
    #[error("{UNREACHABLE}")]
    Database,
    #[error("{NO_STORAGE}")]
    Storage,
    #[error("the disk is full")]
    DiskFull,
    #[error("a database file is damaged")]
    DamagedFile,
}

thread_local! {
    /// Whether `outage_behind` is going through a chain of errors on this thread.
    static IS_SEEKING_OUTAGE: Cell<bool> = const { Cell::new(false) };
}

/// Returns the outage behind the store's error in `error`, however that has been wrapped.
///
/// An `#[error(transparent)]` wrapper hides the type of what it wraps, and passes on only its
/// `source()`. So the store's error gives its `Outage` as its source. It does so only during this
/// call, because `{:#}` prints every source, and each message would end by repeating itself.
pub fn outage_behind(error: &anyhow::Error) -> Option<Outage> {
    IS_SEEKING_OUTAGE.set(true);
    let outage = error.chain().find_map(|cause| cause.downcast_ref::<Outage>());
    IS_SEEKING_OUTAGE.set(false);
    outage.copied()
}

impl Error {
    /// Whether `error` comes from PostgreSQL or the bucket being away, so that a retry may work.
    pub fn is_an_engines(error: &anyhow::Error) -> bool {
        matches!(outage_behind(error), Some(Outage::Database | Outage::Storage))
    }

    /// Whether a SQLite file is corrupt, or is no database at all.
    pub fn is_damage(&self) -> bool {
        self.outage() == Some(&Outage::DamagedFile)
    }

    fn outage(&self) -> Option<&Outage> {
        match self {
            Self::Unreachable(_) => Some(&Outage::Database),
            Self::Storage(_) => Some(&Outage::Storage),
            Self::Sqlite(error) => sqlite_outage(error),
            Self::OpenInOutage { outage, .. } => Some(outage),
            Self::File(error) => match error.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                    Some(&Outage::DiskFull)
                }
                _ => None,
            },
            Self::Postgres(_) | Self::Duplicate(_) | Self::Open { .. } | Self::Interrupted => None,
        }
    }

    /// Returns the error for a SQLite file that `failure` kept from being opened or migrated.
    pub(super) fn opening(path: &Path, failure: &anyhow::Error) -> Self {
        let outage = match failure.downcast_ref::<rusqlite::Error>() {
            Some(error) => sqlite_outage(error).copied(),
            None => outage_behind(failure),
        };
        let path = path.to_owned();
        let cause = failure.to_string();
        match outage {
            Some(outage) => Self::OpenInOutage { path, cause, outage },
            None => Self::Open { path, cause },
        }
    }
}

fn sqlite_outage(error: &rusqlite::Error) -> Option<&'static Outage> {
    match error.sqlite_error_code()? {
        ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase => Some(&Outage::DamagedFile),
        ErrorCode::DiskFull => Some(&Outage::DiskFull),
        _ => None,
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(cause) => write!(f, "the database failed: {cause}"),
            Self::Postgres(cause) | Self::Duplicate(cause) => {
                write!(f, "the database failed: {cause}")
            }
            Self::Open { path, cause } | Self::OpenInOutage { path, cause, .. } => {
                write!(f, "cannot open {}: {cause}", path.display())
            }
            Self::Unreachable(cause) => write!(f, "{UNREACHABLE}: {cause}"),
            Self::Storage(cause) => write!(f, "{NO_STORAGE}: {cause}"),
            Self::File(cause) => fmt::Display::fmt(cause, f),
            Self::Interrupted => f.write_str("a database task was cut short"),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        if IS_SEEKING_OUTAGE.get()
            && let Some(outage) = self.outage()
        {
            return Some(outage);
        }
        match self {
            Self::File(error) => error.source(),
            _ => None,
        }
    }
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

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::File(error)
    }
}
