//! The editor's drafts. This table is the only place that stores them, on either engine.
//!
//! A row whose id is its wiki's id negated is no draft. It is a placeholder, which says that the
//! wiki's drafts are still in `wiki.db`, where releases before schema 13 kept them. Such a wiki has
//! no other row.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::sql::{Row, Sql, params};
use super::{Db, Engine, Json, Result, Store, User};
use crate::base::clock::Time;
use crate::base::names::{UserId, WikiId};

/// Selects one author's drafts, given the wiki, the address and the user. An imported draft has
/// only an address, until it is claimed.
const OF_THE_AUTHOR: &str = "wiki_id = ?1 AND (user_id = ?3 OR (user_id IS NULL AND address = ?2))";
/// Selects a wiki's drafts, without its placeholder. This tests the address, which an index has.
const OF_THE_WIKI: &str = "wiki_id = ?1 AND address != ''";
const COLUMNS: &str = "address, user_id, saved_at, page, fields";

/// How long after a request began a draft may have been saved, and still be replaced by that
/// request. Of two requests, the later can be the first to be lent the drafts.
const LEEWAY: Duration = Duration::from_secs(5);

/// A draft as Otterwiki has it, less its author.
#[derive(PartialEq)]
pub struct Draft {
    pub page: String,
    pub revision: DraftField,
    pub content: DraftField,
    pub cursor_line: DraftField,
    pub cursor_ch: DraftField,
    pub datetime: DraftField,
}

/// Otterwiki's table checks no types, so each field can hold any of these.
#[derive(PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum DraftField {
    Text(String),
    Integer(i64),
    Null,
}

#[derive(Clone)]
pub struct DraftAuthor {
    pub address: String,
    /// This is `None` if only the address is known, as for an imported draft.
    pub user: Option<UserId>,
}

pub struct StoredDraft {
    pub author: DraftAuthor,
    pub saved_at: Time,
    pub draft: Draft,
}

/// Says that someone has a draft of a page, without its text.
pub struct ListedDraft {
    pub page: String,
    pub address: String,
    pub saved_at: Time,
}

/// How much a wiki's drafts hold together.
#[derive(Default)]
pub struct DraftUsage {
    pub count: usize,
    pub bytes: usize,
}

impl Draft {
    /// Returns the fields in the order in which the table's JSON has them.
    pub(super) fn fields(&self) -> [&DraftField; 5] {
        [&self.revision, &self.content, &self.cursor_line, &self.cursor_ch, &self.datetime]
    }

    pub fn bytes(&self) -> usize {
        self.page.len() + self.fields().into_iter().map(DraftField::bytes).sum::<usize>()
    }
}

impl DraftField {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Integer(_) | Self::Null => 8,
        }
    }
}

impl DraftAuthor {
    pub fn of(user: &User) -> Self {
        Self { address: user.address(), user: Some(user.id) }
    }
}

