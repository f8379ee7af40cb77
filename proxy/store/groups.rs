//! Which provider a group's bare name means, and the groups of sources that the config has lost.

use std::collections::HashMap;

use super::columns::Json;
use super::sql::params;
use super::{Db, Result};
use crate::access::groups::SCIM;
use crate::access::{Group, Subject};
use crate::base::clock::Time;

impl Db<'_> {
    /// Returns the authority that each of these bare names is pinned to, for those that are pinned.
    pub fn group_pins(&self, names: &[&Group]) -> Result<HashMap<String, String>> {
        let sql = format!(
            "SELECT name, authority FROM group_pins WHERE name IN (SELECT value FROM {})",
            self.sql.items_of("?")
        );
        self.sql.all(&sql, [Json(names)], |row| row.pair())
    }

    /// Makes the bare `name` mean the group at `authority`, unless it is pinned already.
    pub fn pin_group(&self, name: &Group, authority: &str) -> Result<()> {
        let sql = "INSERT INTO group_pins VALUES (?, ?, FALSE) ON CONFLICT DO NOTHING";
        self.sql.run(sql, [name.as_str(), authority])?;
        Ok(())
    }

    /// Removes the pins that the migration made, and returns each one's name and authority.
    pub fn take_provisional_group_pins(&self) -> Result<Vec<(String, String)>> {
        let sql = "SELECT name, authority FROM group_pins WHERE provisional";
        let pins = self.sql.all(sql, [], |row| row.pair())?;
        self.sql.run("DELETE FROM group_pins WHERE provisional", [])?;
        Ok(pins)
    }

    pub fn delete_group_pins_except_to(&self, authority: &str) -> Result<()> {
        self.sql.run("DELETE FROM group_pins WHERE authority != ?", [authority])?;
        Ok(())
    }

    /// Returns the groups that a grant or a rule names with no provider.
    pub fn bare_groups_in_use(&self) -> Result<Vec<Subject>> {
        // `;` comes right after `:`, so the index can find these.
        let sql = "SELECT subject FROM grants WHERE subject > 'group:' AND subject < 'group;'
                   UNION SELECT subject FROM protection_subjects
                   WHERE subject > 'group:' AND subject < 'group;'";
        self.sql.all(sql, [], |row| row.get(0))
    }

    /// Returns the authority of each source of which groups or pins are stored.
    pub fn stored_group_sources(&self) -> Result<Vec<String>> {
        let sql = "SELECT provider FROM identities WHERE groups != '[]'
                   UNION SELECT authority FROM group_pins
                   UNION SELECT CAST(? AS TEXT) WHERE EXISTS (SELECT 1 FROM scim_members)";
        self.sql.all(sql, [SCIM], |row| row.get(0))
    }

    /// Returns the authority of each source that the config lacks, and since when it has.
    pub fn absent_group_sources(&self) -> Result<HashMap<String, Time>> {
        self.sql.all("SELECT authority, since FROM absent_group_sources", [], |row| row.pair())
    }

    /// Notes since when the config has lacked a source. `None` means that it has the source.
    pub fn set_group_source_absent(&self, authority: &str, since: Option<Time>) -> Result<()> {
        self.sql.run("DELETE FROM absent_group_sources WHERE authority = ?", [authority])?;
        if let Some(since) = since {
            let sql = "INSERT INTO absent_group_sources VALUES (?, ?)";
            self.sql.run(sql, params![authority, since])?;
        }
        Ok(())
    }

    pub fn forget_groups_from(&self, authority: &str) -> Result<()> {
        if authority == SCIM {
            self.sql.run("DELETE FROM scim_members", [])?;
        }
        let sql = "UPDATE identities SET groups = '[]' WHERE provider = ? AND groups != '[]'";
        self.sql.run(sql, [authority])?;
        self.sql.run("DELETE FROM group_pins WHERE authority = ?", [authority])?;
        self.set_group_source_absent(authority, None)
    }
}
