//! The settings that someone asks for, for a new wiki or an existing one. Their defaults, and the
//! order in which they are applied, are the same for the command line and the dashboard.

use anyhow::Context;

use super::protection::{self, Survey};
use super::{ActorContext, Result, wikis};
use crate::access::{Area, Level, Levels};
use crate::base::names::{Slug, Upstream};
use crate::store::{User, Wiki, WikiSettings};

/// Each field that is `None` or `Change::Keep` leaves its setting as it is, or at its default.
#[derive(Default)]
pub struct WikiChanges {
    /// The name as it was typed. It is checked when it is applied.
    pub name: Option<String>,
    pub read_level: Option<Level>,
    pub write_level: Option<Level>,
    pub attachment_level: Option<Level>,
    pub upstream: Change<Upstream>,
    pub semantic_search: Option<bool>,
    pub collaborator_tokens: Option<bool>,
    pub history_for_editors: Option<bool>,
    /// The page that MCP clients get as instructions. A wiki must exist before it can have one.
    pub agent_instructions: Change<Area>,
}

/// A change to a setting that may have no value.
#[derive(Default)]
pub enum Change<T> {
    #[default]
    Keep,
    Set(T),
    Remove,
}

impl WikiChanges {
    /// Creates a wiki that has these settings.
    pub fn create(&self, act: &ActorContext<'_>, slug: &Slug, owner: &User) -> Result<Wiki> {
        let wiki = wikis::register(act, slug, owner, &self.settings_for_new_wiki(slug)?)?;
        self.apply_switches(act, &wiki)?;
        // The folder comes last, since a refusal cannot take it back.
        act.folders().create_if_missing(&wiki)?;
        Ok(wiki)
    }

    /// Unless it is asked to be otherwise, a new wiki is private and is called by its slug.
    pub fn settings_for_new_wiki(&self, slug: &Slug) -> Result<WikiSettings> {
        let name = slug.as_str().parse()?;
        self.merged_into(WikiSettings { name, upstream: None, levels: Levels::default() })
    }

    /// Returns the page that `apply` may lock, and therefore needs a survey of.
    pub fn page_to_survey(&self) -> Option<&Area> {
        match &self.agent_instructions {
            Change::Set(page) => Some(page),
            Change::Keep | Change::Remove => None,
        }
    }

    /// Changes a wiki, and returns it as it then is. `survey` is that of `page_to_survey`.
    pub fn apply(
        &self,
        act: &ActorContext<'_>,
        wiki: &Wiki,
        survey: Option<&Survey>,
    ) -> Result<Wiki> {
        self.apply_switches(act, wiki)?;
        match &self.agent_instructions {
            Change::Keep => {}
            Change::Set(page) => {
                let survey = survey.context("the page of instructions has not been surveyed")?;
                protection::set_agent_instructions(act, wiki, Some((page, survey)))?;
            }
            Change::Remove => protection::set_agent_instructions(act, wiki, None)?,
        }
        wikis::update(act, wiki, &self.merged_into(wiki.settings())?)
    }

    fn apply_switches(&self, act: &ActorContext<'_>, wiki: &Wiki) -> Result<()> {
        if let Some(is_on) = self.semantic_search {
            wikis::set_semantic_search(act, wiki, is_on)?;
        }
        if let Some(are_on) = self.collaborator_tokens {
            wikis::set_collaborator_tokens(act, wiki, are_on)?;
        }
        if let Some(is_on) = self.history_for_editors {
            protection::set_history_for_editors(act, wiki, is_on)?;
        }
        Ok(())
    }

    /// Returns `old` with the name, the upstream and the levels that are asked for.
    pub fn merged_into(&self, old: WikiSettings) -> Result<WikiSettings> {
        let name = match &self.name {
            Some(name) => name.parse()?,
            None => old.name,
        };
        let upstream = match &self.upstream {
            Change::Keep => old.upstream,
            Change::Set(upstream) => Some(upstream.clone()),
            Change::Remove => None,
        };
        let levels = Levels {
            read: self.read_level.unwrap_or(old.levels.read),
            write: self.write_level.unwrap_or(old.levels.write),
            attachments: self.attachment_level.unwrap_or(old.levels.attachments),
        };
        Ok(WikiSettings { name, upstream, levels })
    }
}
