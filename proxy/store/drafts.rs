//! The editor's drafts, in Otterwiki's own database.

use std::path::Path;

use rusqlite::types::Value;
use rusqlite::{Connection, Transaction, TransactionBehavior, params};

use super::preferences::{has_table, open_or_make, open_untrusted};
use super::{Queries, Result};
use crate::base::clock::Time;
use crate::base::names::UserId;
use crate::base::secret::{Digest, random};

/// The same as a worker makes.
const AUTHORS: &str =
    "CREATE TABLE IF NOT EXISTS draft_authors (email TEXT PRIMARY KEY, user INTEGER)";

/// The same as Otterwiki makes.
const DRAFTS: &str = "CREATE TABLE IF NOT EXISTS drafts (id INTEGER NOT NULL PRIMARY KEY,
    pagepath VARCHAR(2048), revision VARCHAR(64), author_email VARCHAR(256), content TEXT,
    cursor_line INTEGER, cursor_ch INTEGER, datetime DATETIME)";
const LOANS: &str = "CREATE TABLE IF NOT EXISTS loans (email TEXT PRIMARY KEY, mark INTEGER)";
const FIELDS: &str = "revision, content, cursor_line, cursor_ch, datetime";
/// A worker's limits, which it cannot hold others' drafts to from inside an excerpt.
const MOST_EACH: usize = 200;
const BYTES_EACH: usize = 21 << 20;
pub(super) const BYTES_IN_ALL: i64 = 64 << 20;
const BYTES_RESERVED: usize = 1 << 20;

pub struct Drafts(Connection);

#[derive(PartialEq)]
pub struct Draft {
    pub page: String,
    fields: [Value; 5],
}

/// Each person has some room, however much the others take.
pub(super) fn grows_past_its_reserve(old: &[Draft], new: &[Draft]) -> bool {
    let size = |drafts: &[Draft]| drafts.iter().map(Draft::size).sum::<usize>();
    size(new) > size(old).max(BYTES_RESERVED)
}

impl Draft {
    pub(super) fn to_json(&self) -> [serde_json::Value; 5] {
        self.fields.each_ref().map(|field| match field {
            Value::Text(text) => text.as_str().into(),
            Value::Integer(number) => (*number).into(),
            _ => serde_json::Value::Null,
        })
    }

    pub(super) fn from_json(page: String, fields: [serde_json::Value; 5]) -> Self {
        let field = |field| match field {
            serde_json::Value::String(text) => Value::Text(text),
            other => other.as_i64().into(),
        };
        Self { page, fields: fields.map(field) }
    }

    pub(super) fn size(&self) -> usize {
        let size = |value: &Value| match value {
            Value::Text(text) => text.len(),
            Value::Blob(bytes) => bytes.len(),
            _ => 8,
        };
        self.page.len() + self.fields.iter().map(size).sum::<usize>()
    }
}

pub struct DraftAuthor {
    pub address: String,
    /// `None` for drafts that were imported, or are an earlier release's.
    pub user: Option<UserId>,
    pub last_saved: Time,
}

