//! One way to query the platform's data, in SQLite or in PostgreSQL.
//!
//! A query is written with SQLite's `?` and `?1`. Values are SQLite's too, so a flag is a number.
//!
//! Two things in the queries look odd because they must suit both engines. `LIMIT 1000000000` means
//! no limit: SQLite takes no `OFFSET` without a `LIMIT`, and the engines spell "all" differently.
//! `CAST(? AS BIGINT)` tells PostgreSQL the type of a parameter that it could not work out.

use std::ops::ControlFlow;

use rusqlite::types::{FromSql, Value, ValueRef};

use super::Result;
use super::shared::Session;

/// A connection to either engine.
pub enum Sql<'a> {
    Sqlite(&'a rusqlite::Connection),
    Postgres(&'a Session),
}

/// A value that can fill one placeholder.
pub trait Param {
    fn value(&self) -> rusqlite::Result<Value>;
}

/// The values for all the placeholders of a query.
pub trait Params {
    fn values(self) -> rusqlite::Result<Vec<Value>>;
}

/// Lists parameters of different types.
macro_rules! params {
    ($($value:expr),* $(,)?) => {
        &[$(&$value as &dyn $crate::store::sql::Param),*] as &[&dyn $crate::store::sql::Param]
    };
}
pub(super) use params;

impl Params for &[&dyn Param] {
    fn values(self) -> rusqlite::Result<Vec<Value>> {
        self.iter().map(|param| param.value()).collect()
    }
}

impl Params for Vec<Value> {
    fn values(self) -> rusqlite::Result<Vec<Value>> {
        Ok(self)
    }
}

impl Params for [Value; 0] {
    fn values(self) -> rusqlite::Result<Vec<Value>> {
        Ok(Vec::new())
    }
}

impl<T: Param> Params for [T; 1] {
    fn values(self) -> rusqlite::Result<Vec<Value>> {
        params![self[0]].values()
    }
}

impl<T: Param> Params for [T; 2] {
    fn values(self) -> rusqlite::Result<Vec<Value>> {
        params![self[0], self[1]].values()
    }
}

impl Sql<'_> {
    /// Runs a statement, and returns how many rows it changed.
    pub fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.execute(sql, params.values()?)
    }

    /// Runs an `INSERT`, and returns the new row's `id`.
    pub fn insert(&self, sql: &str, params: impl Params) -> Result<i64> {
        let id = self.one(&format!("{sql} RETURNING id"), params, |row| row.get(0))?;
        Ok(id.ok_or(rusqlite::Error::QueryReturnedNoRows)?)
    }

    /// Returns what `read` makes of the first row, or `None` if there is no row.
    pub fn one<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        let mut read = Some(read);
        let mut found = None;
        self.visit_rows(sql, params.values()?, &mut |row| {
            if let Some(read) = read.take() {
                found = Some(read(row)?);
            }
            Ok(ControlFlow::Break(()))
        })?;
        Ok(found)
    }

    /// Whether a query finds any row.
    pub fn exists(&self, sql: &str, params: impl Params) -> Result<bool> {
        Ok(self.one(sql, params, |_| Ok(()))?.is_some())
    }

    /// Collects what `read` makes of each row.
    pub fn all<T, C: FromIterator<T>>(
        &self,
        sql: &str,
        params: impl Params,
        mut read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<C> {
        let mut found = Vec::new();
        self.for_each(sql, params, |row| {
            found.push(read(row)?);
            Ok(())
        })?;
        Ok(found.into_iter().collect())
    }

    /// Calls `visit` with each row, and stops at its first error.
    pub fn for_each(
        &self,
        sql: &str,
        params: impl Params,
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        self.visit_rows(sql, params.values()?, &mut |row| {
            visit(row)?;
            Ok(ControlFlow::Continue(()))
        })
    }

    /// Returns SQL for a table that has the texts in the JSON array `array`, as its column `value`.
    pub fn items_of(&self, array: &str) -> String {
        match self {
            Self::Sqlite(_) => format!("json_each({array})"),
            Self::Postgres(_) => format!("json_array_elements_text({array}::text::json)"),
        }
    }

    /// Returns SQL for the condition that the expression `text` has the expression `part` in it.
    pub fn contains(&self, text: &str, part: &str) -> String {
        let function = if matches!(self, Self::Sqlite(_)) { "instr" } else { "strpos" };
        format!("{function}({text}, {part}) > 0")
    }

    fn execute(&self, sql: &str, values: Vec<Value>) -> Result<usize> {
        match self {
            Self::Sqlite(connection) => {
                Ok(connection.prepare_cached(sql)?.execute(rusqlite::params_from_iter(values))?)
            }
            Self::Postgres(session) => Ok(session.query(sql, values)?.row_count),
        }
    }

    /// Runs a query for `one` and `for_each`. It is not generic, so that it is compiled only once.
    fn visit_rows(
        &self,
        sql: &str,
        values: Vec<Value>,
        visit: &mut dyn FnMut(&Row<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        match self {
            Self::Sqlite(connection) => {
                let mut statement = connection.prepare_cached(sql)?;
                let mut rows = statement.query(rusqlite::params_from_iter(values))?;
                while let Some(row) = rows.next()? {
                    if visit(&Row::Sqlite(row))?.is_break() {
                        break;
                    }
                }
            }
            Self::Postgres(session) => {
                let answer = session.query(sql, values)?;
                let columns = answer.statement.columns();
                for values in &answer.rows {
                    if visit(&Row::Postgres { columns, values })?.is_break() {
                        break;
                    }
                }
            }
        }
        Ok(())
    }
}

pub enum Row<'a> {
    Sqlite(&'a rusqlite::Row<'a>),
    Postgres { columns: &'a [tokio_postgres::Column], values: &'a [Value] },
}

/// What a column of a row is found by: its position or its name.
pub trait Column {
    fn position_in(self, row: &Row<'_>) -> rusqlite::Result<usize>;
}

impl Column for usize {
    fn position_in(self, _: &Row<'_>) -> rusqlite::Result<usize> {
        Ok(self)
    }
}

impl Column for &str {
    fn position_in(self, row: &Row<'_>) -> rusqlite::Result<usize> {
        match row {
            Row::Sqlite(row) => row.as_ref().column_index(self),
            Row::Postgres { columns, .. } => {
                let position = columns.iter().position(|column| column.name() == self);
                position.ok_or_else(|| rusqlite::Error::InvalidColumnName(self.into()))
            }
        }
    }
}

impl Row<'_> {
    pub fn get<C: Column, T: FromSql>(&self, column: C) -> rusqlite::Result<T> {
        let position = column.position_in(self)?;
        let value = self.value_at(position)?;
        T::column_result(value).map_err(|error| {
            rusqlite::Error::FromSqlConversionFailure(position, value.data_type(), error.into())
        })
    }

    /// Returns the first two columns.
    pub fn pair<A: FromSql, B: FromSql>(&self) -> rusqlite::Result<(A, B)> {
        Ok((self.get(0)?, self.get(1)?))
    }

    fn value_at(&self, position: usize) -> rusqlite::Result<ValueRef<'_>> {
        match self {
            Self::Sqlite(row) => row.get_ref(position),
            Self::Postgres { values, .. } => match values.get(position) {
                Some(value) => Ok(value.into()),
                None => Err(rusqlite::Error::InvalidColumnIndex(position)),
            },
        }
    }
}
