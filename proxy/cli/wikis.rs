use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use serde_json::{Value, json};

use super::output::{Listing, say};
use super::{Platform, transfer};
use crate::access::{Area, Level, Levels, Subject, Visibility};
use crate::base::clock::Time;
use crate::base::names::{CustomAddress, DisplayName, Slug, Upstream};
use crate::config::Config;
use crate::platform::protection::{Purpose, Survey};
use crate::platform::{self, ActorContext, domains, grants, protection, root_wiki, users, wikis};
use crate::store::{Db, Wiki, WikiSettings};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a wiki
    Create {
        /// Its name in the address: 3 to 30 of a-z, 0-9 and '-'
        slug: Slug,
        /// Its first owner, who is added as a user if need be
        #[arg(long, value_name = "EMAIL")]
        owner: Subject,
        #[command(flatten)]
        settings: Settings,
    },
    /// Create a wiki from an Otterwiki's data folder, or from a git repository
    Import {
        /// Its name in the address
        slug: Slug,
        /// The folder with repository/, db.sqlite and settings.cfg; or a repository. It is only read
        path: PathBuf,
        /// Its first owner, who is added as a user if need be
        #[arg(long, value_name = "EMAIL")]
        owner: Subject,
        /// Who reads it [default: public if anyone could read it there, and otherwise private]
        #[arg(long, value_name = "V")]
        visibility: Option<Visibility>,
    },
    /// Write a wiki as a data folder that plain Otterwiki runs
    Export {
        /// The wiki
        slug: Slug,
        /// A new or empty folder
        path: PathBuf,
    },
    /// List the wikis; with --json, their levels and grants too
    List(Listing),
    /// Change a wiki's settings
    Set {
        /// The wiki
        slug: Slug,
        #[command(flatten)]
        settings: Settings,
        /// Run the wiki here instead of forwarding to an upstream
        #[arg(long, conflicts_with = "upstream")]
        no_upstream: bool,
        /// The page that MCP clients get as instructions, which is then locked; "" for none
        #[arg(long, value_name = "PAGE")]
        agent_instructions: Option<String>,
        /// Also serve it at this domain, which may have a path, with no proof by DNS
        #[arg(long, value_parser = domains::parse)]
        domain: Vec<CustomAddress>,
        /// Stop serving it at this domain
        #[arg(long, value_name = "DOMAIN", value_parser = domains::parse)]
        remove_domain: Vec<CustomAddress>,
    },
    /// Change a wiki's slug; the old address redirects to it, and stays its owners'
    Rename {
        /// The wiki
        slug: Slug,
        /// Its new name in the address
        new_slug: Slug,
    },
    /// Have the server embed every page again, for semantic search
    Embed {
        /// The wiki
        slug: Slug,
    },
    /// Shut everyone out of a wiki, and keep all that it holds
    Disable {
        /// The wiki
        slug: Slug,
    },
    /// Open a disabled wiki again
    Enable {
        /// The wiki
        slug: Slug,
    },
    /// Bring back the wiki that was last deleted under this slug
    Restore {
        /// The slug that it had
        slug: Slug,
        /// Give it this slug instead
        #[arg(long = "as", value_name = "SLUG")]
        new_slug: Option<Slug>,
    },
    /// Delete a wiki; it can be restored for 30 days
    Delete {
        /// The wiki
        slug: Slug,
        /// Do not ask, even at a terminal
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(clap::Args)]
#[command(after_help = "A LEVEL only takes away: ANONYMOUS takes nothing, REGISTERED takes from \
    those not signed in, and APPROVED (the default) leaves only what approved grants give.")]
pub struct Settings {
    /// Its name in lists, and its first site name [default: the slug]
    #[arg(long)]
    name: Option<DisplayName>,
    /// Who reads it: private (by grant; the default), internal (all who sign in) or public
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
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    semantic_search: Option<bool>,
    /// Whether those who are not owners may make and use tokens of their own
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    collaborator_tokens: Option<bool>,
    /// Keep earlier versions, deleted pages and authors from those who can only read
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    history_for_editors: Option<bool>,
}

impl Settings {
    fn over(&self, old: WikiSettings) -> WikiSettings {
        WikiSettings {
            name: self.name.clone().unwrap_or(old.name),
            upstream: self.upstream.clone().or(old.upstream),
            levels: Levels {
                read: self
                    .visibility
                    .map(Level::from)
                    .or(self.read_level)
                    .unwrap_or(old.levels.read),
                write: self.write_level.unwrap_or(old.levels.write),
                attachments: self.attachment_level.unwrap_or(old.levels.attachments),
            },
        }
    }
}

