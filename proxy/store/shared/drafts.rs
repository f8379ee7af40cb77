//! The editor's drafts. A worker is lent one person's for one request.

use crate::base::names::{UserId, WikiId};
use crate::store::drafts::{BYTES_IN_ALL, grows_past_its_reserve};
use crate::store::sql::params;
use crate::store::{Db, Draft, DraftAuthor, Json, Result};

/// One that was imported has only an address, until someone who has that address saves it.
const THEIRS: &str = "wiki_id = ?1 AND (user_id = ?3 OR (user_id IS NULL AND address = ?2))";

/// Of two requests, the later can be the first to be lent the drafts.
const LEEWAY: std::time::Duration = std::time::Duration::from_secs(5);

impl Db<'_> {
    pub fn drafts_of(
        &self,
        wiki: WikiId,
        address: &str,
        user: Option<UserId>,
    ) -> Result<Vec<Draft>> {
        let sql = format!("SELECT page, fields FROM drafts WHERE {THEIRS} ORDER BY page");
        self.0.all(&sql, params![wiki, address, user], |row| {
            Ok(Draft::from_json(row.get(0)?, row.get::<_, Json<_>>(1)?.0))
        })
    }

    /// Says whether the wiki had room for them. If not, nothing is changed.
    pub fn exchange_drafts(
        &self,
        wiki: WikiId,
        author: &DraftAuthor,
        (old, new): (&[Draft], &[Draft]),
    ) -> Result<bool> {
        let address = &author.address;
        // Two gateways may each be saving one.
        self.0.run(
            "SELECT FROM pg_advisory_xact_lock(hashtext(?), 0)",
            [format!("{wiki} {address}")],
        )?;
        let size = |drafts: &[Draft]| drafts.iter().map(Draft::size).sum::<usize>() as i64;
        if grows_past_its_reserve(old, new)
            && self.draft_bytes(wiki)? + size(new) - size(old) > BYTES_IN_ALL
        {
            return Ok(false);
        }
        for gone in old.iter().filter(|one| !new.contains(one)) {
            self.discard_draft(wiki, author, &gone.page)?;
        }
        new.iter()
            .filter(|one| !old.contains(one))
            .try_for_each(|one| self.put_draft(wiki, author, one))?;
        Ok(true)
    }

    pub fn put_draft(&self, wiki: WikiId, author: &DraftAuthor, draft: &Draft) -> Result<()> {
        let DraftAuthor { address, user, last_saved } = author;
        self.discard_draft(wiki, author, &draft.page)?;
        let (fields, bytes) = (Json(draft.to_json()), draft.size() as i64);
        let values = params![wiki, address, user, draft.page, fields, bytes, last_saved];
        let sql = format!(
            "INSERT INTO drafts SELECT ?1, ?2, ?3, ?4, ?5, ?6, least(?7, now_ms() / 1000)
             WHERE NOT EXISTS (SELECT FROM drafts WHERE {THEIRS} AND page = ?4)"
        );
        self.0.run(&sql, values).map(drop)
    }

    /// Not one that was saved well after `author.last_saved`: this gateway may have stood still since.
    pub fn discard_draft(&self, wiki: WikiId, author: &DraftAuthor, page: &str) -> Result<()> {
        let sql = format!("DELETE FROM drafts WHERE {THEIRS} AND page = ?4 AND saved_at <= ?5");
        let values = params![wiki, author.address, author.user, page, author.last_saved + LEEWAY];
        self.0.run(&sql, values).map(drop)
    }

    pub fn draft_bytes(&self, wiki: WikiId) -> Result<i64> {
        let sql = "SELECT coalesce(sum(bytes), 0)::bigint FROM drafts WHERE wiki_id = ?";
        Ok(self.0.one(sql, [wiki], |row| row.get(0))?.unwrap_or(0))
    }

    pub fn wikis_with_drafts(&self) -> Result<Vec<WikiId>> {
        self.0.all("SELECT DISTINCT wiki_id FROM drafts", [], |row| row.get(0))
    }

    pub fn draft_authors(&self, wiki: WikiId) -> Result<Vec<DraftAuthor>> {
        let sql =
            "SELECT (array_agg(address ORDER BY saved_at DESC))[1], user_id, max(saved_at) AS last
                   FROM drafts WHERE wiki_id = ?
                   GROUP BY user_id, CASE WHEN user_id IS NULL THEN address END ORDER BY last";
        self.0.all(sql, [wiki], |row| {
            Ok(DraftAuthor { address: row.get(0)?, user: row.get(1)?, last_saved: row.get(2)? })
        })
    }

    pub fn claim_drafts(&self, wiki: WikiId, address: &str, user: UserId) -> Result<()> {
        let sql = format!("UPDATE drafts SET user_id = ?3 WHERE {THEIRS}");
        self.0.run(&sql, params![wiki, address, user]).map(drop)
    }

    pub fn remove_drafts(&self, wiki: WikiId, author: &DraftAuthor) -> Result<()> {
        let sql = format!("DELETE FROM drafts WHERE {THEIRS} AND (user_id IS NULL) = (?3 IS NULL)");
        self.0.run(&sql, params![wiki, author.address, author.user]).map(drop)
    }
}
