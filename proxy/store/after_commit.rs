//! What is to happen in the database once a commit has landed, and only then.
//!
//! On one machine the branch and the database cannot change in one step. So this is stored first,
//! and after a crash the branch says whether to carry it out or to drop it.

use serde::{Deserialize, Serialize};

use super::columns::Json;
use super::sql::params;
use super::{Db, FolderGrant, Result};
use crate::access::Area;
use crate::base::names::{UserId, WikiId};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AfterCommit {
    pub commit: String,
    pub moved_links: Vec<MovedLink>,
    pub moved_folders: Vec<FolderGrant>,
    /// The new name of the page of instructions for agents.
    pub instructions: Option<Area>,
    pub accepted: Option<Acceptance>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MovedLink {
    pub id: String,
    pub page: String,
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
    pub fn set_after_commit(&self, wiki: WikiId, work: Option<&AfterCommit>) -> Result<()> {
        let sql = "UPDATE wikis SET after_commit = ? WHERE id = ?";
        self.0.run(sql, params![work.map(Json), wiki]).map(drop)
    }

    /// The wikis for which `Wiki::is_unsettled` holds.
    pub fn unsettled_wikis(&self) -> Result<Vec<WikiId>> {
        let sql = "SELECT id FROM wikis WHERE after_commit IS NOT NULL
                   UNION SELECT wiki_id FROM protections
                   JOIN protected_paths ON protection_id = protections.id WHERE until IS NOT NULL";
        self.0.all(sql, [], |row| row.get(0))
    }
}
