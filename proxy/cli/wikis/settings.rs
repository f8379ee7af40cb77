//! The flags for a wiki's settings, and `wiki set` and `wiki embed`.

use anyhow::Result;
use clap::builder::BoolishValueParser;

use crate::access::{Level, Levels, Visibility};
use crate::base::names::{CustomAddress, DisplayName, Slug, Upstream};
use crate::cli::Platform;
use crate::cli::output::say;
use crate::platform::protection::{Purpose, Survey};
use crate::platform::wiki_changes::{Change, WikiChanges};
use crate::platform::{ActorContext, domains, wikis};
use crate::store::Wiki;

#[derive(clap::Args)]
#[command(after_help = "A LEVEL only takes away: ANONYMOUS takes nothing, REGISTERED takes from \
    those not signed in, and APPROVED (the default) leaves only what approved grants give.")]
pub struct Settings {
    /// Its name in lists, and its first site name [default: the slug]
    #[arg(long)]
    name: Option<DisplayName>,
    /// Who reads it: private (by grant; the default), internal (members only) or public
    #[arg(long, value_name = "V")]
    visibility: Option<Visibility>,
    /// The level for reading: another way to say --visibility
    #[arg(long, value_name = "LEVEL", conflicts_with = "visibility")]
    read_level: Option<Level>,
    /// The level for writing
    #[arg(long, value_name = "LEVEL")]
    write_level: Option<Level>,
    /// The level for uploading attachments
    #[arg(long, value_name = "LEVEL")]
    attachment_level: Option<Level>,
    /// Forward to an Otterwiki that you run, such as http://127.0.0.1:8000
    #[arg(long, value_name = "URL")]
    upstream: Option<Upstream>,
    /// Search by meaning, which sends its pages to the [embeddings] endpoint
    #[arg(
        long,
        value_name = "on|off",
        value_parser = BoolishValueParser::new(),
        hide_possible_values = true
    )]
    semantic_search: Option<bool>,
    /// Whether those who are not owners may make and use tokens of their own
    #[arg(
        long,
        value_name = "on|off",
        value_parser = BoolishValueParser::new(),
        hide_possible_values = true
    )]
    collaborator_tokens: Option<bool>,
    /// Keep earlier versions, deleted pages and authors from those who can only read
    #[arg(
        long,
        value_name = "on|off",
        value_parser = BoolishValueParser::new(),
        hide_possible_values = true
    )]
    history_for_editors: Option<bool>,
}

impl Settings {
    pub fn into_changes(self) -> WikiChanges {
        WikiChanges {
            name: self.name.map(|name| name.to_string()),
            read_level: self.visibility.map(Level::from).or(self.read_level),
            write_level: self.write_level,
            attachment_level: self.attachment_level,
            upstream: self.upstream.map_or(Change::Keep, Change::Set),
            semantic_search: self.semantic_search,
            collaborator_tokens: self.collaborator_tokens,
            history_for_editors: self.history_for_editors,
            agent_instructions: Change::Keep,
        }
    }
}

pub struct DomainChanges {
    pub added: Vec<CustomAddress>,
    pub removed: Vec<CustomAddress>,
}

pub fn set(
    platform: &Platform,
    slug: &Slug,
    changes: &WikiChanges,
    domain_changes: &DomainChanges,
) -> Result<()> {
    let apply = |act: &ActorContext<'_>, wiki: &Wiki, survey: Option<&Survey>| {
        for name in &domain_changes.removed {
            domains::remove(act, wiki, name)?;
        }
        for name in &domain_changes.added {
            domains::verify(act, wiki, name)?;
        }
        changes.apply(act, wiki, survey)
    };
    let wiki = if let Some(page) = changes.page_to_survey() {
        platform.change_wiki_at(slug, page, Purpose::Protect, |act, wiki, survey| {
            apply(act, wiki, Some(survey))
        })?
    } else {
        platform.change_wiki(slug, |act, wiki| apply(act, wiki, None))?
    };
    let visibility = wiki.visibility();
    let Levels { read, write, attachments } = wiki.policy.levels;
    let search = if wiki.semantic_search { " Semantic search is on." } else { "" };
    say(format!(
        "{slug} is {visibility}: read {read}, write {write}, attachments {attachments}.{search}"
    ));
    Ok(())
}

pub fn embed_again(platform: &Platform, slug: &Slug) -> Result<()> {
    platform.change_wiki(slug, wikis::embed_again)?;
    say(format!(
        "The server embeds {slug} again, in the background. Until that is done, a search says how \
         much is missing."
    ));
    Ok(())
}
