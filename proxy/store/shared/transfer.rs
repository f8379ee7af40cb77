//! Copies the platform's tables between SQLite and PostgreSQL. SQLite's schema says which they are.

use rusqlite::types::Value;

use crate::store::sql::{Row, Sql, params};
use crate::store::{Db, Result};

const ROWS_AT_ONCE: usize = 200;
/// A draft can be as large as a page, so fewer are fetched together.
const DRAFTS_AT_ONCE: usize = 10;
const BYTES_AT_ONCE: usize = 4 << 20;

struct Table {
    name: String,
    columns: Vec<String>,
    /// Some queries go by the order in which rows came.
    order: &'static str,
}

impl Table {
    /// In the order in which they were made, so a row comes after those that it refers to. The jobs
    /// are left out, since each database's triggers ask for those that the copied rows need.
    fn all(sqlite: &Db<'_>, postgres: &Db<'_>) -> Result<Vec<Self>> {
        let sql = "SELECT name FROM sqlite_schema
                   WHERE type = 'table' AND name NOT IN ('generation', 'jobs', 'sqlite_sequence')
                   ORDER BY rowid";
        let table = |name: String| {
            let columns =
                sqlite.0.all("SELECT name FROM pragma_table_info(?)", [&name], |row| row.get(0))?;
            let sql =
                "SELECT FROM pg_attribute WHERE attrelid = to_regclass(?) AND attname = 'rowid'";
            let order = if postgres.0.run(sql, [&name])? > 0 { "ORDER BY rowid" } else { "" };
            Ok(Self { name, columns, order })
        };
        sqlite.0.all::<_, Vec<_>>(sql, [], |row| row.get(0))?.into_iter().map(table).collect()
    }

    fn select(&self) -> String {
        format!("SELECT {} FROM {} {}", self.columns.join(", "), self.name, self.order)
    }

    fn read(&self, row: &Row<'_>) -> rusqlite::Result<Vec<Value>> {
        (0..self.columns.len()).map(|at| row.get(at)).collect()
    }

    fn insert(&self, into: &Db<'_>, rows: Vec<Vec<Value>>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let row = format!("({})", vec!["?"; self.columns.len()].join(", "));
        let (columns, marks) = (self.columns.join(", "), vec![row; rows.len()].join(", "));
        let values: Vec<Value> = rows.into_iter().flatten().collect();
        // PostgreSQL would otherwise insist on choosing a draft's id.
        let keep_ids =
            if matches!(into.0, Sql::Postgres(_)) { "OVERRIDING SYSTEM VALUE" } else { "" };
        let sql = format!("INSERT INTO {} ({columns}) {keep_ids} VALUES {marks}", self.name);
        into.0.run(&sql, values).map(drop)
    }
}

fn size_of(value: &Value) -> usize {
    match value {
        Value::Text(text) => text.len(),
        Value::Blob(bytes) => bytes.len(),
        _ => 8,
    }
}

impl Db<'_> {
    /// From PostgreSQL, into a new SQLite database.
    pub fn copy_to(&self, sqlite: &Db<'_>) -> Result<()> {
        for table in Table::all(sqlite, self)? {
            let name = &table.name;
            self.0
                .run(&format!("DECLARE {name}_rows NO SCROLL CURSOR FOR {}", table.select()), [])?;
            let count = if name == "drafts" { DRAFTS_AT_ONCE } else { ROWS_AT_ONCE };
            let fetch = format!("FETCH {count} FROM {name}_rows");
            while let rows = self.0.all::<_, Vec<_>>(&fetch, [], |row| table.read(row))?
                && !rows.is_empty()
            {
                table.insert(sqlite, rows)?;
            }
        }
        // A new user or wiki must not get the id of one that was removed.
        let sql =
            "SELECT name FROM sqlite_schema WHERE type = 'table' AND sql LIKE '%AUTOINCREMENT%'";
        for name in sqlite.0.all::<String, Vec<_>>(sql, [], |row| row.get(0))? {
            let sql = "SELECT coalesce(pg_sequence_last_value(pg_get_serial_sequence(?, 'id')::regclass), 0)";
            let last: Option<i64> = self.0.one(sql, [&name], |row| row.get(0))?;
            sqlite.0.run("DELETE FROM sqlite_sequence WHERE name = ?", [&name])?;
            sqlite.0.run("INSERT INTO sqlite_sequence VALUES (?, ?)", params![name, last])?;
        }
        Ok(())
    }

    /// Whether anybody, or any wiki, is in it.
    pub fn is_in_use(&self) -> Result<bool> {
        Ok(self
            .0
            .one("SELECT 1 FROM users UNION ALL SELECT 1 FROM wikis LIMIT 1", [], |_| Ok(()))?
            .is_some())
    }

    /// Into PostgreSQL, in place of whatever gateways have left there before anyone signed in.
    pub fn copy_from(&self, sqlite: &Db<'_>) -> Result<()> {
        for table in Table::all(sqlite, self)? {
            self.0.run(&format!("DELETE FROM {}", table.name), [])?;
            let (mut rows, mut bytes, mut outcome) = (Vec::new(), 0, Ok(()));
            sqlite.0.all::<_, ()>(&table.select(), [], |row| {
                if outcome.is_ok() {
                    let row = table.read(row)?;
                    bytes += row.iter().map(size_of).sum::<usize>();
                    rows.push(row);
                }
                if rows.len() == ROWS_AT_ONCE || bytes > BYTES_AT_ONCE {
                    (outcome, bytes) = (table.insert(self, std::mem::take(&mut rows)), 0);
                }
                Ok(())
            })?;
            outcome.and_then(|()| table.insert(self, rows))?;
        }
        let sql = "SELECT name, seq FROM sqlite_sequence
                   UNION ALL SELECT 'session_cookies', coalesce(max(id), 0) FROM session_cookies";
        for (name, last) in sqlite.0.all::<(String, i64), Vec<_>>(sql, [], |row| row.pair())? {
            let sql = "SELECT FROM setval(pg_get_serial_sequence(?1, 'id'), greatest(?2::bigint, 1), ?2 > 0)";
            self.0.run(sql, params![name, last])?;
        }
        self.ask_for_waiting_mail()?;
        // A draft that is dated in the future could not be replaced or discarded until then.
        let sql = "UPDATE drafts SET saved_at = now_ms() / 1000 WHERE saved_at > now_ms() / 1000";
        self.0.run(sql, [])?;
        self.0.run("DELETE FROM keys", [])?;
        self.0.run("UPDATE generation SET value = random_number()", []).map(drop)
    }
}
