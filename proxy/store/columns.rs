//! How the gateway's types are kept in columns.

use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ToSql, Value, ValueRef};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::sql::Param;
use crate::access::{Flags, Level, Role, Scope, Subject, Subtree, Team};
use crate::base::clock::Time;
use crate::base::names::{
    CustomAddress, DisplayName, Domain, Email, Handle, HostKey, Remote, SessionId, Slug, Upstream,
    UserId, WikiId,
};
use crate::base::secret::Digest;

/// Stores each plain type as the one after its arrow, which SQLite has a value for.
macro_rules! stored_as_is {
    ($($name:ty => $owned:ty),*) => {$(
        impl Param for $name {
            fn value(&self) -> rusqlite::Result<Value> {
                Ok(<$owned>::from(self.to_owned()).into())
            }
        }
    )*};
}

stored_as_is!(bool => bool, i32 => i64, u32 => i64, i64 => i64, str => String, String => String);
stored_as_is!(Vec<u8> => Vec<u8>, [u8; 32] => Vec<u8>);

impl<T: Param + ?Sized> Param for &T {
    fn value(&self) -> rusqlite::Result<Value> {
        (**self).value()
    }
}

impl<T: Param> Param for Option<T> {
    fn value(&self) -> rusqlite::Result<Value> {
        self.as_ref().map_or(Ok(Value::Null), Param::value)
    }
}

/// Stores each type as the text that it displays as, and parses that when it is read.
macro_rules! stored_as_text {
    ($($name:ty),*) => {$(
        impl $crate::store::sql::Param for $name {
            fn value(&self) -> rusqlite::Result<rusqlite::types::Value> {
                Ok(self.to_string().into())
            }
        }

        impl rusqlite::types::FromSql for $name {
            fn column_result(
                value: rusqlite::types::ValueRef<'_>,
            ) -> rusqlite::types::FromSqlResult<Self> {
                value.as_str()?.parse().map_err(rusqlite::types::FromSqlError::other)
            }
        }
    )*};
}
pub(super) use stored_as_text;

/// Stores each newtype as the value that it wraps.
macro_rules! stored_as_inner {
    ($($name:ident),*) => {$(
        impl Param for $name {
            fn value(&self) -> rusqlite::Result<Value> {
                self.0.value()
            }
        }

        impl ToSql for $name {
            fn to_sql(&self, column: Assign<'_>) -> rusqlite::Result<()> {
                self.0.to_sql(column)
            }
        }

        impl FromSql for $name {
            fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
                FromSql::column_result(value).map($name)
            }
        }
    )*};
}

stored_as_text!(CustomAddress, DisplayName, Domain, Handle, HostKey, Remote, Slug, Upstream);
stored_as_text!(Level, Role, Scope, Subject, Team);
stored_as_inner!(Digest, SessionId, Time, UserId, WikiId);

impl Param for Email {
    fn value(&self) -> rusqlite::Result<Value> {
        self.as_str().value()
    }
}

/// An address is read back exactly, and not as leniently as one that a person pasted.
impl FromSql for Email {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        Self::from_provider(value.as_str()?).map_err(FromSqlError::other)
    }
}

impl Param for Subtree {
    fn value(&self) -> rusqlite::Result<Value> {
        Ok(self.to_string().into())
    }
}

/// A name is not parsed as if a person had typed it, since a rule can follow its page to any name.
impl FromSql for Subtree {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        Self::at(value.as_str()?).ok_or(FromSqlError::InvalidType)
    }
}

/// Reads a git blob's id from its hexadecimal text.
pub struct BlobId(pub git2::Oid);

impl FromSql for BlobId {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_str()?.parse().map(Self).map_err(FromSqlError::other)
    }
}

impl Param for Flags {
    fn value(&self) -> rusqlite::Result<Value> {
        Ok(self.bits().into())
    }
}

impl FromSql for Flags {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        u8::column_result(value).map(Self::from_bits_truncate)
    }
}

/// Stores a value as JSON text.
pub struct Json<T>(pub T);

impl<T: Serialize> Param for Json<T> {
    fn value(&self) -> rusqlite::Result<Value> {
        let text = serde_json::to_string(&self.0).map(Value::Text);
        text.map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))
    }
}

impl<T: Serialize> ToSql for Json<T> {
    fn to_sql(&self, column: Assign<'_>) -> rusqlite::Result<()> {
        self.value()?.into_sql(column)
    }
}

impl<T: DeserializeOwned> FromSql for Json<T> {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        serde_json::from_str(value.as_str()?).map(Json).map_err(FromSqlError::other)
    }
}
