//! A backup's copy of the database, in which each wiki's part is brought up to the moment at which
//! its pages are copied. Rules from before a rename would not cover the pages from after it.

use std::path::Path;

use anyhow::{Context, Result};
use rusqlite::Connection;

use super::Queries;
use super::sqlite::connect;
use crate::base::names::WikiId;

// These are conditions on rows, in which `?1` is the wiki's id.
const OF_THE_WIKI: &str = "wiki_id = ?1";
const OF_A_KNOWN_USER: &str =
    "wiki_id = ?1 AND (user_id IS NULL OR user_id IN (SELECT id FROM main.users))";
const OF_ITS_RULES: &str = "protection_id IN (SELECT id FROM main.protections WHERE wiki_id = ?1)";

/// The rows of `table` that meet `condition`.
struct Rows {
    table: &'static str,
    condition: &'static str,
}

/// The tables that are replaced for a wiki, and which of their rows. What hangs on a row is removed
/// with it, so it comes later in this list.
const REPLACED: [Rows; 13] = [
    Rows { table: "grants", condition: OF_THE_WIKI },
    Rows { table: "protections", condition: OF_THE_WIKI },
    Rows { table: "protected_paths", condition: OF_ITS_RULES },
    Rows { table: "protection_subjects", condition: OF_ITS_RULES },
    Rows { table: "protected_renames", condition: OF_ITS_RULES },
    Rows { table: "freed_names", condition: OF_ITS_RULES },
    Rows {
        table: "sealed_versions",
        condition: "freed_name_id IN (SELECT freed_names.id FROM main.freed_names
            JOIN main.protections ON protections.id = protection_id WHERE wiki_id = ?1)",
    },
    Rows { table: "shares", condition: OF_A_KNOWN_USER },
    Rows { table: "proposals", condition: OF_A_KNOWN_USER },
    Rows {
        table: "proposed_files",
        condition: "proposal_id IN (SELECT id FROM main.proposals WHERE wiki_id = ?1)",
    },
    Rows { table: "pushes", condition: OF_THE_WIKI },
    Rows { table: "past_moves", condition: OF_THE_WIKI },
    Rows { table: "drafts", condition: OF_A_KNOWN_USER },
];

/// The columns of `wikis` that are replaced.
const SETTINGS: &str = "read_level, write_level, attachment_level, history_for_editors,
    collaborator_tokens, agent_instructions, after_commit";

pub struct BackupCopy(Connection);

impl BackupCopy {
    /// Opens `copy`, which is a snapshot of the database `live`.
    pub fn open(copy: &Path, live: &Path) -> Result<Self> {
        let connection = connect(copy)?;
        // The copy is scratch until it is in the archive, which is flushed as a whole.
        connection.execute_batch("PRAGMA synchronous = OFF; PRAGMA secure_delete = ON")?;
        connection
            .execute("ATTACH ? AS live", [live.to_str().context("data_dir is not UTF-8")?])?;
        Ok(Self(connection))
    }

    /// Brings one wiki's part of the copy up to date. The caller must hold the wiki's lock.
    pub fn catch_up(&mut self, wiki: WikiId) -> Result<()> {
        let db = self.0.transaction()?;
        // The copy has been migrated. An older release's database is left as it is, for that
        // release.
        let schema_version =
            |name| db.one(&format!("PRAGMA {name}.user_version"), [], |row| row.get::<_, i64>(0));
        if schema_version("live")? != schema_version("main")? {
            return Ok(());
        }
        let live_wiki = db.one("SELECT 1 FROM live.wikis WHERE id = ?", [wiki], |_| Ok(()))?;
        if live_wiki.is_none() {
            return Ok(());
        }
        replace_rows(&db, wiki)?;
        replace_settings(&db, wiki)?;
        update_tokens_and_consents(&db, wiki)?;
        allow_for_newer_users(&db, wiki)?;
        Ok(db.commit()?)
    }

    /// Closes the copy, which leaves it as one file.
    pub fn close(self) -> Result<()> {
        self.0.execute_batch("DETACH live")?;
        self.0.close().map_err(|(_, error)| error.into())
    }
}

fn replace_rows(db: &Connection, wiki: WikiId) -> Result<()> {
    for Rows { table, condition } in REPLACED {
        // The rows of a rule, and those of a share link, are read in the order that they came.
        let order = if table == "grants" { "" } else { "ORDER BY rowid" };
        db.run(&format!("DELETE FROM main.{table} WHERE {condition}"), [wiki])?;
        let copy = format!(
            "INSERT INTO main.{table} SELECT * FROM live.{table} WHERE {condition} {order}"
        );
        db.run(&copy, [wiki])?;
    }
    Ok(())
}

fn replace_settings(db: &Connection, wiki: WikiId) -> Result<()> {
    let sql = format!(
        "UPDATE main.wikis SET ({SETTINGS}) = (SELECT {SETTINGS} FROM live.wikis WHERE id = ?1)
         WHERE id = ?1"
    );
    db.run(&sql, [wiki])?;
    Ok(())
}

/// Removes the tokens and consents that have ended, and has the others follow their folders.
fn update_tokens_and_consents(db: &Connection, wiki: WikiId) -> Result<()> {
    for table in ["tokens", "consents"] {
        let delete_ended = format!(
            "DELETE FROM main.{table} WHERE wiki_id = ?1
             AND id NOT IN (SELECT id FROM live.{table} WHERE wiki_id = ?1)"
        );
        db.run(&delete_ended, [wiki])?;
        let follow_folders = format!(
            "UPDATE main.{table} AS own SET (folder, former_folders) =
                 (SELECT folder, former_folders FROM live.{table} WHERE id = own.id)
             WHERE wiki_id = ?1 AND folder IS NOT NULL"
        );
        db.run(&follow_folders, [wiki])?;
    }
    Ok(())
}

/// A grant or a rule may name a user who came after the snapshot. This removes their grants, and
/// keeps anybody else from getting their id.
fn allow_for_newer_users(db: &Connection, wiki: WikiId) -> Result<()> {
    let sql = "UPDATE main.sqlite_sequence AS own
               SET seq = (SELECT seq FROM live.sqlite_sequence WHERE name = own.name)
               WHERE name = 'users'";
    db.run(sql, [])?;
    let sql = "DELETE FROM main.grants WHERE wiki_id = ?1 AND subject LIKE 'user:%'
               AND NOT EXISTS
                   (SELECT 1 FROM main.users WHERE id = CAST(substr(subject, 6) AS INTEGER))";
    db.run(sql, [wiki])?;
    Ok(())
}
