//! Freed names, and the versions that stay hidden there.

use git2::Oid;

use super::columns::{BlobId, Json};
use super::sql::{Row, params};
use super::{Db, Result};
use crate::access::{Seals, Subtree};
use crate::base::names::WikiId;

const SELECT_SEALS: &str = "SELECT protection_id, file, blob FROM sealed_versions
    JOIN freed_names ON freed_names.id = freed_name_id
    JOIN protections ON protections.id = protection_id";
const MAX_VERSIONS_PER_INSERT: usize = 2000;
/// Where the path starts in an item of `as_list`. SQL counts from 1.
const PATH_STARTS_AT: usize = 42;

/// What a file held in some commit.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FileVersion {
    pub file: String,
    pub blob: Oid,
}

/// Spells each version as its blob's 40 digits, a space, and its path, in one parameter.
fn as_list(versions: &[FileVersion]) -> Json<Vec<String>> {
    Json(versions.iter().map(|version| format!("{} {}", version.blob, version.file)).collect())
}

impl Db<'_> {
    /// Notes that `name` is free, and seals `past` there. Without a past there is nothing to note.
    pub fn seal(&self, rule: i64, name: &Subtree, past: &[FileVersion]) -> Result<()> {
        if past.is_empty() {
            return Ok(());
        }
        let sql = "INSERT INTO freed_names (protection_id, path) VALUES (?, ?)";
        let id = self.sql.insert(sql, params![rule, name])?;
        let sql = format!(
            "INSERT INTO sealed_versions
             SELECT freed_names.id, substr(value, {PATH_STARTS_AT}), substr(value, 1, 40)
             FROM freed_names, {} WHERE freed_names.id = ?1",
            self.sql.items_of("?2")
        );
        for batch in past.chunks(MAX_VERSIONS_PER_INSERT) {
            self.sql.run(&sql, params![id, as_list(batch)])?;
        }
        Ok(())
    }

    /// Lifts the seals on these versions, whichever of the wiki's rules has sealed them.
    pub fn unseal(&self, wiki: WikiId, versions: &[FileVersion]) -> Result<()> {
        let sql = format!(
            "DELETE FROM sealed_versions WHERE blob || ' ' || file IN (SELECT value FROM {})
             AND freed_name_id IN (SELECT freed_names.id FROM freed_names
                 JOIN protections ON protections.id = protection_id WHERE wiki_id = ?1)",
            self.sql.items_of("?2")
        );
        if self.sql.run(&sql, params![wiki, as_list(versions)])? == 0 {
            return Ok(());
        }
        // A new edition has excerpts made again.
        let sql = "UPDATE freed_names SET edition = edition + 1
                   WHERE protection_id IN (SELECT id FROM protections WHERE wiki_id = ?)";
        self.sql.run(sql, [wiki])?;
        Ok(())
    }

    pub fn remove_freed_name(&self, id: i64) -> Result<()> {
        self.sql.run("DELETE FROM freed_names WHERE id = ?", [id])?;
        Ok(())
    }

    pub fn move_freed_name(&self, id: i64, rule: i64) -> Result<()> {
        self.sql.run("UPDATE freed_names SET protection_id = ? WHERE id = ?", [rule, id])?;
        Ok(())
    }

    /// Returns all the seals of these freed names.
    pub fn seals_of(&self, freed_names: &[i64]) -> Result<Seals> {
        let mut seals = Seals::default();
        for id in freed_names {
            let sql = format!("{SELECT_SEALS} WHERE freed_name_id = ?");
            self.sql.for_each(&sql, [id], |row| add_seal(&mut seals, row))?;
        }
        Ok(seals)
    }

    /// Returns the wiki's seals on these files.
    pub fn seals_on(&self, wiki: WikiId, files: &[String]) -> Result<Seals> {
        let listed = self.sql.items_of("?");
        let sql =
            format!("{SELECT_SEALS} WHERE wiki_id = ? AND file IN (SELECT value FROM {listed})");
        let mut seals = Seals::default();
        self.sql.for_each(&sql, params![wiki, Json(files)], |row| add_seal(&mut seals, row))?;
        Ok(seals)
    }
}

fn add_seal(seals: &mut Seals, row: &Row<'_>) -> Result<()> {
    let (rule, file) = row.pair()?;
    let BlobId(blob) = row.get(2)?;
    seals.insert(rule, file, blob);
    Ok(())
}
