//! Why an operation on the platform did not happen.

use std::fmt;

use crate::access::plans::QuotaExceeded;
use crate::base::names::Invalid;
use crate::store;

/// This is not a `std::error::Error`, for the reason in `store/error.rs`.
#[derive(Debug)]
pub enum Error {
    NotFound(String),
    Invalid(Invalid),
    /// The change cannot be made as things stand.
    Conflict(String),
    Refused(String),
    OverLimit(QuotaExceeded),
    /// A write through another gateway has changed the wiki since it was read for this change.
    Overtaken,
    NotAdmitted,
    Store(store::Error),
    Failed(anyhow::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotFound(message) | Self::Conflict(message) | Self::Refused(message) => {
                f.write_str(message)
            }
            Self::Invalid(invalid) => invalid.fmt(f),
            Self::OverLimit(exceeded) => exceeded.fmt(f),
            Self::Overtaken => {
                f.write_str("the wiki kept changing meanwhile, so nothing was done; try again")
            }
            Self::NotAdmitted => f.write_str("this account may not sign in here"),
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
            other => Self::msg(other),
        }
    }
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::Invalid(invalid)
    }
}

impl From<QuotaExceeded> for Error {
    fn from(exceeded: QuotaExceeded) -> Self {
        Self::OverLimit(exceeded)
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
