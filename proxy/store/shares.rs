//! Share links, which show a page to whoever has them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use super::columns::Json;
use super::sql::params;
use super::{Db, MovedLink, Result, User};
use crate::access::{AccessLimits, Policy, SharedPage};
use crate::base::clock::Time;
use crate::base::names::{UserId, WikiId};
use crate::base::secret::Digest;

#[derive(Clone, Debug)]
pub struct Share {
    pub id: String,
    pub secret: Digest,
    /// The user who made the link, or `None` if it was made on the command line.
    pub user: Option<UserId>,
    /// The shared page's file, without `.md`.
    pub page: String,
    pub subpages: bool,
    /// The ids of the rules that covered the page when the link was made.
    pub passes: Vec<i64>,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    /// Whether a restore brought it back, and its user has yet to confirm it.
    pub is_held: bool,
    /// The user who made the link, as they are now.
    pub maker: Option<Arc<User>>,
}

impl Share {
    pub const PREFIX: &str = "ogs_";

    /// Returns what whoever has the link sees.
    pub fn access_limits(&self, policy: &Policy) -> AccessLimits {
        AccessLimits::of_share_link(
            policy,
            SharedPage::new(&self.page, self.subpages),
            &self.passes,
        )
    }
}

impl Db<'_> {
    pub(super) fn shares(&self, wiki: WikiId) -> Result<Vec<Share>> {
        let sql = "SELECT * FROM shares WHERE wiki_id = ? ORDER BY rowid";
        let mut shares: Vec<Share> = self.sql.all(sql, [wiki], |row| {
            Ok(Share {
                id: row.get("id")?,
                secret: row.get("secret_hash")?,
                user: row.get("user_id")?,
                page: row.get("page")?,
                subpages: row.get("subpages")?,
                passes: row.get::<_, Json<_>>("passes")?.0,
                created_at: row.get("created_at")?,
                expires_at: row.get("expires_at")?,
                is_held: row.get("held")?,
                maker: None,
            })
        })?;
        let mut makers = HashMap::new();
        for share in &mut shares {
            let Some(id) = share.user else { continue };
            if let Entry::Vacant(place) = makers.entry(id) {
                place.insert(self.user(id)?.map(Arc::new));
            }
            share.maker = makers[&id].clone();
        }
        Ok(shares)
    }

    pub fn insert_share(&self, wiki: WikiId, share: &Share) -> Result<()> {
        let Share { id, secret, user, page, subpages, passes, created_at, expires_at, .. } = share;
        let values =
            params![id, secret, wiki, user, page, subpages, Json(passes), created_at, expires_at];
        let sql = "INSERT INTO shares
                   (id, secret_hash, wiki_id, user_id, page, subpages, passes, created_at,
                    expires_at)
                   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)";
        self.sql.run(sql, values)?;
        Ok(())
    }

    pub fn move_share(&self, link: &MovedLink) -> Result<()> {
        let sql = "UPDATE shares SET page = ?, passes = ? WHERE id = ?";
        self.sql.run(sql, params![link.page, Json(&link.passes), link.id])?;
        Ok(())
    }

    pub fn delete_share(&self, id: &str) -> Result<()> {
        self.sql.run("DELETE FROM shares WHERE id = ?", [id])?;
        Ok(())
    }
}
