//! Copies the platform's tables between SQLite and PostgreSQL. SQLite's schema says which they are.

use rusqlite::types::Value;

use crate::store::sql::{Row, Sql, params};
use crate::store::{Db, Result};

const MAX_BATCH_ROWS: usize = 200;
/// A draft can be as large as a page, so fewer are fetched together.
const MAX_BATCH_DRAFTS: usize = 10;
/// A batch of rows is sent to PostgreSQL once it is larger than this.
const MAX_BATCH_BYTES: usize = 4 << 20;

struct Table {
    name: String,
    columns: Vec<String>,
    /// An `ORDER BY` clause for a table whose queries go by the order in which its rows came. For
    /// any other table it is empty.
    order: &'static str,
}

impl Table {
    /// Returns the tables in the order in which they were made, so that a row is copied after those
    /// that it refers to. The jobs are left out, since each database's triggers ask for those that
    /// the copied rows need.
    fn all(sqlite: &Db<'_>, postgres: &Db<'_>) -> Result<Vec<Self>> {
        let sql = "SELECT name FROM sqlite_schema
                   WHERE type = 'table' AND name NOT IN ('generation', 'jobs', 'sqlite_sequence')
                   ORDER BY rowid";
        let names: Vec<String> = sqlite.sql.all(sql, [], |row| row.get(0))?;
        let mut tables = Vec::new();
        for name in names {
            let columns =
                sqlite
                    .sql
                    .all("SELECT name FROM pragma_table_info(?)", [&name], |row| row.get(0))?;
            let sql =
                "SELECT FROM pg_attribute WHERE attrelid = to_regclass(?) AND attname = 'rowid'";
            let order = if postgres.sql.run(sql, [&name])? > 0 { "ORDER BY rowid" } else { "" };
            tables.push(Self { name, columns, order });
        }
        Ok(tables)
    }

    fn select(&self) -> String {
        format!("SELECT {} FROM {} {}", self.columns.join(", "), self.name, self.order)
    }

    fn read(&self, row: &Row<'_>) -> rusqlite::Result<Vec<Value>> {
        (0..self.columns.len()).map(|position| row.get(position)).collect()
    }

    fn insert(&self, into: &Db<'_>, rows: Vec<Vec<Value>>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let columns = self.columns.join(", ");
        let row_placeholders = format!("({})", vec!["?"; self.columns.len()].join(", "));
        let placeholders = vec![row_placeholders; rows.len()].join(", ");
        // PostgreSQL would otherwise insist on choosing a draft's id.
        let keep_ids =
            if matches!(into.sql, Sql::Postgres(_)) { "OVERRIDING SYSTEM VALUE" } else { "" };
        let sql = format!("INSERT INTO {} ({columns}) {keep_ids} VALUES {placeholders}", self.name);
        let values: Vec<Value> = rows.into_iter().flatten().collect();
        into.sql.run(&sql, values)?;
        Ok(())
    }

    /// Copies the rows through a cursor, since PostgreSQL's answer to a query is read whole.
    fn copy_to_sqlite(&self, postgres: &Db<'_>, sqlite: &Db<'_>) -> Result<()> {
        let name = &self.name;
        let declare = format!("DECLARE {name}_rows NO SCROLL CURSOR FOR {}", self.select());
        postgres.sql.run(&declare, [])?;
        let count = if name == "drafts" { MAX_BATCH_DRAFTS } else { MAX_BATCH_ROWS };
        let fetch = format!("FETCH {count} FROM {name}_rows");
        loop {
            let batch: Vec<_> = postgres.sql.all(&fetch, [], |row| self.read(row))?;
            if batch.is_empty() {
                return Ok(());
            }
            self.insert(sqlite, batch)?;
        }
    }

    fn copy_to_postgres(&self, sqlite: &Db<'_>, postgres: &Db<'_>) -> Result<()> {
        let mut batch = Vec::new();
        let mut batch_bytes = 0;
        sqlite.sql.for_each(&self.select(), [], |row| {
            let values = self.read(row)?;
            batch_bytes += values.iter().map(approximate_bytes).sum::<usize>();
            batch.push(values);
            if batch.len() == MAX_BATCH_ROWS || batch_bytes > MAX_BATCH_BYTES {
                self.insert(postgres, std::mem::take(&mut batch))?;
                batch_bytes = 0;
            }
            Ok(())
        })?;
        self.insert(postgres, batch)
    }
}

fn approximate_bytes(value: &Value) -> usize {
    match value {
        Value::Text(text) => text.len(),
        Value::Blob(bytes) => bytes.len(),
        _ => 8,
    }
}

impl Db<'_> {
    /// Copies this PostgreSQL database into a new SQLite one.
    pub fn copy_to(&self, sqlite: &Db<'_>) -> Result<()> {
        for table in Table::all(sqlite, self)? {
            table.copy_to_sqlite(self, sqlite)?;
        }
        // A new user or wiki must not get the id of one that was removed.
        let sql =
            "SELECT name FROM sqlite_schema WHERE type = 'table' AND sql LIKE '%AUTOINCREMENT%'";
        for name in sqlite.sql.all::<String, Vec<_>>(sql, [], |row| row.get(0))? {
            let sql = "SELECT coalesce(
                           pg_sequence_last_value(pg_get_serial_sequence(?, 'id')::regclass), 0)";
            let last: Option<i64> = self.sql.one(sql, [&name], |row| row.get(0))?;
            sqlite.sql.run("DELETE FROM sqlite_sequence WHERE name = ?", [&name])?;
            sqlite.sql.run("INSERT INTO sqlite_sequence VALUES (?, ?)", params![name, last])?;
        }
        Ok(())
    }

    /// Whether the database has any user or any wiki.
    pub fn is_in_use(&self) -> Result<bool> {
        self.sql.exists("SELECT 1 FROM users UNION ALL SELECT 1 FROM wikis LIMIT 1", [])
    }

    /// Copies a SQLite database into this PostgreSQL one, in place of whatever gateways have left
    /// here before anyone signed in.
    pub fn copy_from(&self, sqlite: &Db<'_>) -> Result<()> {
        for table in Table::all(sqlite, self)? {
            self.sql.run(&format!("DELETE FROM {}", table.name), [])?;
            table.copy_to_postgres(sqlite, self)?;
        }
        // Each table's ids go on from where SQLite's had got to.
        let sql = "SELECT name, seq FROM sqlite_sequence
                   UNION ALL SELECT 'session_cookies', coalesce(max(id), 0) FROM session_cookies";
        for (name, last) in sqlite.sql.all::<(String, i64), Vec<_>>(sql, [], |row| row.pair())? {
            let sql = "SELECT FROM setval(pg_get_serial_sequence(?1, 'id'),
                           greatest(?2::bigint, 1), ?2 > 0)";
            self.sql.run(sql, params![name, last])?;
        }
        self.ask_for_waiting_mail()?;
        // A draft that is dated in the future could not be replaced or discarded until then.
        let sql = "UPDATE drafts SET saved_at = now_ms() / 1000 WHERE saved_at > now_ms() / 1000";
        self.sql.run(sql, [])?;
        self.sql.run("DELETE FROM keys", [])?;
        self.sql.run("UPDATE generation SET value = random_number()", [])?;
        Ok(())
    }
}