impl Drafts {
    /// `None` if the wiki has never had a worker.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let Some(connection) = open_untrusted(path)? else { return Ok(None) };
        Ok(has_table(&connection, "drafts")?.then_some(Self(connection)))
    }

    /// For one user's drafts. As a worker does, it drops what an earlier account left at their
    /// address, and follows a change of address.
    pub fn open_for(path: &Path, address: &str, user: UserId) -> Result<Self> {
        let connection = open_or_make(path)?;
        let known = "SELECT 1 FROM draft_authors WHERE email = ? AND user = ?";
        if !connection.one(known, params![address, user], |_| Ok(())).is_ok_and(|row| row.is_some())
        {
            let transaction =
                Transaction::new_unchecked(&connection, TransactionBehavior::Immediate)?;
            connection.execute_batch(&format!("{DRAFTS}; {AUTHORS}"))?;
            for sql in [
                "DELETE FROM drafts WHERE author_email IN (SELECT email FROM draft_authors WHERE email = ?1 AND user != ?2)",
                "UPDATE drafts SET author_email = ?1 WHERE author_email IN (SELECT email FROM draft_authors WHERE user = ?2)",
                "DELETE FROM draft_authors WHERE email = ?1 OR user = ?2",
                "INSERT INTO draft_authors VALUES (?1, ?2)",
            ] {
                connection.run(sql, params![address, user])?;
            }
            transaction.commit()?;
        }
        Ok(Self(connection))
    }

    /// With none, for a database that is being put together.
    pub fn make(path: &Path) -> Result<Self> {
        let connection = open_or_make(path)?;
        connection.execute_batch(&format!(
            "{DRAFTS}; {AUTHORS}; DELETE FROM drafts; DELETE FROM draft_authors;
             DROP TABLE IF EXISTS loans"
        ))?;
        Ok(Self(connection))
    }

    pub fn of(&self, address: &str) -> Result<Vec<Draft>> {
        let sql = format!(
            "SELECT CAST(pagepath AS TEXT), {FIELDS} FROM drafts WHERE author_email = ? AND pagepath NOTNULL LIMIT {MOST_EACH}"
        );
        let mut bytes = 0;
        let drafts: Vec<Option<Draft>> = self.0.all(&sql, [address], |row| {
            let fields = [row.get(1)?, row.get(2)?, row.get(3)?, row.get(4)?, row.get(5)?];
            let draft = Draft { page: row.get(0)?, fields };
            bytes += draft.size();
            Ok(Some(draft).filter(|_| bytes <= BYTES_EACH))
        })?;
        Ok(drafts.into_iter().flatten().collect())
    }

    /// Says whether the wiki had room for them. If not, nothing is changed.
    pub fn exchange(&self, address: &str, old: &[Draft], new: &[Draft]) -> Result<bool> {
        let transaction = Transaction::new_unchecked(&self.0, TransactionBehavior::Immediate)?;
        for gone in old.iter().filter(|one| !new.contains(one)) {
            self.discard(address, &gone.page)?;
        }
        new.iter().filter(|one| !old.contains(one)).try_for_each(|one| self.put(address, one))?;
        let sql = "SELECT coalesce(sum(octet_length(content)), 0) FROM drafts";
        if grows_past_its_reserve(old, new)
            && self.0.one(sql, [], |row| row.get(0))? > Some(BYTES_IN_ALL)
        {
            return Ok(false);
        }
        Ok(transaction.commit().map(|()| true)?)
    }

    pub fn put(
        &self,
        address: &str,
        Draft { page, fields: [a, b, c, d, e] }: &Draft,
    ) -> Result<()> {
        self.discard(address, page)?;
        // Housekeeping's form names a draft by its id, so that must be the same at each loan.
        // If it is taken, SQLite picks another.
        let [h, i, j, k, l, m, ..] = Digest::of(format!("{address}\0{page}")).0;
        let id = i64::from_be_bytes([0, 0, h, i, j, k, l, m]);
        let sql = format!(
            "INSERT INTO drafts (id, author_email, pagepath, {FIELDS})
             VALUES (nullif(?1, (SELECT id FROM drafts WHERE id = ?1)), ?, ?, ?, ?, ?, ?, ?)"
        );
        self.0.run(&sql, params![id, address, page, a, b, c, d, e]).map(drop)
    }

    /// In place of any that they have here. Returns the loan's mark.
    pub fn lend(&self, address: &str, drafts: &[Draft]) -> Result<i64> {
        let transaction = Transaction::new_unchecked(&self.0, TransactionBehavior::Immediate)?;
        self.remove(address)?;
        drafts.iter().try_for_each(|one| self.put(address, one))?;
        let mark = i64::from_le_bytes(random());
        self.0.execute(LOANS, [])?;
        self.0.run("INSERT OR REPLACE INTO loans VALUES (?, ?)", params![address, mark])?;
        Ok(transaction.commit().map(|()| mark)?)
    }

    /// `None` if this is not the database that they were lent to, where none would seem to be left.
    pub fn take_back(&self, address: &str, mark: i64) -> Result<Option<Vec<Draft>>> {
        let transaction = Transaction::new_unchecked(&self.0, TransactionBehavior::Immediate)?;
        self.0.execute(LOANS, [])?;
        if self.0.run("DELETE FROM loans WHERE email = ? AND mark = ?", params![address, mark])?
            == 0
        {
            return Ok(None);
        }
        let drafts = self.of(address)?;
        self.remove(address)?;
        Ok(transaction.commit().map(|()| Some(drafts))?)
    }

    pub fn authors(&self) -> Result<Vec<DraftAuthor>> {
        let user = match has_table(&self.0, "draft_authors")? {
            true => "(SELECT CAST(user AS INTEGER) FROM draft_authors WHERE email = author_email)",
            false => "NULL",
        };
        let sql = format!(
            "SELECT author_email, {user}, coalesce(unixepoch(max(datetime)), 0) FROM drafts
             WHERE typeof(author_email) = 'text' AND length(author_email) < 400
             GROUP BY author_email LIMIT 100000"
        );
        self.0.all(&sql, [], |row| {
            Ok(DraftAuthor { address: row.get(0)?, user: row.get(1)?, last_saved: row.get(2)? })
        })
    }

    pub fn claim(&self, address: &str, user: UserId) -> Result<()> {
        self.0.execute(AUTHORS, [])?;
        let sql = "INSERT OR IGNORE INTO draft_authors VALUES (?, ?)";
        self.0.run(sql, params![address, user]).map(drop)
    }

    pub fn remove(&self, address: &str) -> Result<()> {
        self.0.run("DELETE FROM drafts WHERE author_email = ?", [address]).map(drop)
    }

    pub fn discard(&self, address: &str, page: &str) -> Result<()> {
        let sql = "DELETE FROM drafts WHERE author_email = ? AND pagepath = ?";
        self.0.run(sql, [address, page]).map(drop)
    }

    /// A database that a worker has opened shrinks by itself.
    pub fn give_space_back(&self) -> Result<()> {
        let free: i64 = self.0.pragma_query_value(None, "freelist_count", |row| row.get(0))?;
        if free > 0 {
            self.0.execute_batch("PRAGMA auto_vacuum = FULL; VACUUM")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_draft_whose_id_is_taken_gets_another() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("wiki.db");
        let draft = Draft::from_json("Plan".into(), Default::default());
        for (address, user) in [("a@example.com", 1), ("b@example.com", 1), ("a@example.com", 2)] {
            let drafts = Drafts::open_for(&path, address, UserId(user)).unwrap();
            if drafts.of(address).unwrap().is_empty() {
                drafts.put(address, &draft).unwrap();
            }
        }
        assert_eq!(Drafts::open(&path).unwrap().unwrap().authors().unwrap().len(), 2);
    }
}
