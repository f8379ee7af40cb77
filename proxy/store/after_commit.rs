//! What is to happen in the database once a commit has landed, and only then.
//!
//! On one machine the branch and the database cannot change in one step. So the work is stored
//! first, and after a crash the branch says whether to carry it out or to drop it.

use serde::{Deserialize, Serialize};

use super::columns::Json;
use super::sql::params;
use super::{Db, FolderGrant, Result};
use crate::access::Subtree;
use crate::base::names::{UserId, WikiId};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AfterCommit {
    /// The id of the commit that the work waits for.
    pub commit: String,
    /// The share links that follow their pages to new names.
    pub moved_links: Vec<MovedLink>,
    /// The tokens and consents that follow their folders to new names.
    pub moved_folders: Vec<FolderGrant>,
    /// The new name of the page of instructions for agents.
    pub instructions: Option<Subtree>,
    /// The proposal that the commit accepts.
    pub accepted: Option<Acceptance>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MovedLink {
    pub id: String,
    /// The share link's new `Share::page`.
    pub page: String,
    /// The share link's new `Share::passes`.
    pub passes: Vec<i64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Acceptance {
    pub proposal: i64,
    pub reviewer: UserId,
}

impl AfterCommit {
    pub fn is_empty(&self) -> bool {
        self.moved_links.is_empty()
            && self.moved_folders.is_empty()
            && self.instructions.is_none()
            && self.accepted.is_none()
    }
}

impl Db<'_> {
    /// Stores the work that is to follow a commit, or with `None` clears it.
    pub fn set_after_commit(&self, wiki: WikiId, work: Option<&AfterCommit>) -> Result<()> {
        let sql = "UPDATE wikis SET after_commit = ? WHERE id = ?";
        self.sql.run(sql, params![work.map(Json), wiki])?;
        Ok(())
    }

    /// Returns the wikis for which `Wiki::is_unsettled` holds.
    pub fn unsettled_wikis(&self) -> Result<Vec<WikiId>> {
        let sql = "SELECT id FROM wikis WHERE after_commit IS NOT NULL
                   UNION SELECT wiki_id FROM protections
                   JOIN protected_paths ON protection_id = protections.id
                   WHERE until IS NOT NULL";
        self.sql.all(sql, [], |row| row.get(0))
    }
}
