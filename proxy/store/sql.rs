//! One way to query the platform's data, in SQLite or in PostgreSQL.
//!
//! A query is written with SQLite's `?` and `?1`. Values are SQLite's too, so a flag is a number.

use rusqlite::types::{FromSql, Value, ValueRef};

use super::Result;
use super::shared::Session;

pub enum Sql<'a> {
    Sqlite(&'a rusqlite::Connection),
    Postgres(&'a Session),
}

pub trait Param {
    fn value(&self) -> rusqlite::Result<Value>;
}

pub trait Params {
    fn values(self) -> rusqlite::Result<Vec<Value>>;
}

macro_rules! params {
    ($($value:expr),* $(,)?) => {
        &[$(&$value as &dyn $crate::store::sql::Param),*] as &[&dyn $crate::store::sql::Param]
    };
}
pub(super) use params;

impl Params for &[&dyn Param] {
    fn values(self) -> rusqlite::Result<Vec<Value>> {
        self.iter().map(|one| one.value()).collect()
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
    /// Returns how many rows changed.
    pub fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.execute(sql, params.values()?)
    }

    /// Returns the new row's `id`.
    pub fn insert(&self, sql: &str, params: impl Params) -> Result<i64> {
        let id = self.one(&format!("{sql} RETURNING id"), params, |row| row.get(0))?;
        Ok(id.ok_or(rusqlite::Error::QueryReturnedNoRows)?)
    }

    pub fn one<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        let (mut read, mut found) = (Some(read), None);
        self.each(sql, params.values()?, &mut |row| {
            found = read.take().map(|read| read(row)).transpose()?;
            Ok(false)
        })?;
        Ok(found)
    }

    pub fn all<T, C: FromIterator<T>>(
        &self,
        sql: &str,
        params: impl Params,
        mut read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<C> {
        let mut found = Vec::new();
        self.each(sql, params.values()?, &mut |row| {
            found.push(read(row)?);
            Ok(true)
        })?;
        Ok(found.into_iter().collect())
    }

    /// For `FROM`: the texts of a JSON array, as the column `value`.
    pub fn items_of(&self, array: &str) -> String {
        match self {
            Self::Sqlite(_) => format!("json_each({array})"),
            Self::Postgres(_) => format!("json_array_elements_text({array}::text::json)"),
        }
    }

    /// Whether `text` has `part` in it.
    pub fn contains(&self, text: &str, part: &str) -> String {
        let function = if matches!(self, Self::Sqlite(_)) { "instr" } else { "strpos" };
        format!("{function}({text}, {part}) > 0")
    }

    fn execute(&self, sql: &str, values: Vec<Value>) -> Result<usize> {
        match self {
            Self::Sqlite(connection) => {
                Ok(connection.prepare_cached(sql)?.execute(rusqlite::params_from_iter(values))?)
            }
            Self::Postgres(session) => Ok(session.query(sql, values)?.changed),
        }
    }

    /// `read` says whether to go on.
    fn each(
        &self,
        sql: &str,
        values: Vec<Value>,
        read: &mut dyn FnMut(&Row<'_>) -> rusqlite::Result<bool>,
    ) -> Result<()> {
        match self {
            Self::Sqlite(connection) => {
                let mut statement = connection.prepare_cached(sql)?;
                let mut rows = statement.query(rusqlite::params_from_iter(values))?;
                while let Some(row) = rows.next()?
                    && read(&Row::Sqlite(row))?
                {}
            }
            Self::Postgres(session) => {
                let answer = session.query(sql, values)?;
                for values in &answer.rows {
                    if !read(&Row::Postgres(answer.statement.columns(), values))? {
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
    Postgres(&'a [tokio_postgres::Column], &'a [Value]),
}

/// Its position, or its name.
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
            Row::Postgres(columns, _) => (columns.iter().position(|one| one.name() == self))
                .ok_or_else(|| rusqlite::Error::InvalidColumnName(self.into())),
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

    pub fn pair<A: FromSql, B: FromSql>(&self) -> rusqlite::Result<(A, B)> {
        Ok((self.get(0)?, self.get(1)?))
    }

    fn value_at(&self, position: usize) -> rusqlite::Result<ValueRef<'_>> {
        match self {
            Self::Sqlite(row) => row.get_ref(position),
            Self::Postgres(_, values) => (values.get(position).map(ValueRef::from))
                .ok_or(rusqlite::Error::InvalidColumnIndex(position)),
        }
    }
}
