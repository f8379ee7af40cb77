//! Wikis. A deleted one keeps its row for a while, and only `deleted_wikis` finds it.

use std::collections::HashMap;

use super::columns::Json;
use super::grants::owners_in;
use super::sql::{Params, Row, params};
use super::{AfterCommit, Db, Result, Share};
use crate::access::{Levels, Policy, Subject, Subtree, Visibility};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Slug, Upstream, UserId, WikiId};

#[derive(Clone, Debug)]
pub struct Wiki {
    pub id: WikiId,
    pub slug: Slug,
    pub name: DisplayName,
    /// The Otterwiki that serves this wiki, or `None` if the gateway runs it itself.
    pub upstream: Option<Upstream>,
    pub policy: Policy,
    pub shares: Vec<Share>,
    /// The work that is to follow a commit. It is set while the commit is being made, and after a
    /// crash in the middle of one.
    pub after_commit: Option<AfterCommit>,
    /// The first owner, whose plan the wiki is on.
    pub holder: Option<UserId>,
    /// The name of the holder's plan, if they have been given one.
    pub plan: Option<String>,
    pub disabled: bool,
    pub semantic_search: bool,
    /// The page of instructions for agents, if the owners have chosen one.
    pub agent_instructions: Option<Subtree>,
    /// Whether those who are not owners may make tokens.
    pub collaborator_tokens: bool,
    /// A counter that is raised to have every page embedded again.
    pub embedding_round: u32,
    pub created_at: Time,
    /// When the wiki got its slug, if that was after it was made.
    pub renamed_at: Option<Time>,
    pub deleted_at: Option<Time>,
}

pub struct WikiSettings {
    pub name: DisplayName,
    pub upstream: Option<Upstream>,
    pub levels: Levels,
}

impl Wiki {
    pub fn visibility(&self) -> Visibility {
        self.policy.levels.read.into()
    }

    /// Whether a rename or a deletion can change who may see what.
    pub fn has_rules_or_shares(&self) -> bool {
        !self.policy.rules.is_empty() || !self.shares.is_empty()
    }

    /// Whether its rules, links and proposals may not yet agree with its branch.
    pub fn is_unsettled(&self) -> bool {
        self.after_commit.is_some() || self.policy.rules.iter().any(|rule| rule.awaits_sealing)
    }

    pub fn settings(&self) -> WikiSettings {
        let levels = self.policy.levels;
        WikiSettings { name: self.name.clone(), upstream: self.upstream.clone(), levels }
    }
}

