//! Short forms of the usual queries, for the databases that are always SQLite's: a wiki's own, and
//! its indexes.

use std::borrow::Borrow;

use rusqlite::{Connection, OptionalExtension, Params, Row};

use super::Result;

pub trait Queries: Borrow<Connection> {
    /// Runs a statement, and returns how many rows it changed.
    fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        Ok(self.borrow().prepare_cached(sql)?.execute(params)?)
    }

    /// Runs an `INSERT`, and returns the new row's id.
    fn insert(&self, sql: &str, params: impl Params) -> Result<i64> {
        self.run(sql, params)?;
        Ok(self.borrow().last_insert_rowid())
    }

    /// Returns what `read` makes of the first row, or `None` if there is no row.
    fn one<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.borrow().prepare_cached(sql)?.query_row(params, read).optional()?)
    }

    /// Collects what `read` makes of each row.
    fn all<T, C: FromIterator<T>>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<C> {
        Ok(self.borrow().prepare_cached(sql)?.query_map(params, read)?.collect::<Result<C, _>>()?)
    }
}

impl Queries for Connection {}
