//! Each wiki's head, and the packs that hold its history.
//!
//! A pack has what its `tip` adds to the tip of the pack before it. Safety rests on `move_head`
//! alone: it compares and swaps, so a gateway that wakes late changes nothing.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::time::Duration;

use serde::Deserialize;

use super::Shared;
use crate::base::clock::{HOUR, Time};
use crate::base::names::WikiId;
use crate::base::secret::{hex, random};
use crate::store::sql::params;
use crate::store::{Db, Json, Result};

/// A pack is recorded in the database within this long of the time in its name, or never. The sweep
/// waits longer, by the same clock, so it cannot remove a pack that is about to be recorded.
const TIME_TO_RECORD: Duration = HOUR.saturating_mul(12);

#[derive(Clone)]
pub struct Head {
    /// A random number that changes with the commit, the preferences, or who may write them.
    pub version: i64,
    pub branch: String,
    /// The id of the latest commit. It is `None` until the wiki is first opened.
    pub commit: Option<String>,
    pub preferences: BTreeMap<String, String>,
    /// The secret that signs Otterwiki's cookie.
    pub secret: String,
    /// The packs that hold the history up to `commit`, oldest first.
    pub packs: Vec<Pack>,
    /// The wiki's display name.
    pub name: String,
}

#[derive(Clone, Deserialize)]
pub struct Pack {
    pub name: String,
    /// The last commit that the pack holds.
    pub tip: String,
    /// The pack's place in the order of its wiki's packs.
    pub position: i64,
    pub bytes: u64,
}

/// A pack that is in the bucket, and not yet in the database.
#[derive(Clone)]
pub struct Upload {
    name: String,
    bytes: i64,
    /// The time from which the pack may no longer be recorded.
    deadline: Time,
}

/// A move of a head from one commit to another, with the pack of what that adds.
#[derive(Clone)]
pub struct HeadMove {
    pub from: Option<String>,
    pub to: String,
    pub branch: String,
    pub pack: Upload,
}

impl Shared {
    /// Puts a pack in the bucket, under a new name. This blocks.
    pub fn upload_pack(&self, pack: File) -> anyhow::Result<Upload> {
        let now = Time::now();
        let id = hex(&random::<16>());
        let bytes = pack.metadata()?.len() as i64;
        let name = format!("packs/{}/{}-{}.pack", &id[..2], &id[2..], now.0);
        self.bucket()?.upload(&name, pack)?;
        Ok(Upload { name, bytes, deadline: now + TIME_TO_RECORD })
    }

    /// Removes from one of the 256 folders the packs that nothing has referred to for `keep`, and
    /// returns their number. A sweep begins with folder 0. This blocks.
    pub fn sweep_packs(&self, folder: u8) -> anyhow::Result<usize> {
        let keep = self.settings.pack_retention.as_secs() as i64;
        if folder == 0 {
            let sql = "DELETE FROM packs WHERE retired_at < now_ms() / 1000 - ?";
            self.query_blocking(|db| db.sql.run(sql, [keep]))?;
        }
        let mut count = 0;
        for names in self.bucket()?.list(&format!("packs/{folder:02x}"))?.chunks(1000) {
            let times: HashMap<&String, i64> =
                names.iter().filter_map(|name| Some((name, upload_time_in(name)?))).collect();
            let sql = "SELECT key FROM json_each_text(?::text::json)
                       WHERE value::bigint < now_ms() / 1000 - ?
                           AND NOT EXISTS (SELECT FROM packs WHERE name = key)";
            let unused: Vec<String> = self.query_blocking(|db| {
                db.sql.all(sql, params![Json(times), keep], |row| row.get(0))
            })?;
            for name in &unused {
                self.bucket()?.remove(name)?;
            }
            count += unused.len();
        }
        Ok(count)
    }
}

/// Returns the time, in seconds, that `upload_pack` put in a pack's name.
fn upload_time_in(pack_name: &str) -> Option<i64> {
    let (_id, time) = pack_name.strip_suffix(".pack")?.rsplit_once('-')?;
    time.parse().ok()
}

