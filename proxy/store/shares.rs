//! Share links.

use super::columns::Json;
use super::sql::params;
use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::names::{UserId, WikiId};
use crate::base::secret::Digest;

#[derive(Clone, Debug)]
pub struct Share {
    pub id: String,
    pub secret: Digest,
    /// Who made it. `None` is the command line.
    pub user: Option<UserId>,
    /// Its file, without `.md`.
    pub page: String,
    pub subpages: bool,
    /// The rules that covered the page when it was made.
    pub passes: Vec<i64>,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    /// Whether its maker is still an owner.
    pub is_backed: bool,
}

impl Share {
    pub const PREFIX: &str = "ogs_";

    pub fn works_at(&self, now: Time) -> bool {
        self.is_backed && self.expires_at.is_none_or(|end| now < end)
    }

    /// On its wiki's host.
    pub fn address(&self, secret: &str) -> String {
        const ESCAPED: &percent_encoding::AsciiSet =
            &percent_encoding::NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_');
        format!("/{}?share={secret}", percent_encoding::utf8_percent_encode(&self.page, ESCAPED))
    }
}

impl Db<'_> {
    pub(super) fn shares(&self, wiki: WikiId) -> Result<Vec<Share>> {
        self.0.all("SELECT * FROM shares WHERE wiki_id = ? ORDER BY rowid", [wiki], |row| {
            Ok(Share {
                id: row.get("id")?,
                secret: row.get("secret_hash")?,
                user: row.get("user_id")?,
                page: row.get("page")?,
                subpages: row.get("subpages")?,
                passes: row.get::<_, Json<_>>("passes")?.0,
                created_at: row.get("created_at")?,
                expires_at: row.get("expires_at")?,
                is_backed: true,
            })
        })
    }

    pub fn insert_share(&self, wiki: WikiId, share: &Share) -> Result<()> {
        let Share { id, secret, user, page, subpages, passes, created_at, expires_at, .. } = share;
        let values =
            params![id, secret, wiki, user, page, subpages, Json(passes), created_at, expires_at];
        self.0.run("INSERT INTO shares VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", values).map(drop)
    }

    pub fn move_share(&self, id: &str, page: &str) -> Result<()> {
        self.0.run("UPDATE shares SET page = ? WHERE id = ?", [page, id]).map(drop)
    }

    pub fn delete_share(&self, id: &str) -> Result<()> {
        self.0.run("DELETE FROM shares WHERE id = ?", [id]).map(drop)
    }
}
