//! The operations that change users, wikis, grants and tokens. Every way in calls these, so a
//! rule exists once. They block, and run inside the caller's transaction.

pub mod explain;
pub mod grants;
pub mod sign_in;
pub mod tokens;
pub mod users;
pub mod wikis;

use crate::store;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    NotFound(String),
    /// The request breaks a rule. The text says which, and what to do.
    #[error("{0}")]
    Refused(String),
    #[error("they are not admitted")]
    NotAdmitted,
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("{0:#}")]
    Failed(#[from] anyhow::Error),
}

pub type Result<T> = std::result::Result<T, Error>;