impl Db<'_> {
    pub fn head(&self, wiki: WikiId) -> Result<Option<Head>> {
        Ok(self.heads_where("id = ?", wiki)?.pop().map(|(_, head)| head))
    }

    /// Returns the heads of the next thousand wikis by id, deleted ones included.
    pub fn heads_after(&self, wiki: WikiId) -> Result<Vec<(WikiId, Head)>> {
        self.heads_where("id > ?1 AND wiki_id > ?1 ORDER BY id LIMIT 1000", wiki)
    }

    /// Reads heads with their packs in one statement, so that the packs are those of the commit.
    fn heads_where(&self, condition: &str, wiki: WikiId) -> Result<Vec<(WikiId, Head)>> {
        let sql = format!(
            "SELECT heads.*, name,
                 (SELECT coalesce(json_agg(packs ORDER BY position), '[]')::text FROM packs
                  WHERE packs.wiki_id = heads.wiki_id AND retired_at IS NULL) AS packs
             FROM heads JOIN wikis ON id = wiki_id WHERE {condition}"
        );
        self.sql.all(&sql, [wiki], |row| {
            let head = Head {
                version: row.get("version")?,
                branch: row.get("branch")?,
                commit: row.get("commit_id")?,
                preferences: row.get::<_, Json<_>>("preferences")?.0,
                secret: row.get("secret")?,
                packs: row.get::<_, Json<_>>("packs")?.0,
                name: row.get("name")?,
            };
            Ok((row.get("wiki_id")?, head))
        })
    }

    /// Returns the room that a wiki's history takes in the bucket.
    pub fn stored_bytes(&self, wiki: WikiId) -> Result<u64> {
        let sql = "SELECT coalesce(sum(bytes), 0)::bigint FROM packs
                   WHERE wiki_id = ? AND retired_at IS NULL";
        Ok(self.sql.one(sql, [wiki], |row| row.get::<_, i64>(0))?.unwrap_or(0) as u64)
    }

    pub fn commits_of(&self, wikis: &[WikiId]) -> Result<HashMap<WikiId, String>> {
        let sql = "SELECT wiki_id, commit_id FROM heads WHERE commit_id IS NOT NULL
                   AND wiki_id IN
                       (SELECT value::bigint FROM json_array_elements_text(?::text::json))";
        self.sql.all(sql, [Json(wikis)], |row| row.pair())
    }

    /// Moves the head and records the pack. Returns the new version, or `None` if the head is no
    /// longer at `version` or the pack is past its deadline.
    pub fn move_head(
        &self,
        wiki: WikiId,
        version: i64,
        head_move: &HeadMove,
    ) -> Result<Option<i64>> {
        let HeadMove { from, to, branch, pack: Upload { name, bytes, deadline } } = head_move;
        let sql = "WITH moved AS (
                       UPDATE heads SET commit_id = ?4, branch = ?5,
                           position = position + 1, version = random_number()
                       WHERE wiki_id = ?1 AND version = ?2 AND commit_id IS NOT DISTINCT FROM ?3
                           AND now_ms() / 1000 < ?8
                       RETURNING position, version),
                   recorded AS (INSERT INTO packs SELECT ?6, ?1, position, ?4, ?7 FROM moved)
                   SELECT version FROM moved";
        let values = params![wiki, version, from, to, branch, name, bytes, deadline];
        self.sql.one(sql, values, |row| row.get(0))
    }

    /// Gives the head a new version, so that the writes that are under way lose their swap. Returns
    /// false if the head is not at `commit`.
    pub fn outdate_writes(&self, wiki: WikiId, commit: Option<String>) -> Result<bool> {
        let sql = "UPDATE heads SET version = random_number()
                   WHERE wiki_id = ? AND commit_id IS NOT DISTINCT FROM ?";
        Ok(self.sql.run(sql, params![wiki, commit])? > 0)
    }

    /// Returns the new version, or `None` if the head is no longer at `version`.
    pub fn set_preferences(
        &self,
        wiki: WikiId,
        version: i64,
        rows: &BTreeMap<String, String>,
    ) -> Result<Option<i64>> {
        let sql = "UPDATE heads SET preferences = ?, version = random_number()
                   WHERE wiki_id = ? AND version = ? RETURNING version";
        self.sql.one(sql, params![Json(rows), wiki, version], |row| row.get(0))
    }

    /// Puts one pack in the place of several that follow one another. Returns false if any of those
    /// has been retired meanwhile, or the new pack is past its deadline.
    pub fn replace_packs(&self, wiki: WikiId, old: &[Pack], new: &Upload) -> Result<bool> {
        let Some(Pack { tip, position, .. }) = old.last() else { return Ok(false) };
        let names = Json(old.iter().map(|pack| &pack.name).collect::<Vec<_>>());
        let is_old_pack =
            "retired_at IS NULL AND name IN (SELECT json_array_elements_text(?1::text::json))";
        let sql = format!(
            "SELECT FROM packs WHERE {is_old_pack} AND now_ms() / 1000 < ?2
             ORDER BY position FOR UPDATE"
        );
        if self.sql.run(&sql, params![names, new.deadline])? != old.len() {
            return Ok(false);
        }
        let sql = format!("UPDATE packs SET retired_at = now_ms() / 1000 WHERE {is_old_pack}");
        self.sql.run(&sql, [names])?;
        let values = params![new.name, wiki, position, tip, new.bytes];
        self.sql.run("INSERT INTO packs VALUES (?, ?, ?, ?, ?)", values)?;
        Ok(true)
    }
}
