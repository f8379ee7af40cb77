//! The audit log.

use super::sql::params;
use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::names::{Slug, WikiId};

#[derive(serde::Serialize, schemars::JsonSchema)]
pub struct Event {
    pub id: i64,
    pub at: Time,
    pub actor: String,
    /// Whether it was done by the operator's power, and not an owner's.
    pub as_operator: bool,
    pub wiki: Option<Slug>,
    /// Like `grant.set` or `token.revoke`.
    pub action: String,
    pub detail: String,
}

impl Db<'_> {
    /// Adds an event to the log, which gives it an id. `event.id` is ignored.
    pub fn insert_event(&self, wiki_id: Option<WikiId>, event: &Event) -> Result<()> {
        let Event { at, actor, as_operator, wiki, action, detail, .. } = event;
        let sql = "INSERT INTO audit (at, actor, as_operator, wiki_id, wiki, action, detail)
                   VALUES (?, ?, ?, ?, ?, ?, ?)";
        self.sql.run(sql, params![at, actor, as_operator, wiki_id, wiki, action, detail])?;
        Ok(())
    }

    /// Returns the events with ids below `before`, newest first. With no `wiki`, it returns those
    /// of the whole platform.
    pub fn events(&self, wiki: Option<WikiId>, before: i64, limit: u32) -> Result<Vec<Event>> {
        let sql = match wiki {
            Some(_) => "SELECT * FROM audit WHERE wiki_id = ? AND id < ? ORDER BY id DESC LIMIT ?",
            None => {
                "SELECT * FROM audit WHERE CAST(? AS BIGINT) IS NULL AND id < ?
                 ORDER BY id DESC LIMIT ?"
            }
        };
        self.sql.all(sql, params![wiki, before, limit], |row| {
            Ok(Event {
                id: row.get("id")?,
                at: row.get("at")?,
                actor: row.get("actor")?,
                as_operator: row.get("as_operator")?,
                wiki: row.get("wiki")?,
                action: row.get("action")?,
                detail: row.get("detail")?,
            })
        })
    }

    /// Returns the id of the latest event, or 0 if there is none.
    pub fn last_event(&self) -> Result<i64> {
        let sql = "SELECT coalesce(max(id), 0) FROM audit";
        Ok(self.sql.one(sql, [], |row| row.get(0))?.unwrap_or(0))
    }

    pub fn wikis_with_grant_events_after(&self, event: i64) -> Result<Vec<WikiId>> {
        // The `+` keeps SQLite from using the index by wiki, so that it reads only the new events.
        let sql = "SELECT DISTINCT +wiki_id FROM audit WHERE id > ? AND +wiki_id IS NOT NULL
                   AND (action LIKE 'grant.%' OR action = 'wiki.transfer')";
        self.sql.all(sql, [event], |row| row.get(0))
    }

    /// Deletes one batch of the events from before `time`, so that other writes do not wait long.
    /// Returns whether there were any.
    pub fn delete_events_before(&self, time: Time) -> Result<bool> {
        let sql = "DELETE FROM audit WHERE id IN
                       (SELECT id FROM audit WHERE at < ? ORDER BY at LIMIT 10000)";
        Ok(self.sql.run(sql, [time])? > 0)
    }
}
