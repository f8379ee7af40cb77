//! `ottergate token`: the tokens with which scripts and agents act in one wiki.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::Platform;
use super::output::{Listing, say};
use crate::access::{Role, Subject, Subtree};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Slug};
use crate::base::wiki_token;
use crate::platform::tokens::{self, LIFETIME_DAYS, NewToken};
use crate::platform::{self, subjects, users, wikis};
use crate::store::{Db, Token, Wiki};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a token for one wiki, and print it; it cannot be shown again
    Create {
        /// The wiki
        slug: Slug,
        /// Whom it acts as, and never exceeds [default: the wiki's first owner]
        #[arg(long, value_name = "EMAIL")]
        user: Option<Subject>,
        /// viewer, contributor or editor
        #[arg(long, default_value = "editor")]
        role: Role,
        /// Let it see and change only this folder or page
        #[arg(long, value_name = "PATH")]
        folder: Option<Subtree>,
        /// What it is for
        #[arg(long)]
        name: Option<DisplayName>,
        /// Let it expire after this many days
        #[arg(
            long,
            value_name = "DAYS",
            value_parser = clap::value_parser!(u64).range(LIFETIME_DAYS)
        )]
        expires_in: Option<u64>,
    },
    /// List tokens, without their secrets
    List {
        /// Only this wiki's
        slug: Option<Slug>,
        #[command(flatten)]
        listing: Listing,
    },
    /// Revoke a token, with effect from the next request
    #[command(override_usage = "ottergate token revoke [SLUG] <ID>")]
    Revoke {
        /// Its id from `token list`, or the token itself; the wiki's slug may come first
        #[arg(value_name = "ID", num_args = 1..=2, required = true)]
        words: Vec<String>,
    },
}

pub fn run(command: Command, platform: &Platform) -> Result<()> {
    match command {
        Command::Create { slug, user, role, folder, name, expires_in } => {
            let expires_at = tokens::expiry(Time::now(), expires_in)?;
            create(platform, &slug, user, NewToken { name, role, folder, expires_at })
        }
        Command::List { slug, listing } => list(platform, slug.as_ref(), &listing),
        Command::Revoke { mut words } => {
            let id_or_token = words.pop().unwrap_or_default();
            let slug: Option<Slug> = match words.pop() {
                Some(slug) => Some(slug.parse()?),
                None => None,
            };
            revoke(platform, slug.as_ref(), id_or_token.trim())
        }
    }
}

fn create(platform: &Platform, slug: &Slug, who: Option<Subject>, new: NewToken) -> Result<()> {
    let minted = wiki_token::mint()?;
    platform.change_wiki(slug, |act, wiki| {
        let first_owner = wiki.holder.map(Subject::User);
        let who = who.or(first_owner).context("the wiki has no owner; name a --user")?;
        let user = users::find_or_add_named(act.db, &who, act.now)?;
        // Adding a user turns the invitations to their address into grants, so the wiki is read
        // again.
        let wiki = wikis::find(act.db, slug)?;
        tokens::create(act, &wiki, &user, new, &minted)
    })?;
    say(minted.text.expose());
    Ok(())
}

fn list(platform: &Platform, slug: Option<&Slug>, listing: &Listing) -> Result<()> {
    let rows = platform.read(|act| {
        let wikis = match slug {
            Some(slug) => vec![wikis::find(act.db, slug)?],
            None => act.db.wikis()?,
        };
        let mut rows = Vec::new();
        for wiki in &wikis {
            for token in act.db.tokens(wiki.id)? {
                rows.push(row(act.db, wiki, &token)?);
            }
        }
        Ok(rows)
    })?;
    let columns = ["id", "wiki", "user", "role", "expires_at", "last_used_at", "name", "folder"];
    listing.print(&rows, &columns);
    Ok(())
}

fn row(db: &Db<'_>, wiki: &Wiki, token: &Token) -> platform::Result<Value> {
    Ok(json!({
        "id": token.id,
        "wiki": wiki.slug,
        "role": token.role,
        "name": token.name,
        "user": subjects::label(db, &Subject::User(token.user))?,
        "created_at": token.created_at,
        "expires_at": token.expires_at,
        "last_used_at": token.last_used_at,
        "folder": token.folder.as_ref().map(Subtree::as_str),
    }))
}

fn revoke(platform: &Platform, slug: Option<&Slug>, id_or_token: &str) -> Result<()> {
    let id = wiki_token::split(id_or_token).map_or(id_or_token, |parts| parts.id);
    let token = match slug {
        Some(slug) => {
            platform.change_wiki(slug, |act, wiki| tokens::revoke(act, Some(wiki), id))?
        }
        None => platform.change(|act| tokens::revoke(act, None, id))?,
    };
    say(format!("Revoked token {}.", token.id));
    Ok(())
}
