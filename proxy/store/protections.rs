//! The rules that protect parts of a wiki.

use std::collections::HashMap;
use std::sync::Arc;

use super::sql::{Row, params};
use super::{Db, Result};
use crate::access::{FreedName, PastRename, Rule, RuleNames, Subject, Subtree};
use crate::base::names::WikiId;

/// How many renames a rule remembers.
const MAX_RENAMES: u32 = 500;

/// A rule's name whose pages had moved away, as schema 9 kept it. It has yet to be turned into a
/// freed name or a plain one.
pub struct UnsealedName {
    pub rule: i64,
    pub subtree: Subtree,
    /// The commit that moved the pages.
    pub until: String,
}

impl Db<'_> {
    /// Returns a wiki's rules, oldest first. It takes as many queries for 200 rules as for one.
    pub fn rules(&self, wiki: WikiId) -> Result<Vec<Rule>> {
        let sql = "SELECT id, limits_readers, limits_writers FROM protections
                   WHERE wiki_id = ? ORDER BY id";
        let mut rules: Vec<Rule> = self.sql.all(sql, [wiki], |row| {
            Ok(Rule {
                names: RuleNames { id: row.get(0)?, covered: Vec::new(), freed: Vec::new() }.into(),
                readers: row.get::<_, bool>(1)?.then(Vec::new),
                writers: row.get::<_, bool>(2)?.then(Vec::new),
                renames: Vec::new(),
                awaits_sealing: false,
            })
        })?;
        if rules.is_empty() {
            return Ok(rules);
        }
        self.fill_in(wiki, &mut rules, "protected_paths", "rowid", |rule, row| {
            rule.awaits_sealing |= row.get::<_, Option<String>>("until")?.is_some();
            Arc::make_mut(&mut rule.names).covered.push(row.get("path")?);
            Ok(())
        })?;
        self.fill_in(wiki, &mut rules, "freed_names", "id", |rule, row| {
            let name = FreedName {
                id: row.get("id")?,
                subtree: row.get("path")?,
                seals_version: row.get("edition")?,
            };
            Arc::make_mut(&mut rule.names).freed.push(name);
            Ok(())
        })?;
        self.fill_in(wiki, &mut rules, "protection_subjects", "rowid", |rule, row| {
            let list = if row.get("is_writer")? { &mut rule.writers } else { &mut rule.readers };
            if let Some(list) = list {
                list.push(row.get("subject")?);
            }
            Ok(())
        })?;
        self.fill_in(wiki, &mut rules, "protected_renames", "rowid", |rule, row| {
            rule.renames.push(PastRename {
                from: row.get("old")?,
                to: row.get("new")?,
                last_proposal: row.get("last_proposal")?,
            });
            Ok(())
        })?;
        Ok(rules)
    }

    /// Calls `add` with each row that `table` has for one of the wiki's rules, in the order of the
    /// column `order`.
    fn fill_in(
        &self,
        wiki: WikiId,
        rules: &mut [Rule],
        table: &str,
        order: &str,
        add: fn(&mut Rule, &Row<'_>) -> rusqlite::Result<()>,
    ) -> Result<()> {
        let mut by_id: HashMap<i64, &mut Rule> =
            rules.iter_mut().map(|rule| (rule.id(), rule)).collect();
        let sql = format!(
            "SELECT {table}.* FROM {table} JOIN protections ON protections.id = protection_id
             WHERE wiki_id = ? ORDER BY {table}.{order}"
        );
        self.sql.for_each(&sql, [wiki], |row| {
            if let Some(rule) = by_id.get_mut(&row.get("protection_id")?) {
                add(rule, row)?;
            }
            Ok(())
        })
    }

    /// Adds a rule, and returns its id. The rule has no name yet, and lets only owners read.
    pub fn insert_rule(&self, wiki: WikiId) -> Result<i64> {
        let sql = "INSERT INTO protections (wiki_id, limits_readers, limits_writers)
                   VALUES (?, TRUE, FALSE)";
        self.sql.insert(sql, [wiki])
    }

    /// Replaces a rule's lists. `None` limits nobody, and an empty list leaves only the owners.
    pub fn set_rule_subjects(
        &self,
        id: i64,
        readers: Option<&[Subject]>,
        writers: Option<&[Subject]>,
    ) -> Result<()> {
        let sql = "UPDATE protections SET limits_readers = ?, limits_writers = ? WHERE id = ?";
        self.sql.run(sql, params![readers.is_some(), writers.is_some(), id])?;
        self.sql.run("DELETE FROM protection_subjects WHERE protection_id = ?", [id])?;
        for (is_writer, list) in [(false, readers), (true, writers)] {
            for subject in list.unwrap_or_default() {
                let sql = "INSERT INTO protection_subjects VALUES (?, ?, ?) ON CONFLICT DO NOTHING";
                self.sql.run(sql, params![id, is_writer, subject])?;
            }
        }
        Ok(())
    }

    pub fn add_rule_name(&self, rule: i64, name: &Subtree) -> Result<()> {
        self.sql.run("INSERT INTO protected_paths VALUES (?, ?, NULL)", params![rule, name])?;
        Ok(())
    }

    /// Takes a name from a rule. `name` must be spelled as the rule has it.
    pub fn remove_rule_name(&self, rule: i64, name: &Subtree) -> Result<()> {
        let sql = "DELETE FROM protected_paths WHERE protection_id = ? AND path = ?";
        self.sql.run(sql, params![rule, name])?;
        Ok(())
    }

    /// Removes the wiki's rules that cover no name and have sealed nothing.
    pub fn remove_empty_rules(&self, wiki: WikiId) -> Result<()> {
        let sql = "DELETE FROM protections WHERE wiki_id = ?
                   AND NOT EXISTS
                       (SELECT 1 FROM protected_paths WHERE protection_id = protections.id)
                   AND NOT EXISTS
                       (SELECT 1 FROM freed_names WHERE protection_id = protections.id)";
        self.sql.run(sql, [wiki])?;
        Ok(())
    }

    /// Notes a rename of one of a rule's names, with the id of the latest proposal before it.
    pub fn note_rule_rename(&self, rule: i64, from: &Subtree, to: &Subtree) -> Result<()> {
        let sql = "INSERT INTO protected_renames
                   VALUES (?, ?, ?, (SELECT coalesce(max(id), 0) FROM proposals))";
        self.sql.run(sql, params![rule, from, to])?;
        let sql = "DELETE FROM protected_renames WHERE rowid IN
                   (SELECT rowid FROM protected_renames WHERE protection_id = ?
                    ORDER BY rowid DESC LIMIT 1000000000 OFFSET ?)";
        self.sql.run(sql, params![rule, MAX_RENAMES])?;
        Ok(())
    }

    /// Gives the new rule `to` the renames that the rule `from` remembers.
    pub fn copy_rule_renames(&self, from: i64, to: i64) -> Result<()> {
        let sql = "INSERT INTO protected_renames
                   SELECT protections.id, old, new, last_proposal
                   FROM protected_renames, protections
                   WHERE protection_id = ? AND protections.id = ? ORDER BY protected_renames.rowid";
        self.sql.run(sql, [from, to])?;
        Ok(())
    }

    pub fn unsealed_names(&self, wiki: WikiId) -> Result<Vec<UnsealedName>> {
        let sql = "SELECT protection_id, path, until FROM protected_paths
                   JOIN protections ON protections.id = protection_id
                   WHERE wiki_id = ? AND until IS NOT NULL ORDER BY protected_paths.rowid";
        self.sql.all(sql, [wiki], |row| {
            Ok(UnsealedName { rule: row.get(0)?, subtree: row.get(1)?, until: row.get(2)? })
        })
    }

    /// Removes an unsealed name. Returns false if another gateway has taken it already.
    pub fn take_unsealed_name(&self, name: &UnsealedName) -> Result<bool> {
        let sql = "DELETE FROM protected_paths WHERE protection_id = ? AND path = ? AND until = ?";
        Ok(self.sql.run(sql, params![name.rule, name.subtree, name.until])? > 0)
    }
}
