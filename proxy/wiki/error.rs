//! Why a read or a write of a wiki did not happen.

use std::fmt;
use std::time::Duration;

use http::StatusCode;

use crate::base::disk::{self, DiskFull};
use crate::markdown::page_path::InvalidName;
use crate::repository::Rejection;
use crate::search::indexer::{FAR_BEHIND, IndexingError};
use crate::search::query::InvalidQuery;
use crate::store::{self, Outage};
use crate::web::Refusal;

/// The text of each error that a caller can cause tells a person or a model what to do next.
///
/// This is not a `std::error::Error`, for the reason in `store/error.rs`.
#[derive(Debug)]
pub enum Error {
    NotFound(String),
    Invalid(String),
    TooLarge(String),
    Conflict {
        message: String,
        current_revision: Option<String>,
    },
    Refused(Refusal),
    DirtyWorktree,
    FarBehind,
    Outdated,
    Overtaken,
    /// A database of the wiki's own, such as its index, has failed. The index is then built again,
    /// so a failure of the platform's database must be `Failed` instead.
    Store(store::Error),
    Failed(anyhow::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// Whether the change was judged and turned down, and nothing failed.
    pub fn is_a_refusal(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::Invalid(_) | Self::TooLarge(_))
    }

    pub fn outage(&self) -> Option<Outage> {
        match self {
            Self::Store(cause) => cause.outage(),
            Self::Failed(cause) => store::outage_behind(cause),
            Self::Refused(refusal) if refusal.is(&Refusal::DISK_FULL) => Some(Outage::DiskFull),
            _ => None,
        }
    }

    /// Returns a conflict that has no current revision to tell of.
    pub fn conflict(message: impl Into<String>) -> Self {
        Self::Conflict { message: message.into(), current_revision: None }
    }

    /// Returns the error for a request that has waited too long, and may be sent again after
    /// `pause`.
    pub(super) fn busy(pause: Duration) -> Self {
        Refusal::BUSY.retry_after(pause).into()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotFound(message)
            | Self::Invalid(message)
            | Self::TooLarge(message)
            | Self::Conflict { message, .. } => f.write_str(message),
            Self::Refused(refusal) => refusal.fmt(f),
            Self::DirtyWorktree => {
                f.write_str("uncommitted files in the repository are in the way")
            }
            Self::FarBehind => f.write_str(FAR_BEHIND),
            Self::Outdated => f.write_str(
                "the wiki's rules or history have changed since the request was permitted",
            ),
            Self::Overtaken => f.write_str(
                "another gateway's write, or a change of the wiki's grants or rules, came first",
            ),
            Self::Store(cause) => cause.fmt(f),
            Self::Failed(cause) => cause.fmt(f),
        }
    }
}

impl From<Error> for anyhow::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Store(cause) => cause.into(),
            Error::Failed(cause) => cause,
            Error::Refused(refusal) if refusal.is(&Refusal::DISK_FULL) => {
                disk::full_disk_error(refusal.to_string())
            }
            other => Self::msg(other),
        }
    }
}

impl From<store::Error> for Error {
    fn from(cause: store::Error) -> Self {
        Self::Store(cause)
    }
}

impl From<anyhow::Error> for Error {
    fn from(cause: anyhow::Error) -> Self {
        Self::Failed(cause)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Refused(why) => Self::Invalid(format!("The wiki cannot take this: {why}.")),
            Rejection::Failed(error) => error.into(),
        }
    }
}

impl From<DiskFull> for Error {
    fn from(full: DiskFull) -> Self {
        Self::Refused(full.into())
    }
}

impl From<InvalidName> for Error {
    fn from(error: InvalidName) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<InvalidQuery> for Error {
    fn from(error: InvalidQuery) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<IndexingError> for Error {
    fn from(error: IndexingError) -> Self {
        match error {
            IndexingError::FarBehind => Self::FarBehind,
            IndexingError::Index(error) => Self::Store(error),
            IndexingError::Repository(error) => Self::Failed(error),
        }
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Failed(error.into())
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(refusal) => refusal,
            Error::Failed(cause) => cause.into(),
            Error::Invalid(why) => Self::new(StatusCode::BAD_REQUEST, "That cannot be stored", why),
            Error::TooLarge(why) => Self::new(StatusCode::PAYLOAD_TOO_LARGE, "Too large", why),
            Error::NotFound(why) => Self::new(StatusCode::NOT_FOUND, "Not found", why),
            Error::Conflict { message, .. } => {
                Self::new(StatusCode::CONFLICT, "That cannot be done", message)
            }
            Error::Outdated | Error::Overtaken => Self::BUSY.retry_after(Duration::from_secs(1)),
            other => anyhow::Error::from(other).into(),
        }
    }
}
