//! `ottergate wiki`: its subcommands, and which function runs each.

mod lifecycle;
mod listing;
mod settings;

use std::path::PathBuf;

use anyhow::Result;
use settings::{DomainChanges, Settings};

use super::output::Listing;
use super::{Platform, transfer};
use crate::access::{Subject, Visibility};
use crate::base::names::{CustomAddress, Slug};
use crate::platform::domains;
use crate::platform::wiki_changes::Change;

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

pub fn run(command: Command, platform: &Platform) -> Result<()> {
    match command {
        Command::Create { slug, owner, settings } => {
            lifecycle::create(platform, &slug, &owner, &settings.into_changes())
        }
        Command::Import { slug, path, owner, visibility } => {
            transfer::import(platform, &slug, &path, &owner, visibility)
        }
        Command::Export { slug, path } => transfer::export(platform, &slug, &path),
        Command::List(listing) => listing::list(platform, &listing),
        Command::Set { slug, settings, no_upstream, agent_instructions, domain, remove_domain } => {
            let mut changes = settings.into_changes();
            if no_upstream {
                changes.upstream = Change::Remove;
            }
            changes.agent_instructions = match agent_instructions.as_deref() {
                None => Change::Keep,
                Some("") => Change::Remove,
                Some(page) => Change::Set(page.parse()?),
            };
            let domains = DomainChanges { added: domain, removed: remove_domain };
            settings::set(platform, &slug, &changes, &domains)
        }
        Command::Rename { slug, new_slug } => lifecycle::rename(platform, &slug, &new_slug),
        Command::Embed { slug } => settings::embed_again(platform, &slug),
        Command::Disable { slug } => lifecycle::set_disabled(platform, &slug, true),
        Command::Enable { slug } => lifecycle::set_disabled(platform, &slug, false),
        Command::Restore { slug, new_slug } => {
            lifecycle::restore(platform, &slug, new_slug.as_ref())
        }
        Command::Delete { slug, yes } => lifecycle::delete(platform, &slug, yes),
    }
}
