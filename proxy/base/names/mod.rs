//! Names that have been parsed: a value of one of these types is valid and canonical.

mod addresses;
mod masking;
mod people;
mod remote;
mod slug;

pub use addresses::{CustomAddress, PublicUrl, Upstream, path_below};
pub use masking::without_addresses;
pub use people::{Did, DisplayName, Domain, Email, Handle, without_invisible_marks};
pub use remote::{HostKey, Remote};
pub use slug::Slug;

/// Why a text is not the name that was asked for, and what would be.
#[derive(Debug, thiserror::Error, PartialEq)]
#[error("{0}")]
pub struct Invalid(pub String);

/// Declares a string type that only its own module can construct.
macro_rules! text_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[derive(serde::Serialize, schemars::JsonSchema)]
        pub struct $name(String);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }
    };
}
pub(crate) use text_type;

/// Declares an enum whose values are written as words, and read in any letter case. `$what` names
/// the kind of value in the message for an unknown word.
macro_rules! word_enum {
    (
        $(#[$doc:meta])* $name:ident, $what:literal, { $($variant:ident = $word:literal),* $(,)? }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, schemars::JsonSchema)]
        pub enum $name {
            $(#[serde(rename = $word)] $variant),*
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word),*
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::base::names::Invalid;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                for &value in Self::ALL {
                    if value.as_str().eq_ignore_ascii_case(text.trim()) {
                        return Ok(value);
                    }
                }
                let words = [$($word),*].join(", ");
                let message = format!("{text:?} is not {}: use one of {words}", $what);
                Err($crate::base::names::Invalid(message))
            }
        }
    };
}
pub(crate) use word_enum;

/// Declares the id of a table's rows. Ids are never used twice.
macro_rules! id_type {
    ($($name:ident),*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        pub struct $name(pub i64);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

id_type!(UserId, WikiId, SessionId);

/// Tells apart the excerpts of one run of the server. It is not stored in the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ExcerptId(pub u64);

/// Locks, workers, indexes and caches each belong to one repository: a wiki's, or an excerpt's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RepositoryId {
    Wiki(WikiId),
    Excerpt(ExcerptId),
}

impl From<WikiId> for RepositoryId {
    fn from(wiki: WikiId) -> Self {
        Self::Wiki(wiki)
    }
}

/// This is the text of the `id` file in the repository's folder.
impl std::fmt::Display for RepositoryId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Wiki(wiki) => wiki.fmt(f),
            Self::Excerpt(excerpt) => write!(f, "excerpt {}", excerpt.0),
        }
    }
}
