//! What lets each table be read for many users in one query.

use std::collections::HashMap;

use rusqlite::types::Value;

use super::sql::Params;
use crate::base::names::UserId;

/// The users whose ids are from `first` to `last`, inclusive. As a query's parameters, it fills in
/// `BETWEEN ? AND ?`.
#[derive(Clone, Copy)]
pub(super) struct UserRange {
    pub first: UserId,
    pub last: UserId,
}

impl Params for UserRange {
    fn values(self) -> rusqlite::Result<Vec<Value>> {
        [self.first, self.last].values()
    }
}

/// A query's rows, grouped by user. Each user's rows keep their order.
pub(super) struct ByUser<T>(HashMap<UserId, Vec<T>>);

impl<T> ByUser<T> {
    pub fn empty() -> Self {
        Self(HashMap::new())
    }

    pub fn rows(&self) -> impl Iterator<Item = &T> {
        self.0.values().flatten()
    }

    /// Removes one user's rows, and returns them.
    pub fn take(&mut self, user: UserId) -> Vec<T> {
        self.0.remove(&user).unwrap_or_default()
    }
}

impl<T> FromIterator<(UserId, T)> for ByUser<T> {
    fn from_iter<I: IntoIterator<Item = (UserId, T)>>(rows: I) -> Self {
        let mut grouped = Self::empty();
        for (user, row) in rows {
            grouped.0.entry(user).or_default().push(row);
        }
        grouped
    }
}