pub fn run(command: Command, platform @ Platform { config, store }: &Platform) -> Result<()> {
    let now = Time::now();
    match &command {
        Command::Rename { slug, .. } => root_wiki::catch_up(store, config, Some(slug))?,
        Command::Create { .. } | Command::Import { .. } | Command::Restore { .. } => {
            root_wiki::catch_up(store, config, None)?;
        }
        _ => {}
    }
    match command {
        Command::Create { slug, owner, settings } => {
            platform.refresh_handle(&owner)?;
            let defaults = WikiSettings {
                name: slug.as_str().parse()?,
                upstream: None,
                levels: Levels::default(),
            };
            let wiki = platform.change(|act| {
                let owner = users::find_or_add_named(act.db, &owner, now)?;
                let search = settings.semantic_search == Some(true);
                let tokens = settings.collaborator_tokens != Some(false);
                let hides_history = settings.history_for_editors == Some(true);
                // The folder comes last, since a refusal cannot take it back.
                let wiki = wikis::register(act, &slug, &owner, &settings.over(defaults))?;
                wikis::set_semantic_search(act, &wiki, search)?;
                wikis::set_collaborator_tokens(act, &wiki, tokens)?;
                protection::set_history_for_editors(act, &wiki, hides_history)?;
                wikis::ensure_folder(&config.data_dir, &wiki).map(|()| wiki)
            })?;
            match wikis::why_unreachable(config, &wiki) {
                Some(why) => {
                    say(format!("Created the {} wiki {slug}", wiki.visibility()));
                    eprintln!("{why}.");
                }
                None => say(format!(
                    "Created the {} wiki {slug} at {}",
                    wiki.visibility(),
                    config.wiki_url(&slug)
                )),
            }
            platform.warn_of_obstacles(&owner)?;
        }
        Command::Import { slug, path, owner, visibility } => {
            transfer::import(platform, &slug, &path, &owner, visibility)?;
            platform.warn_of_obstacles(&owner)?;
        }
        Command::Export { slug, path } => transfer::export(platform, &slug, &path)?,
        Command::List(listing) => {
            let rows = |db: &Db<'_>| db.wikis()?.iter().map(|wiki| row(db, config, wiki)).collect();
            let rows: platform::Result<Vec<Value>> = store.read_blocking(rows);
            let rows = rows?;
            listing.print(&rows, &["slug", "visibility", "owners", "url", "upstream"]);
            for row in
                rows.iter().filter(|row| !listing.json && row["certificate_failures"] != json!([]))
            {
                eprintln!("{} got no certificate; `ottergate check` says why.", row["slug"]);
            }
        }
        Command::Set { slug, settings, no_upstream, agent_instructions, domain, remove_domain } => {
            let page = agent_instructions.as_ref().filter(|page| !page.is_empty());
            let page: Option<Area> = page.map(|page| page.parse()).transpose()?;
            let change = |act: &ActorContext<'_>, survey: Option<&Survey>| {
                let wiki = wikis::find(act.db, &slug)?;
                remove_domain.iter().try_for_each(|name| domains::remove(act, &wiki, name))?;
                domain.iter().try_for_each(|name| domains::verify(act, &wiki, name))?;
                settings
                    .semantic_search
                    .map(|is_on| wikis::set_semantic_search(act, &wiki, is_on))
                    .transpose()?;
                settings
                    .collaborator_tokens
                    .map(|are_on| wikis::set_collaborator_tokens(act, &wiki, are_on))
                    .transpose()?;
                settings
                    .history_for_editors
                    .map(|is_on| protection::set_history_for_editors(act, &wiki, is_on))
                    .transpose()?;
                if agent_instructions.is_some() {
                    protection::set_agent_instructions(act, &wiki, page.as_ref().zip(survey))?;
                }
                let mut settings = settings.over(wiki.settings());
                settings.upstream.take_if(|_| no_upstream);
                wikis::update(act, &wiki, &settings)
            };
            let wiki = match &page {
                Some(page) => {
                    platform.change_at(&slug, page, Purpose::Protect, |act, _, survey| {
                        change(act, Some(survey))
                    })?
                }
                None => platform.change(|act| change(act, None))?,
            };
            let Levels { read, write, attachments } = wiki.policy.levels;
            say(format!(
                "{slug} is {}: read {read}, write {write}, attachments {attachments}.{}",
                wiki.visibility(),
                if wiki.semantic_search { " Semantic search is on." } else { "" }
            ));
        }
        Command::Rename { slug, new_slug } => {
            let wiki = store.read_blocking(|db| wikis::find(db, &slug))?;
            let quiet = wikis::quiet(&config.data_dir, &wiki)?;
            platform.change(|act| match wikis::find(act.db, &slug)? {
                now if now.id == wiki.id => wikis::rename(act, &now, &new_slug, &quiet),
                _ => Err(platform::Error::Conflict(
                    "that wiki has just been deleted or renamed".into(),
                )),
            })?;
            say(format!("{slug} is now {new_slug}, at {}", config.wiki_url(&new_slug)));
        }
        Command::Embed { slug } => {
            platform.change(|act| wikis::embed_again(act, &wikis::find(act.db, &slug)?))?;
            say(format!(
                "The server embeds {slug} again, in the background. Until that is done, a search says how much is missing."
            ));
        }
        Command::Disable { ref slug } | Command::Enable { ref slug } => {
            let disabled = matches!(command, Command::Disable { .. });
            platform
                .change(|act| wikis::set_disabled(act, &wikis::find(act.db, slug)?, disabled))?;
            say(format!("{slug} is {}.", if disabled { "disabled" } else { "enabled" }));
        }
        Command::Restore { slug, new_slug } => {
            let wiki = platform.change(|act| {
                let is_it = |wiki: &Wiki| wiki.slug == slug && wikis::is_restorable(wiki, now);
                let wiki = act.db.deleted_wikis(None)?.into_iter().find(is_it);
                let wiki = wiki.with_context(|| {
                    format!("no wiki named {slug} was deleted in the last 30 days")
                })?;
                wikis::restore(act, &wiki, new_slug.as_ref().unwrap_or(&slug))
            })?;
            say(format!("Restored {slug} at {}", config.wiki_url(&wiki.slug)));
        }
        Command::Delete { slug, yes } => {
            let wiki = store.read_blocking(|db| wikis::find(db, &slug))?;
            if !yes && std::io::stdin().is_terminal() {
                eprint!("Type {slug} to delete it: ");
                let typed = std::io::stdin().lines().next().transpose()?.unwrap_or_default();
                ensure!(typed.trim() == slug.as_str(), "that is not its slug; nothing was deleted");
            }
            let quiet = wikis::quiet(&config.data_dir, &wiki)?;
            match platform.change(|act| wikis::delete(act, &wiki, &quiet))? {
                Some(kept) => say(format!(
                    "Deleted {slug}. Its files are kept for 30 days in {}",
                    kept.display()
                )),
                None => say(format!("Deleted {slug}.")),
            }
        }
    }
    Ok(())
}

