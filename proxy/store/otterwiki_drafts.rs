//! Drafts in Otterwiki's own database: those that a worker is lent, and those that come with an
//! import or an earlier release's wiki, or go with an export.
//!
//! Beside Otterwiki's table `drafts`, the gateway keeps two of its own there. `loans` says whose
//! drafts are on loan, and `listed_drafts` is what the worker's `drafts.py` shows in the rename
//! form. A worker can make any of them hold anything.

use std::io::ErrorKind;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use rusqlite::limits::Limit;
use rusqlite::types::{Assign, FromSql, FromSqlResult, Null, ToSql, ValueRef};
use rusqlite::{Connection, Row, Transaction, TransactionBehavior, params};

use super::preferences::{has_table, open_or_make, open_untrusted};
use super::{Draft, DraftAuthor, DraftField, ListedDraft, Queries, StoredDraft};
use crate::base::secret::Digest;

/// The table `drafts` is as Otterwiki makes it. Earlier releases kept `draft_authors`, which said
/// whose account each address was.
const PREPARE_TABLES: &str = "
    CREATE TABLE IF NOT EXISTS drafts (id INTEGER NOT NULL PRIMARY KEY,
        pagepath VARCHAR(2048), revision VARCHAR(64), author_email VARCHAR(256), content TEXT,
        cursor_line INTEGER, cursor_ch INTEGER, datetime DATETIME);
    CREATE TABLE IF NOT EXISTS loans (email TEXT PRIMARY KEY, mark INTEGER);
    CREATE TABLE IF NOT EXISTS listed_drafts
        (reader TEXT, pagepath TEXT, author_email TEXT, saved_at INTEGER);
    DROP TABLE IF EXISTS draft_authors";

const REMOVE_WHAT_HAS_NO_LOAN: &str = "
    DELETE FROM drafts WHERE NOT EXISTS (SELECT 1 FROM loans WHERE email = author_email);
    DELETE FROM listed_drafts WHERE NOT EXISTS (SELECT 1 FROM loans WHERE email = reader)";

/// The longest row that a form can cause. Its text triples if none of its bytes is UTF-8.
const MAX_ROW_BYTES: i32 = 64 << 20;
/// How much is read of all the drafts in a database. A generated column lets a tiny file stand for
/// any amount.
const MAX_DATABASE_BYTES: usize = 1 << 30;

pub struct OtterwikiDrafts(Connection);

/// What a worker's database holds at the end of a loan.
pub enum ReturnedDrafts {
    Drafts(Vec<Draft>),
    TooLarge,
    /// The database knows nothing of the loan, so it has been lost and made again. That it has no
    /// drafts does not mean that they were discarded.
    Lost,
}