impl Db<'_> {
    pub fn wiki(&self, slug: &Slug) -> Result<Option<Wiki>> {
        let sql = "SELECT * FROM wikis WHERE slug = ? AND deleted_at IS NULL";
        self.find_wiki(sql, [slug])
    }

    pub fn wiki_with_id(&self, id: WikiId) -> Result<Option<Wiki>> {
        let sql = "SELECT * FROM wikis WHERE id = ? AND deleted_at IS NULL";
        self.find_wiki(sql, [id])
    }

    pub fn wikis(&self) -> Result<Vec<Wiki>> {
        let sql = "SELECT * FROM wikis WHERE deleted_at IS NULL ORDER BY slug";
        self.find_wikis(sql, [])
    }

    /// Returns the wikis that have a grant to any of `subjects`.
    pub fn wikis_granted_to(&self, subjects: &[Subject]) -> Result<Vec<Wiki>> {
        let sql = &format!(
            "SELECT * FROM wikis WHERE deleted_at IS NULL AND id IN
                 (SELECT wiki_id FROM grants WHERE subject IN (SELECT value FROM {}))
             ORDER BY slug",
            self.sql.items_of("?")
        );
        let subjects: Vec<String> = subjects.iter().map(Subject::to_string).collect();
        self.find_wikis(sql, [Json(subjects)])
    }

    pub fn insert_wiki(&self, slug: &Slug, settings: &WikiSettings, now: Time) -> Result<WikiId> {
        let WikiSettings { name, upstream, levels: Levels { read, write, attachments } } = settings;
        let sql = "INSERT INTO wikis
                   (slug, name, upstream, read_level, write_level, attachment_level, created_at)
                   VALUES (?, ?, ?, ?, ?, ?, ?)";
        self.sql
            .insert(sql, params![slug, name, upstream, read, write, attachments, now])
            .map(WikiId)
    }

    pub fn update_wiki(&self, id: WikiId, settings: &WikiSettings) -> Result<()> {
        let WikiSettings { name, upstream, levels: Levels { read, write, attachments } } = settings;
        let sql = "UPDATE wikis
                   SET name = ?, upstream = ?, read_level = ?, write_level = ?, attachment_level = ?
                   WHERE id = ?";
        self.sql.run(sql, params![name, upstream, read, write, attachments, id])?;
        Ok(())
    }

    /// Returns the wikis whose slug or name has `text` in it, ignoring the case of ASCII letters.
    pub fn search_wikis(&self, text: &str, offset: u32, limit: u32) -> Result<Vec<Wiki>> {
        let has_the_text = self.sql.contains("slug || ' ' || lower(name)", "?");
        let text = text.to_ascii_lowercase();
        let sql = &format!(
            "SELECT * FROM wikis WHERE deleted_at IS NULL AND {has_the_text}
             ORDER BY slug LIMIT ? OFFSET ?"
        );
        self.find_wikis(sql, params![text, limit, offset])
    }

    /// Returns the deleted wikis, the latest deleted first. With an `owner`, it returns only those
    /// that have a grant to that user.
    pub fn deleted_wikis(&self, owner: Option<UserId>) -> Result<Vec<Wiki>> {
        let sql = "SELECT * FROM wikis WHERE deleted_at IS NOT NULL
                   AND (CAST(?1 AS TEXT) IS NULL
                       OR id IN (SELECT wiki_id FROM grants WHERE subject = ?1))
                   ORDER BY deleted_at DESC, id DESC";
        self.find_wikis(sql, [owner.map(Subject::User)])
    }

    pub fn set_wiki_disabled(&self, id: WikiId, disabled: bool) -> Result<()> {
        self.sql.run("UPDATE wikis SET disabled = ? WHERE id = ?", params![disabled, id])?;
        Ok(())
    }

    pub fn set_semantic_search(&self, id: WikiId, is_on: bool) -> Result<()> {
        let sql = "UPDATE wikis SET semantic_search = ? WHERE id = ?";
        self.sql.run(sql, params![is_on, id])?;
        Ok(())
    }

    pub fn set_collaborator_tokens(&self, id: WikiId, are_on: bool) -> Result<()> {
        let sql = "UPDATE wikis SET collaborator_tokens = ? WHERE id = ?";
        self.sql.run(sql, params![are_on, id])?;
        Ok(())
    }

    pub fn set_history_for_editors(&self, id: WikiId, is_on: bool) -> Result<()> {
        let sql = "UPDATE wikis SET history_for_editors = ? WHERE id = ?";
        self.sql.run(sql, params![is_on, id])?;
        Ok(())
    }

    pub fn set_agent_instructions(&self, id: WikiId, page: Option<&Subtree>) -> Result<()> {
        let sql = "UPDATE wikis SET agent_instructions = ? WHERE id = ?";
        self.sql.run(sql, params![page, id])?;
        Ok(())
    }

    pub fn raise_embedding_round(&self, id: WikiId) -> Result<()> {
        let sql = "UPDATE wikis SET embedding_round = embedding_round + 1 WHERE id = ?";
        self.sql.run(sql, [id])?;
        Ok(())
    }

    pub fn restore_wiki(&self, id: WikiId, slug: &Slug) -> Result<()> {
        let sql = "UPDATE wikis SET deleted_at = NULL, slug = ? WHERE id = ?";
        self.sql.run(sql, params![slug, id])?;
        Ok(())
    }

    pub fn rename_wiki(&self, id: WikiId, slug: &Slug, now: Time) -> Result<()> {
        let sql = "UPDATE wikis SET slug = ?, renamed_at = ? WHERE id = ?";
        self.sql.run(sql, params![slug, now, id])?;
        Ok(())
    }

    /// Has `slug` lead to this wiki, unless it leads to another already.
    pub fn add_former_slug(&self, id: WikiId, slug: &Slug) -> Result<()> {
        let sql = "INSERT INTO former_slugs VALUES (?, ?) ON CONFLICT DO NOTHING";
        self.sql.run(sql, params![slug, id])?;
        Ok(())
    }

    pub fn former_slugs(&self, id: WikiId) -> Result<Vec<Slug>> {
        self.sql.all("SELECT slug FROM former_slugs WHERE wiki_id = ?", [id], |row| row.get(0))
    }

    /// Returns the deleted wikis that have this slug, or once had it.
    pub fn deleted_wikis_named(&self, slug: &Slug) -> Result<Vec<Wiki>> {
        let sql = "SELECT * FROM wikis WHERE deleted_at IS NOT NULL
                   AND (slug = ?1 OR id IN (SELECT wiki_id FROM former_slugs WHERE slug = ?1))";
        self.find_wikis(sql, [slug])
    }

    /// Returns the wiki that a former slug leads to.
    pub fn wiki_once_named(&self, slug: &Slug) -> Result<Option<Wiki>> {
        let sql = "SELECT wiki_id FROM former_slugs WHERE slug = ?";
        match self.sql.one(sql, [slug], |row| row.get(0))? {
            Some(id) => self.wiki_with_id(id),
            None => Ok(None),
        }
    }

    /// Whether this slug leads to a wiki, now or by a redirect.
    pub fn is_slug_in_use(&self, slug: &Slug) -> Result<bool> {
        Ok(self.wiki(slug)?.is_some() || self.wiki_once_named(slug)?.is_some())
    }

    /// Returns each wiki's slug by its id.
    pub fn slugs(&self) -> Result<HashMap<WikiId, Slug>> {
        self.sql.all("SELECT id, slug FROM wikis WHERE deleted_at IS NULL", [], |row| row.pair())
    }

    /// Removes a deleted wiki for good.
    pub fn purge_wiki(&self, id: WikiId) -> Result<()> {
        self.sql.run("DELETE FROM wikis WHERE id = ? AND deleted_at IS NOT NULL", [id])?;
        Ok(())
    }

    /// Marks a wiki as deleted. Its tokens, consents, share links, webhooks, watches, domains,
    /// mirror and cookies end here, and do not come back if it is restored.
    pub fn mark_wiki_deleted(&self, id: WikiId, now: Time) -> Result<()> {
        self.sql.run("DELETE FROM tokens WHERE wiki_id = ?", [id])?;
        for table in ["shares", "webhooks", "watches", "consented_wikis"] {
            self.sql.run(&format!("DELETE FROM {table} WHERE wiki_id = ?"), [id])?;
        }
        self.delete_mirror(id)?;
        self.sql.run("DELETE FROM domains WHERE wiki_id = ?", [id])?;
        self.sql.run("DELETE FROM consents WHERE wiki_id = ?", [id])?;
        self.sql.run("DELETE FROM session_cookies WHERE wiki_id = ?", [id])?;
        self.sql.run("UPDATE wikis SET deleted_at = ? WHERE id = ?", params![now, id])?;
        Ok(())
    }

    fn find_wiki(&self, sql: &str, params: impl Params) -> Result<Option<Wiki>> {
        let found = self.sql.one(sql, params, read_wiki)?;
        found.map(|wiki| self.complete_wiki(wiki)).transpose()
    }

    fn find_wikis(&self, sql: &str, params: impl Params) -> Result<Vec<Wiki>> {
        let wikis: Vec<Wiki> = self.sql.all(sql, params, read_wiki)?;
        wikis.into_iter().map(|wiki| self.complete_wiki(wiki)).collect()
    }

    /// Adds what other tables have of a wiki: its grants, holder, plan, rules and share links.
    fn complete_wiki(&self, mut wiki: Wiki) -> Result<Wiki> {
        let grants = self.grants(wiki.id)?;
        wiki.holder = owners_in(&grants).next();
        wiki.policy.grants = grants.into_iter().collect();
        let sql = "SELECT plan FROM users WHERE id = ?";
        wiki.plan = self.sql.one(sql, [wiki.holder], |row| row.get(0))?.flatten();
        wiki.policy.rules = self.rules(wiki.id)?;
        wiki.shares = self.shares(wiki.id)?;
        Ok(wiki)
    }
}

/// Reads a wiki's own row. `Db::complete_wiki` adds the rest.
fn read_wiki(row: &Row<'_>) -> rusqlite::Result<Wiki> {
    let levels = Levels {
        read: row.get("read_level")?,
        write: row.get("write_level")?,
        attachments: row.get("attachment_level")?,
    };
    Ok(Wiki {
        id: row.get("id")?,
        slug: row.get("slug")?,
        name: row.get("name")?,
        upstream: row.get("upstream")?,
        policy: Policy {
            levels,
            history_for_editors: row.get("history_for_editors")?,
            ..Policy::default()
        },
        shares: Vec::new(),
        after_commit: row.get::<_, Option<Json<_>>>("after_commit")?.map(|work| work.0),
        holder: None,
        plan: None,
        disabled: row.get("disabled")?,
        semantic_search: row.get("semantic_search")?,
        agent_instructions: row.get("agent_instructions")?,
        collaborator_tokens: row.get("collaborator_tokens")?,
        embedding_round: row.get("embedding_round")?,
        created_at: row.get("created_at")?,
        renamed_at: row.get("renamed_at")?,
        deleted_at: row.get("deleted_at")?,
    })
}
