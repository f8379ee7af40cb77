//! OAuth scopes, which set the most that an OAuth token may do.

use std::fmt;
use std::str::FromStr;

use super::{Flags, Role};
use crate::base::names::Invalid;

/// The scope of an OAuth token. Each scope includes those before it, and none gives `ADMIN`.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub enum Scope {
    Read,
    /// A person may choose this scope in place of `Write`, so no client needs to know of it.
    Propose,
    Write,
}

impl Scope {
    /// The scopes that are advertised to clients.
    pub const NAMES: [&str; 2] = ["wiki:read", "wiki:write"];

    /// Returns the widest of our scopes in `names`, and ignores any others. Each item may hold
    /// several names, separated by spaces.
    pub fn among<'a>(names: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        let scope_named = |name| match name {
            "wiki:read" => Some(Self::Read),
            "wiki:propose" => Some(Self::Propose),
            "wiki:write" => Some(Self::Write),
            _ => None,
        };
        names.into_iter().flat_map(str::split_whitespace).filter_map(scope_named).max()
    }

    pub fn flags(self) -> Flags {
        match self {
            Self::Read => Role::Viewer.flags(),
            Self::Propose => Role::Contributor.flags(),
            Self::Write => Role::Editor.flags(),
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Read => "wiki:read",
            Self::Propose => "wiki:read wiki:propose",
            Self::Write => "wiki:read wiki:write",
        })
    }
}

impl FromStr for Scope {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Self::among([text])
            .ok_or_else(|| Invalid(format!("{text:?} is not a scope: use wiki:read or wiki:write")))
    }
}