impl OtterwikiDrafts {
    /// Returns `None` if there is no such database, or it has never had a table of drafts.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        // A file that cannot be looked at must not pass for one that has no drafts.
        if let Err(error) = path.symlink_metadata()
            && error.kind() != ErrorKind::NotFound
        {
            return Err(error.into());
        }
        match open_untrusted(path)? {
            Some(connection) if has_table(&connection, "drafts")? => Ok(Some(Self(connection))),
            _ => Ok(None),
        }
    }

    pub fn open_or_make(path: &Path) -> Result<Self> {
        Ok(Self(open_or_make(path)?))
    }

    /// Returns everyone's drafts, the oldest first.
    pub fn read_all(&self) -> Result<Vec<StoredDraft>> {
        read_all(&self.0)
    }

    /// Makes `drafts` the only ones in a database that no worker uses.
    pub fn replace_all(&self, drafts: &[StoredDraft]) -> Result<()> {
        self.change(|| {
            self.0
                .execute_batch("DELETE FROM drafts; DROP TABLE loans; DROP TABLE listed_drafts")?;
            for stored in drafts {
                self.put(&stored.author.address, &stored.draft)?;
            }
            Ok(())
        })
    }

    /// Makes `drafts` the only ones under `address`. `mark` tells this loan from every other.
    pub fn lend(
        &self,
        address: &str,
        mark: i64,
        drafts: &[Draft],
        listing: &[ListedDraft],
    ) -> Result<()> {
        self.change(|| {
            self.end_loan(address)?;
            self.0.run("INSERT INTO loans VALUES (?, ?)", params![address, mark])?;
            for draft in drafts {
                self.put(address, draft)?;
            }
            for listed in listing {
                let sql = "INSERT INTO listed_drafts VALUES (?, ?, ?, ?)";
                self.0.run(sql, params![address, listed.page, listed.address, listed.saved_at])?;
            }
            Ok(())
        })
    }

    /// Ends a loan, and returns the drafts as the worker has left them.
    pub fn take_back(&self, address: &str, mark: i64, max_bytes: usize) -> Result<ReturnedDrafts> {
        self.change(|| {
            let sql = "SELECT 1 FROM loans WHERE email = ? AND mark = ?";
            if self.0.one(sql, params![address, mark], |_| Ok(()))?.is_none() {
                return Ok(ReturnedDrafts::Lost);
            }
            let found = read_up_to(&self.0, Some(address), max_bytes)?;
            self.end_loan(address)?;
            let Some(found) = found else { return Ok(ReturnedDrafts::TooLarge) };
            Ok(ReturnedDrafts::Drafts(found.into_iter().map(|stored| stored.draft).collect()))
        })
    }

    /// Removes what a crash or a failure has left: the loan to `address`, and every loan whose mark
    /// is not among `live_marks`.
    pub fn remove_leftovers(&self, address: &str, live_marks: &Range<i64>) -> Result<()> {
        self.change(|| {
            let sql = "DELETE FROM loans WHERE mark < ? OR mark >= ?";
            self.0.run(sql, [live_marks.start, live_marks.end])?;
            self.end_loan(address)
        })
    }

    /// Removes every draft that is not on loan.
    pub fn remove_unlent(&self) -> Result<()> {
        self.change(|| Ok(self.0.execute_batch(REMOVE_WHAT_HAS_NO_LOAN)?))
    }

    /// Returns the size of the text that is on loan.
    pub fn lent_bytes(&self) -> Result<u64> {
        if !has_table(&self.0, "loans")? {
            return Ok(0);
        }
        let sql = "SELECT coalesce(sum(octet_length(content)), 0) FROM drafts
                   WHERE author_email IN (SELECT email FROM loans)";
        let bytes: Option<i64> = self.0.one(sql, [], |row| row.get(0))?;
        Ok(bytes.unwrap_or(0) as u64)
    }

    /// Runs `job` in a transaction, and then has the file shrink, since it counts against the plan.
    fn change<T>(&self, job: impl FnOnce() -> Result<T>) -> Result<T> {
        // What is removed must not stay readable in a page that is still in use.
        self.0.execute_batch("PRAGMA secure_delete = FAST")?;
        self.0.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_ROW_BYTES)?;
        let transaction = Transaction::new_unchecked(&self.0, TransactionBehavior::Immediate)?;
        self.0.execute_batch(PREPARE_TABLES)?;
        let outcome = job()?;
        transaction.commit()?;
        if let Err(error) = self.shrink() {
            tracing::warn!(%error, "the space of removed drafts was not given back");
        }
        Ok(outcome)
    }

    /// A database needs this only once. From then on, each commit shrinks it.
    fn shrink(&self) -> rusqlite::Result<()> {
        let free_pages: i64 =
            self.0.pragma_query_value(None, "freelist_count", |row| row.get(0))?;
        if free_pages > 0 {
            self.0.execute_batch("PRAGMA auto_vacuum = FULL; VACUUM")?;
        }
        Ok(())
    }

    fn end_loan(&self, address: &str) -> Result<()> {
        self.0.run("DELETE FROM loans WHERE email = ?", [address])?;
        Ok(self.0.execute_batch(REMOVE_WHAT_HAS_NO_LOAN)?)
    }

    fn put(&self, address: &str, draft: &Draft) -> Result<()> {
        let page = draft.page.as_str();
        self.0
            .run("DELETE FROM drafts WHERE author_email = ? AND pagepath = ?", [address, page])?;
        // If the id is taken, SQLite picks another.
        let sql = "INSERT INTO drafts (id, author_email, pagepath,
                       revision, content, cursor_line, cursor_ch, datetime)
                   VALUES (nullif(?1, (SELECT id FROM drafts WHERE id = ?1)), ?, ?, ?, ?, ?, ?, ?)";
        let id = stable_id(address, page);
        let [revision, content, cursor_line, cursor_ch, datetime] = draft.fields();
        self.0.run(
            sql,
            params![id, address, page, revision, content, cursor_line, cursor_ch, datetime],
        )?;
        Ok(())
    }
}

