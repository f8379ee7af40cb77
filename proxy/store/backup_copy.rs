//! A backup's copy of the database, in which each wiki's part is brought up to the moment at which
//! its pages are copied. Rules from before a rename would not cover the pages from after it.

use std::path::Path;

use anyhow::{Context, Result};
use rusqlite::Connection;

use super::Queries;
use crate::base::names::WikiId;

const OF_THE_WIKI: &str = "wiki_id = ?1";
const OF_A_KNOWN_USER: &str =
    "wiki_id = ?1 AND (user_id IS NULL OR user_id IN (SELECT id FROM main.users))";
const OF_ITS_RULES: &str = "protection_id IN (SELECT id FROM main.protections WHERE wiki_id = ?1)";

/// The tables that are replaced for a wiki, and which of their rows. What hangs on a row is removed
/// with it, so it comes later in this list.
const REPLACED: [(&str, &str); 13] = [
    ("grants", OF_THE_WIKI),
    ("protections", OF_THE_WIKI),
    ("protected_paths", OF_ITS_RULES),
    ("protection_subjects", OF_ITS_RULES),
    ("protected_renames", OF_ITS_RULES),
    ("freed_names", OF_ITS_RULES),
    (
        "sealed_versions",
        "freed_name_id IN (SELECT freed_names.id FROM main.freed_names
            JOIN main.protections ON protections.id = protection_id WHERE wiki_id = ?1)",
    ),
    ("shares", OF_A_KNOWN_USER),
    ("proposals", OF_A_KNOWN_USER),
    ("proposed_files", "proposal_id IN (SELECT id FROM main.proposals WHERE wiki_id = ?1)"),
    ("pushes", OF_THE_WIKI),
    ("past_moves", OF_THE_WIKI),
    ("drafts", OF_A_KNOWN_USER),
];

const SETTINGS: &str = "read_level, write_level, attachment_level, history_for_editors,
    collaborator_tokens, agent_instructions, after_commit";

pub struct BackupCopy(Connection);

impl BackupCopy {
    /// `copy` is a snapshot of `live`.
    pub fn open(copy: &Path, live: &Path) -> Result<Self> {
        let connection = super::connect(copy)?;
        // The copy is scratch until it is in the archive, which is flushed as a whole.
        connection.execute_batch("PRAGMA synchronous = OFF; PRAGMA secure_delete = ON")?;
        connection
            .execute("ATTACH ? AS live", [live.to_str().context("data_dir is not UTF-8")?])?;
        Ok(Self(connection))
    }

    /// The caller holds the wiki's lock.
    pub fn catch_up(&mut self, wiki: WikiId) -> Result<()> {
        let db = self.0.transaction()?;
        // The copy has been migrated. An older release's database is left as it is, for that
        // release.
        let schema =
            |name| db.one(&format!("PRAGMA {name}.user_version"), [], |row| row.get::<_, i64>(0));
        if schema("live")? != schema("main")? {
            return Ok(());
        }
        let is_there = db.one("SELECT 1 FROM live.wikis WHERE id = ?", [wiki], |_| Ok(()))?;
        if is_there.is_none() {
            return Ok(());
        }
        for (table, rows) in REPLACED {
            // The rows of a rule, and those of a share link, are read in the order that they came.
            let order = if table == "grants" { "" } else { "ORDER BY rowid" };
            db.run(&format!("DELETE FROM main.{table} WHERE {rows}"), [wiki])?;
            let copy =
                format!("INSERT INTO main.{table} SELECT * FROM live.{table} WHERE {rows} {order}");
            db.run(&copy, [wiki])?;
        }
        let sql = format!(
            "UPDATE main.wikis SET ({SETTINGS}) = (SELECT {SETTINGS} FROM live.wikis WHERE id = ?1)
             WHERE id = ?1"
        );
        db.run(&sql, [wiki])?;
        for table in ["tokens", "consents"] {
            let ended = format!(
                "DELETE FROM main.{table} WHERE wiki_id = ?1
                 AND id NOT IN (SELECT id FROM live.{table} WHERE wiki_id = ?1)"
            );
            db.run(&ended, [wiki])?;
            let moved = format!(
                "UPDATE main.{table} AS own SET (folder, former_folders) =
                     (SELECT folder, former_folders FROM live.{table} WHERE id = own.id)
                 WHERE wiki_id = ?1 AND folder IS NOT NULL"
            );
            db.run(&moved, [wiki])?;
        }
        // A grant or a rule may name someone who came since. Nobody else must get their id.
        let sql = "UPDATE main.sqlite_sequence AS own
                   SET seq = (SELECT seq FROM live.sqlite_sequence WHERE name = own.name)
                   WHERE name = 'users'";
        db.run(sql, [])?;
        let sql = "DELETE FROM main.grants WHERE wiki_id = ?1 AND subject LIKE 'user:%'
                   AND NOT EXISTS (SELECT 1 FROM main.users WHERE id = CAST(substr(subject, 6) AS INTEGER))";
        db.run(sql, [wiki])?;
        Ok(db.commit()?)
    }

    /// Leaves the copy as one file.
    pub fn close(self) -> Result<()> {
        self.0.execute_batch("DETACH live")?;
        self.0.close().map_err(|(_, error)| error.into())
    }
}
