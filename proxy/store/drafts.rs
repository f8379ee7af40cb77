//! The editor's drafts, in Otterwiki's own database.

use std::path::Path;

use rusqlite::{Connection, params};

use super::preferences::{has_table, open_untrusted};
use super::{Queries, Result};
use crate::base::clock::Time;
use crate::base::names::UserId;

/// The same as a worker makes.
const AUTHORS: &str =
    "CREATE TABLE IF NOT EXISTS draft_authors (email TEXT PRIMARY KEY, user INTEGER)";

pub struct Drafts(Connection);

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
