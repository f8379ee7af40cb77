//! The rules that protect parts of a wiki.

use super::sql::params;
use super::{Db, Result};
use crate::access::{Place, Reach, Rule, Subject};
use crate::base::names::WikiId;

impl Db<'_> {
    /// Oldest first.
    pub fn rules(&self, wiki: WikiId) -> Result<Vec<Rule>> {
        let sql = "SELECT id, limits_readers, limits_writers FROM protections WHERE wiki_id = ? ORDER BY id";
        let rows: Vec<(i64, bool, bool)> =
            self.0.all(sql, [wiki], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))?;
        let rule = |(id, limits_readers, limits_writers): (i64, bool, bool)| {
            let sql =
                "SELECT path, until FROM protected_paths WHERE protection_id = ? ORDER BY rowid";
            let places =
                self.0.all(sql, [id], |row| Ok(Place { area: row.get(0)?, until: row.get(1)? }))?;
            let sql = "SELECT subject FROM protection_subjects WHERE protection_id = ? AND is_writer = ? ORDER BY rowid";
            let listed =
                |is_writer: bool| self.0.all(sql, params![id, is_writer], |row| row.get(0));
            Ok(Rule {
                reach: Reach { id, places }.into(),
                readers: limits_readers.then(|| listed(false)).transpose()?,
                writers: limits_writers.then(|| listed(true)).transpose()?,
            })
        };
        rows.into_iter().map(rule).collect()
    }

    /// It holds nowhere yet, and for owners alone.
    pub fn insert_rule(&self, wiki: WikiId) -> Result<i64> {
        let sql = "INSERT INTO protections (wiki_id, limits_readers, limits_writers) VALUES (?, TRUE, FALSE)";
        self.0.insert(sql, [wiki])
    }

    pub fn set_rule_subjects(
        &self,
        id: i64,
        readers: Option<&[Subject]>,
        writers: Option<&[Subject]>,
    ) -> Result<()> {
        let sql = "UPDATE protections SET limits_readers = ?, limits_writers = ? WHERE id = ?";
        self.0.run(sql, params![readers.is_some(), writers.is_some(), id])?;
        self.0.run("DELETE FROM protection_subjects WHERE protection_id = ?", [id])?;
        for (is_writer, list) in [(false, readers), (true, writers)] {
            for subject in list.unwrap_or_default() {
                let sql = "INSERT INTO protection_subjects VALUES (?, ?, ?) ON CONFLICT DO NOTHING";
                self.0.run(sql, params![id, is_writer, subject])?;
            }
        }
        Ok(())
    }

    /// A rule that then holds nowhere is removed. One that has been removed stays so.
    pub fn set_reach(&self, reach: &Reach) -> Result<()> {
        if reach.areas().next().is_none() {
            return self.0.run("DELETE FROM protections WHERE id = ?", [reach.id]).map(drop);
        }
        self.0.run("DELETE FROM protected_paths WHERE protection_id = ?", [reach.id])?;
        for Place { area, until } in &reach.places {
            let sql = "INSERT INTO protected_paths SELECT id, ?, ? FROM protections WHERE id = ?";
            self.0.run(sql, params![area, until, reach.id])?;
        }
        Ok(())
    }
}
