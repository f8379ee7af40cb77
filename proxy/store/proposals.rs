//! Contributors' changes, which wait for an editor.

use serde::{Deserialize, Serialize};

use super::columns::{BlobId, Json, stored_as_text};
use super::sql::{Row, params};
use super::{Db, FileVersion, Result};
use crate::base::clock::{Time, days};
use crate::base::names::{UserId, WikiId, word_enum};

word_enum!(ProposalStatus, "a status", {
    Open = "open", Accepted = "accepted", Rejected = "rejected", Withdrawn = "withdrawn"
});

stored_as_text!(ProposalStatus);

#[derive(Clone)]
pub struct Proposal {
    pub id: i64,
    pub user: UserId,
    pub author: String,
    pub email: String,
    /// The token or the client that made the proposal.
    pub via: Option<String>,
    pub message: String,
    pub renames: Vec<StoredRename>,
    pub status: ProposalStatus,
    pub reviewer: Option<String>,
    pub reason: Option<String>,
    pub created_at: Time,
    /// The files that would change, by path. Only `Db::proposal` reads their content.
    pub files: Vec<ProposedFile>,
}

#[derive(Clone, PartialEq)]
pub struct ProposedFile {
    pub path: String,
    /// The id of the blob that the author saw, if the file existed.
    pub old: Option<String>,
    /// The id of the blob that the author wants, unless the file is to be removed.
    pub new: Option<String>,
    /// The new content. There is none for a removal, or for a file that only moves.
    pub content: Option<Vec<u8>>,
}

/// The stems of a page or a folder that a proposal renames. They are stored as a JSON array.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "(String, String)", into = "(String, String)")]
pub struct StoredRename {
    pub old: String,
    pub new: String,
}

impl From<(String, String)> for StoredRename {
    fn from(pair: (String, String)) -> Self {
        let (old, new) = pair;
        Self { old, new }
    }
}

impl From<StoredRename> for (String, String) {
    fn from(rename: StoredRename) -> Self {
        (rename.old, rename.new)
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct OpenProposals {
    pub count: u32,
    pub bytes: i64,
}

impl Db<'_> {
    /// Returns a wiki's proposals, newest first.
    pub fn proposals(&self, wiki: WikiId) -> Result<Vec<Proposal>> {
        let sql = "SELECT * FROM proposals WHERE wiki_id = ? ORDER BY id DESC";
        let proposals: Vec<Proposal> = self.sql.all(sql, [wiki], read_proposal)?;
        proposals.into_iter().map(|proposal| self.with_files(proposal, false)).collect()
    }

    /// Returns a user's open proposals of exactly this size, which a new one could be a repeat of.
    pub fn open_proposals_of_size(
        &self,
        wiki: WikiId,
        user: UserId,
        bytes: i64,
    ) -> Result<Vec<Proposal>> {
        let sql = "SELECT * FROM proposals
                   WHERE wiki_id = ? AND user_id = ? AND bytes = ? AND status = 'open'";
        let proposals: Vec<Proposal> =
            self.sql.all(sql, params![wiki, user, bytes], read_proposal)?;
        proposals.into_iter().map(|proposal| self.with_files(proposal, false)).collect()
    }

    /// Returns one proposal, with the content of its files.
    pub fn proposal(&self, wiki: WikiId, id: i64) -> Result<Option<Proposal>> {
        let sql = "SELECT * FROM proposals WHERE wiki_id = ? AND id = ?";
        let found = self.sql.one(sql, params![wiki, id], read_proposal)?;
        found.map(|proposal| self.with_files(proposal, true)).transpose()
    }

    fn with_files(&self, proposal: Proposal, with_content: bool) -> Result<Proposal> {
        let sql = "SELECT path, old, new, CASE WHEN ?2 THEN content END FROM proposed_files
                   WHERE proposal_id = ?1 ORDER BY path";
        let files = self.sql.all(sql, params![proposal.id, with_content], |row| {
            Ok(ProposedFile {
                path: row.get(0)?,
                old: row.get(1)?,
                new: row.get(2)?,
                content: row.get(3)?,
            })
        })?;
        Ok(Proposal { files, ..proposal })
    }

    /// Returns the versions that the wiki's proposals would write.
    pub fn proposed_versions(&self, wiki: WikiId) -> Result<Vec<FileVersion>> {
        let sql = "SELECT path, new FROM proposed_files JOIN proposals ON id = proposal_id
                   WHERE wiki_id = ? AND new IS NOT NULL";
        self.sql.all(sql, [wiki], |row| {
            Ok(FileVersion { file: row.get(0)?, blob: row.get::<_, BlobId>(1)?.0 })
        })
    }

    /// Returns the number of open proposals and their size in bytes. With a `user`, only theirs
    /// count.
    pub fn open_proposals(&self, wiki: WikiId, user: Option<UserId>) -> Result<OpenProposals> {
        let sql = "SELECT count(*), CAST(coalesce(sum(bytes), 0) AS BIGINT) FROM proposals
                   WHERE wiki_id = ?1 AND status = 'open' AND coalesce(user_id = ?2, TRUE)";
        let read = |row: &Row<'_>| Ok(OpenProposals { count: row.get(0)?, bytes: row.get(1)? });
        Ok(self.sql.one(sql, params![wiki, user], read)?.unwrap_or_default())
    }

    /// Returns the new proposal's id. `proposal.id` is ignored.
    pub fn insert_proposal(&self, wiki: WikiId, proposal: &Proposal, bytes: i64) -> Result<i64> {
        let Proposal { user, author, email, via, message, renames, status, created_at, .. } =
            proposal;
        let sql = "INSERT INTO proposals (wiki_id, user_id, author, email, via, message, renames,
                       bytes, status, created_at)
                   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        let renames = Json(renames);
        let values =
            params![wiki, user, author, email, via, message, renames, bytes, status, created_at];
        let id = self.sql.insert(sql, values)?;
        for ProposedFile { path, old, new, content } in &proposal.files {
            let sql = "INSERT INTO proposed_files VALUES (?, ?, ?, ?, ?)";
            self.sql.run(sql, params![id, path, old, new, content])?;
        }
        Ok(id)
    }

