//! Why a read or a write of a wiki did not happen.

use std::time::Duration;

use http::StatusCode;

use crate::base::disk::DiskFull;
use crate::markdown::page_path::InvalidName;
use crate::repository::Rejection;
use crate::search::indexer::IndexingError;
use crate::search::query::InvalidQuery;
use crate::store;
use crate::web::Refusal;

/// The text of each error that a caller can cause tells a person or a model what to do next.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{message}")]
    Conflict { message: String, current_revision: Option<String> },
    #[error("{0}")]
    Refused(Refusal),
    #[error("uncommitted files in the repository are in the way")]
    DirtyWorktree,
    #[error("the index is too far behind for a request to wait")]
    FarBehind,
    #[error("the wiki's rules or history have changed since the request was permitted")]
    Outdated,
    #[error("another gateway's write, or a change of the wiki's grants or rules, came first")]
    Overtaken,
    /// A database of the wiki's own, such as its index, has failed. The index is then built again,
    /// so a failure of the platform's database must be `Failed` instead.
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Failed(#[from] anyhow::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// Whether the change was judged and turned down, and nothing failed.
    pub fn is_a_refusal(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::Invalid(_) | Self::TooLarge(_))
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