fn row(db: &Db<'_>, config: &Config, wiki: &Wiki) -> platform::Result<Value> {
    let (mut owners, mut all) = (Vec::new(), Vec::new());
    for (subject, grant) in db.grants(wiki.id)? {
        let label = grants::label(db, &subject)?;
        all.push(json!({ "subject": label, "role": grant.flags.describe(), "flags": grant.flags, "approved": grant.approved }));
        owners.extend(grant.makes_owner().then_some(label));
    }
    let verified = db.domains(wiki.id)?.into_iter().filter(|domain| domain.verified);
    let domains: Vec<CustomAddress> = verified.map(|domain| domain.name).collect();
    Ok(json!({
        "slug": wiki.slug, "name": wiki.name, "url": config.wiki_url(&wiki.slug).to_string(),
        "visibility": wiki.visibility(), "levels": wiki.policy.levels, "owners": owners, "grants": all,
        "upstream": wiki.upstream.as_ref().map(Upstream::to_string), "created_at": wiki.created_at,
        "plan": config.plan_of(wiki).name, "disabled": wiki.disabled, "domains": domains,
        "semantic_search": wiki.semantic_search, "collaborator_tokens": wiki.collaborator_tokens,
        "history_for_editors": wiki.policy.history_for_editors,
        "certificate_failures": wikis::certificate_failures(db, config, wiki)?,
    }))
}
