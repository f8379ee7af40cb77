//! A git repository as a wiki: its pages, their index, and the one way in which it changes.
//!
//! Answers come from HEAD, by way of an index that catches up with it before each one.

pub mod changes;
pub mod drafts;
pub mod excerpts;
pub mod index_builds;
pub mod job_runner;
pub mod journal;
pub mod open_wiki;
pub mod outside;
pub mod preferences;
pub mod replicas;
pub mod settling;
pub mod slots;

pub use changes::worker_write::{WorkerRequest, WorkerWrite};
pub use drafts::Loan;
pub use job_runner::Pages;

use http::StatusCode;

use crate::base::disk::DiskFull;
use crate::repository::Rejection;
use crate::store;
use crate::web::Refusal;

/// The most that Otterwiki's editor can save.
pub const MAX_PAGE_BYTES: u64 = 16 << 20;
/// Base64 in JSON is held in memory. The browser and git take larger files.
pub const MAX_ATTACHMENT_BYTES: u64 = 100 << 20;

/// Each text says what to do next, to a person or to a model.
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
    /// It is no failure, but what was to follow the commit must not happen.
    #[error("it waits for review as proposal {0}")]
    Proposed(i64),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Failed(#[from] anyhow::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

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
            Error::Outdated | Error::Overtaken => {
                Self::BUSY.retry_after(std::time::Duration::from_secs(1))
            }
            other => anyhow::Error::from(other).into(),
        }
    }
}
