//! A wiki's latest moves, by which a write that comes too late for one is recognized.

use git2::Oid;

use super::sql::params;
use super::{Db, Result};
use crate::access::{Area, MoveRecord, PastMove, PastMoves};
use crate::base::names::WikiId;

/// How many moves a wiki remembers.
const MOST_MOVES: usize = 2000;

/// The move of a page, a folder or an attachment that a commit is about to make.
#[derive(Clone)]
pub struct NewMove {
    pub from: Area,
    pub to: Area,
    pub commit: Oid,
}

impl Db<'_> {
    pub fn past_moves(&self, wiki: WikiId) -> Result<PastMoves> {
        let sql = "SELECT * FROM past_moves WHERE wiki_id = ? ORDER BY rowid";
        let records: Vec<MoveRecord> = self.0.all(sql, [wiki], |row| {
            let from = row.get("old")?;
            let commit: Option<String> = row.get("commit_id")?;
            let commit = commit.and_then(|id| id.parse().ok());
            Ok(match row.get::<_, Option<Area>>("new")?.zip(commit) {
                Some((to, commit)) => {
                    let last_proposal = row.get("last_proposal")?;
                    MoveRecord::Moved(PastMove { from, to, commit, last_proposal })
                }
                None => MoveRecord::Forgotten(from),
            })
        })?;
        Ok(PastMoves::new(records))
    }

    pub fn note_moves(&self, wiki: WikiId, moves: &[NewMove]) -> Result<()> {
        if moves.is_empty() {
            return Ok(());
        }
        for NewMove { from, to, commit } in &moves[moves.len().saturating_sub(MOST_MOVES)..] {
            let sql = "INSERT INTO past_moves
                       VALUES (?, ?, ?, ?, (SELECT coalesce(max(id), 0) FROM proposals))";
            self.0.run(sql, params![wiki, from, to, commit.to_string()])?;
        }
        self.drop_oldest_moves(wiki)
    }

    /// Makes the moves so far from `area`, and from below it, count no longer.
    pub fn forget_moves_from(&self, wiki: WikiId, area: &Area) -> Result<()> {
        self.0.run("INSERT INTO past_moves VALUES (?, ?, NULL, NULL, 0)", params![wiki, area])?;
        self.drop_oldest_moves(wiki)
    }

    fn drop_oldest_moves(&self, wiki: WikiId) -> Result<()> {
        let sql = "DELETE FROM past_moves WHERE rowid IN
                   (SELECT rowid FROM past_moves WHERE wiki_id = ?
                    ORDER BY rowid DESC LIMIT 1000000000 OFFSET ?)";
        self.0.run(sql, params![wiki, MOST_MOVES as i64]).map(drop)
    }
}