impl Store {
    /// Runs one query about drafts. PostgreSQL is spared the round trips of a transaction. It
    /// blocks.
    pub fn read_drafts<T>(&self, job: impl FnOnce(&Db<'_>) -> Result<T>) -> anyhow::Result<T> {
        match &self.0.engine {
            Engine::Sqlite { .. } => Ok(self.read_blocking(job)?),
            Engine::Postgres(shared) => shared.query_blocking(job),
        }
    }

    /// Runs a transaction that changes only drafts. In PostgreSQL it does not take the lock that
    /// the platform's other writes wait for. It blocks.
    pub fn write_drafts<T>(&self, job: impl FnOnce(&Db<'_>) -> Result<T>) -> anyhow::Result<T> {
        match &self.0.engine {
            Engine::Sqlite { .. } => Ok(self.write_blocking(job)?),
            Engine::Postgres(shared) => shared.transact_blocking(job),
        }
    }

    /// Returns the time by the clock that dates drafts. Several gateways use the database's, since
    /// their own may differ.
    pub fn time_for_drafts(&self) -> Time {
        match &self.0.engine {
            Engine::Sqlite { .. } => Time::now(),
            Engine::Postgres(shared) => shared.time(),
        }
    }
}

impl Db<'_> {
    /// Returns an author's drafts, the oldest first.
    pub fn drafts_of(&self, wiki: WikiId, author: &DraftAuthor) -> Result<Vec<StoredDraft>> {
        let sql =
            format!("SELECT {COLUMNS} FROM drafts WHERE {OF_THE_AUTHOR} ORDER BY saved_at, id");
        self.sql.all(&sql, params![wiki, author.address, author.user], read_draft)
    }

    /// Returns everyone's drafts, the oldest first.
    pub fn drafts_in(&self, wiki: WikiId) -> Result<Vec<StoredDraft>> {
        let sql = format!("SELECT {COLUMNS} FROM drafts WHERE {OF_THE_WIKI} ORDER BY saved_at, id");
        self.sql.all(&sql, [wiki], read_draft)
    }

    /// Lists everyone's drafts. Those of `reader` come under the address that they have now.
    pub fn list_drafts(&self, wiki: WikiId, reader: &DraftAuthor) -> Result<Vec<ListedDraft>> {
        let sql = format!(
            "SELECT page, CASE WHEN user_id = ?3 THEN ?2 ELSE address END, saved_at FROM drafts
             WHERE {OF_THE_WIKI} ORDER BY id"
        );
        self.sql.all(&sql, params![wiki, reader.address, reader.user], |row| {
            Ok(ListedDraft { page: row.get(0)?, address: row.get(1)?, saved_at: row.get(2)? })
        })
    }

    pub fn has_draft(&self, wiki: WikiId, author: &DraftAuthor, page: &str) -> Result<bool> {
        let sql = format!("SELECT 1 FROM drafts WHERE {OF_THE_AUTHOR} AND page = ?4");
        let values = params![wiki, author.address, author.user, page];
        Ok(self.sql.one(&sql, values, |_| Ok(()))?.is_some())
    }

    pub fn draft_usage(&self, wiki: WikiId) -> Result<DraftUsage> {
        let sql = format!(
            "SELECT count(*), CAST(coalesce(sum(bytes), 0) AS BIGINT) FROM drafts
             WHERE {OF_THE_WIKI}"
        );
        let (count, bytes): (i64, i64) =
            self.sql.one(&sql, [wiki], |row| row.pair())?.unwrap_or_default();
        Ok(DraftUsage { count: count as usize, bytes: bytes as usize })
    }

    /// Lists the wikis that have a draft or a placeholder.
    pub fn wikis_with_drafts(&self) -> Result<Vec<WikiId>> {
        self.sql.all("SELECT DISTINCT wiki_id FROM drafts", [], |row| row.get(0))
    }

    /// Returns each author of a wiki's drafts, with the time at which they last saved one.
    pub fn draft_authors(&self, wiki: WikiId) -> Result<Vec<(DraftAuthor, Time)>> {
        let sql = format!(
            "SELECT max(address), user_id, max(saved_at) FROM drafts WHERE {OF_THE_WIKI}
             GROUP BY user_id, CASE WHEN user_id IS NULL THEN address END"
        );
        self.sql.all(&sql, [wiki], |row| Ok((read_author(row)?, row.get(2)?)))
    }

    /// Makes other transactions that change this author's drafts wait for this one, since two
    /// gateways may each be saving one. SQLite has only one writer anyway.
    pub fn lock_drafts_of(&self, wiki: WikiId, author: &DraftAuthor) -> Result<()> {
        if let Sql::Postgres(_) = self.sql {
            let sql = "SELECT FROM pg_advisory_xact_lock(hashtext(?), 0)";
            self.sql.run(sql, [format!("{wiki} {}", author.address)])?;
        }
        Ok(())
    }

    /// Stores a draft in place of its author's draft of that page, unless `discard_draft` would
    /// spare that one.
    pub fn put_draft(
        &self,
        wiki: WikiId,
        author: &DraftAuthor,
        draft: &Draft,
        saved_at: Time,
    ) -> Result<()> {
        self.discard_draft(wiki, author, &draft.page, saved_at)?;
        let time = match self.sql {
            Sql::Sqlite(_) => "?7",
            // `discard_draft` would go on sparing a draft that is dated in the future.
            Sql::Postgres(_) => "least(?7, now_ms() / 1000)",
        };
        let sql = format!(
            "INSERT INTO drafts (wiki_id, address, user_id, page, fields, bytes, saved_at)
             SELECT ?1, ?2, ?3, ?4, ?5, ?6, {time}
             WHERE NOT EXISTS (SELECT 1 FROM drafts WHERE {OF_THE_AUTHOR} AND page = ?4)"
        );
        let fields = Json(draft.fields());
        let bytes = draft.bytes() as i64;
        let values =
            params![wiki, author.address, author.user, draft.page, fields, bytes, saved_at];
        self.sql.run(&sql, values)?;
        Ok(())
    }

    /// Discards an author's draft of a page, for a request that began at `asked_at`.
    ///
    /// Among several gateways, a draft that was saved well after that is spared: this gateway may
    /// have stood still while another stored it. One machine spares none, so that it loses no draft
    /// when its clock is set back.
    pub fn discard_draft(
        &self,
        wiki: WikiId,
        author: &DraftAuthor,
        page: &str,
        asked_at: Time,
    ) -> Result<()> {
        let spared_after = match self.sql {
            Sql::Sqlite(_) => Time(i64::MAX),
            Sql::Postgres(_) => asked_at + LEEWAY,
        };
        let sql =
            format!("DELETE FROM drafts WHERE {OF_THE_AUTHOR} AND page = ?4 AND saved_at <= ?5");
        self.sql.run(&sql, params![wiki, author.address, author.user, page, spared_after])?;
        Ok(())
    }

    /// Gives the drafts that have only the author's address to the author's account.
    pub fn claim_drafts(&self, wiki: WikiId, author: &DraftAuthor) -> Result<()> {
        let sql = "UPDATE drafts SET user_id = ?3
                   WHERE wiki_id = ?1 AND user_id IS NULL AND address = ?2";
        self.sql.run(sql, params![wiki, author.address, author.user])?;
        Ok(())
    }

    /// Removes the drafts of one of `draft_authors`. Removing an account's drafts leaves the
    /// unclaimed ones at its address.
    pub fn remove_drafts(&self, wiki: WikiId, author: &DraftAuthor) -> Result<()> {
        let sql = format!(
            "DELETE FROM drafts WHERE {OF_THE_AUTHOR} AND (user_id IS NULL) = (?3 IS NULL)"
        );
        self.sql.run(&sql, params![wiki, author.address, author.user])?;
        Ok(())
    }

    pub fn has_draft_placeholder(&self, wiki: WikiId) -> Result<bool> {
        Ok(self.sql.one("SELECT 1 FROM drafts WHERE id = ?", [-wiki.0], |_| Ok(()))?.is_some())
    }

    /// Returns `false` if the wiki had no placeholder.
    pub fn remove_draft_placeholder(&self, wiki: WikiId) -> Result<bool> {
        Ok(self.sql.run("DELETE FROM drafts WHERE id = ?", [-wiki.0])? > 0)
    }

    pub fn remove_all_draft_placeholders(&self) -> Result<()> {
        self.sql.run("DELETE FROM drafts WHERE id < 0", [])?;
        Ok(())
    }
}

fn read_author(row: &Row<'_>) -> rusqlite::Result<DraftAuthor> {
    Ok(DraftAuthor { address: row.get(0)?, user: row.get(1)? })
}

fn read_draft(row: &Row<'_>) -> rusqlite::Result<StoredDraft> {
    let fields: Json<[DraftField; 5]> = row.get(4)?;
    let [revision, content, cursor_line, cursor_ch, datetime] = fields.0;
    let draft = Draft { page: row.get(3)?, revision, content, cursor_line, cursor_ch, datetime };
    Ok(StoredDraft { author: read_author(row)?, saved_at: row.get(2)?, draft })
}
