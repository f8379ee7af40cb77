//! A wiki's latest moves, by which a write that comes too late for one is recognized.

use git2::Oid;

use super::sql::{Row, params};
use super::{Db, Result};
use crate::access::{MoveRecord, PastMove, PastMoves, Subtree};
use crate::base::names::WikiId;

/// How many moves a wiki remembers.
const MAX_MOVES: usize = 2000;

/// The move of a page, a folder or an attachment that a commit is about to make.
#[derive(Clone)]
pub struct NewMove {
    pub from: Subtree,
    pub to: Subtree,
    pub commit: Oid,
}

impl Db<'_> {
    pub fn past_moves(&self, wiki: WikiId) -> Result<PastMoves> {
        let sql = "SELECT * FROM past_moves WHERE wiki_id = ? ORDER BY rowid";
        let records = self.sql.all(sql, [wiki], read_record)?;
        Ok(PastMoves::new(records))
    }

    pub fn note_moves(&self, wiki: WikiId, moves: &[NewMove]) -> Result<()> {
        if moves.is_empty() {
            return Ok(());
        }
        let latest = &moves[moves.len().saturating_sub(MAX_MOVES)..];
        for NewMove { from, to, commit } in latest {
            let sql = "INSERT INTO past_moves
                       VALUES (?, ?, ?, ?, (SELECT coalesce(max(id), 0) FROM proposals))";
            self.sql.run(sql, params![wiki, from, to, commit.to_string()])?;
        }
        self.drop_oldest_moves(wiki)
    }

    /// Makes the moves so far from `subtree`, and from below it, count no longer.
    pub fn forget_moves_from(&self, wiki: WikiId, subtree: &Subtree) -> Result<()> {
        self.sql
            .run("INSERT INTO past_moves VALUES (?, ?, NULL, NULL, 0)", params![wiki, subtree])?;
        self.drop_oldest_moves(wiki)
    }

    fn drop_oldest_moves(&self, wiki: WikiId) -> Result<()> {
        let sql = "DELETE FROM past_moves WHERE rowid IN
                   (SELECT rowid FROM past_moves WHERE wiki_id = ?
                    ORDER BY rowid DESC LIMIT 1000000000 OFFSET ?)";
        self.sql.run(sql, params![wiki, MAX_MOVES as i64])?;
        Ok(())
    }
}

fn read_record(row: &Row<'_>) -> rusqlite::Result<MoveRecord> {
    let from = row.get("old")?;
    let commit: Option<String> = row.get("commit_id")?;
    let commit = commit.and_then(|id| id.parse().ok());
    let to: Option<Subtree> = row.get("new")?;
    let (Some(to), Some(commit)) = (to, commit) else { return Ok(MoveRecord::Forgotten(from)) };
    Ok(MoveRecord::Moved(PastMove { from, to, commit, last_proposal: row.get("last_proposal")? }))
}
