//! Why no worker answered a request.

use std::fmt;
use std::time::Duration;

use crate::web::Refusal;

/// This is not a `std::error::Error`, for the reason in `store/error.rs`.
#[derive(Debug)]
pub enum Error {
    Busy,
    Down { retry_in: Duration },
    TimedOut,
    Died,
    Failed(anyhow::Error),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Busy => f.write_str("too many requests are waiting"),
            Self::Down { .. } => f.write_str("the wiki's workers do not start"),
            Self::TimedOut => f.write_str("the worker took too long"),
            Self::Died => f.write_str("the worker died"),
            Self::Failed(cause) => cause.fmt(f),
        }
    }
}

impl From<anyhow::Error> for Error {
    fn from(cause: anyhow::Error) -> Self {
        Self::Failed(cause)
    }
}

impl From<Error> for anyhow::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Failed(cause) => cause,
            other => Self::msg(other),
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Busy => Self::BUSY.retry_after(Duration::from_secs(2)),
            Error::Down { retry_in } => Self::WIKI_DOWN.retry_after(retry_in),
            Error::TimedOut => Self::TIMED_OUT,
            Error::Died => Self::WIKI_UNREACHABLE,
            Error::Failed(error) => error.into(),
        }
    }
}