/// Housekeeping's form names a draft by its id, so that must be the same at each loan.
fn stable_id(address: &str, page: &str) -> i64 {
    let digest = Digest::of(format!("{address}\0{page}"));
    let mut id = [0; 8];
    id[2..].copy_from_slice(&digest.0[..6]);
    i64::from_be_bytes(id)
}

/// Returns everyone's drafts in a database that has the table, the oldest first.
pub(super) fn read_all(connection: &Connection) -> Result<Vec<StoredDraft>> {
    connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_ROW_BYTES)?;
    let _snapshot = connection.unchecked_transaction()?;
    let drafts = read_up_to(connection, None, MAX_DATABASE_BYTES)?;
    let mut drafts = drafts.context("its drafts hold over 1 GiB")?;
    drafts.sort_by_key(|stored| stored.saved_at);
    Ok(drafts)
}

/// Reads the drafts under `address`, or everyone's. Returns `None` if they take more than
/// `max_bytes` of memory, since a part of them would pass for all.
fn read_up_to(
    connection: &Connection,
    address: Option<&str>,
    max_bytes: usize,
) -> Result<Option<Vec<StoredDraft>>> {
    let user = if has_table(connection, "draft_authors")? {
        "(SELECT CAST(user AS INTEGER) FROM draft_authors WHERE email = author_email)"
    } else {
        "NULL"
    };
    let mut statement = connection.prepare(&format!(
        "SELECT author_email, {user}, coalesce(unixepoch(datetime), 0),
             CAST(pagepath AS TEXT), revision, content, cursor_line, cursor_ch, datetime
         FROM drafts WHERE (?1 IS NULL OR author_email = ?1) AND pagepath NOTNULL
             AND typeof(author_email) = 'text' AND length(author_email) BETWEEN 1 AND 400"
    ))?;
    let mut drafts = Vec::new();
    let mut bytes = 0;
    for stored in statement.query_map([address], read_draft)? {
        let stored = stored?;
        bytes += size_of::<StoredDraft>() + stored.draft.bytes();
        if bytes > max_bytes {
            return Ok(None);
        }
        drafts.push(stored);
    }
    Ok(Some(drafts))
}

fn read_draft(row: &Row<'_>) -> rusqlite::Result<StoredDraft> {
    let text = |column: usize| -> rusqlite::Result<String> {
        Ok(String::from_utf8_lossy(row.get_ref(column)?.as_bytes()?).into_owned())
    };
    let author = DraftAuthor { address: text(0)?, user: row.get(1)? };
    let draft = Draft {
        page: text(3)?,
        revision: row.get(4)?,
        content: row.get(5)?,
        cursor_line: row.get(6)?,
        cursor_ch: row.get(7)?,
        datetime: row.get(8)?,
    };
    Ok(StoredDraft { author, saved_at: row.get(2)?, draft })
}

impl FromSql for DraftField {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        Ok(match value {
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => {
                Self::Text(String::from_utf8_lossy(bytes).into_owned())
            }
            ValueRef::Integer(number) => Self::Integer(number),
            ValueRef::Real(_) | ValueRef::Null => Self::Null,
        })
    }
}

impl ToSql for DraftField {
    fn to_sql(&self, column: Assign<'_>) -> rusqlite::Result<()> {
        match self {
            Self::Text(text) => text.to_sql(column),
            Self::Integer(number) => number.to_sql(column),
            Self::Null => Null.to_sql(column),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn empty_draft() -> Draft {
        Draft {
            page: "Plan".into(),
            revision: DraftField::Null,
            content: DraftField::Null,
            cursor_line: DraftField::Null,
            cursor_ch: DraftField::Null,
            datetime: DraftField::Null,
        }
    }

    #[test]
    fn a_draft_whose_id_is_taken_gets_another() {
        let drafts = OtterwikiDrafts(Connection::open_in_memory().unwrap());
        drafts.lend("a@example.com", 1, &[empty_draft()], &[]).unwrap();
        let id = stable_id("b@example.com", "Plan");
        drafts.0.run("UPDATE drafts SET id = ?", [id]).unwrap();
        drafts.lend("b@example.com", 2, &[empty_draft()], &[]).unwrap();
        assert_eq!(drafts.read_all().unwrap().len(), 2);
    }
}