    /// Stores the decision on a proposal. Returns false if it has been decided already.
    ///
    /// Of a wiki's decided proposals only the latest are kept, up to 500 and 64 MiB.
    pub fn decide_proposal(&self, wiki: WikiId, proposal: &Proposal, now: Time) -> Result<bool> {
        let Proposal { id, status, reviewer, reason, .. } = proposal;
        let sql = "UPDATE proposals SET (status, reviewer, reason, decided_at) = (?1, ?2, ?3, ?4)
                   WHERE id = ?5 AND status = 'open'";
        if self.sql.run(sql, params![status, reviewer, reason, now, id])? == 0 {
            return Ok(false);
        }
        let sql = "DELETE FROM proposals WHERE id IN (SELECT id FROM
                       (SELECT id, count(*) OVER later AS place, sum(bytes) OVER later AS room
                        FROM proposals WHERE wiki_id = ? AND status != 'open'
                        WINDOW later AS (ORDER BY decided_at DESC, id DESC)) AS decided
                   WHERE place > 500 OR room > 64 << 20)";
        self.sql.run(sql, [wiki])?;
        Ok(true)
    }

    pub(super) fn sweep_proposals(&self, now: Time) -> Result<()> {
        self.sql.run("DELETE FROM proposals WHERE decided_at < ?", [now - days(30)])?;
        Ok(())
    }
}

fn read_proposal(row: &Row<'_>) -> rusqlite::Result<Proposal> {
    Ok(Proposal {
        id: row.get("id")?,
        user: row.get("user_id")?,
        author: row.get("author")?,
        email: row.get("email")?,
        via: row.get("via")?,
        message: row.get("message")?,
        renames: row.get::<_, Json<_>>("renames")?.0,
        status: row.get("status")?,
        reviewer: row.get("reviewer")?,
        reason: row.get("reason")?,
        created_at: row.get("created_at")?,
        files: Vec::new(),
    })
}
