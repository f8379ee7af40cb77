//! `protect`, `unprotect`, `share` and `unshare`.

use anyhow::{Result, ensure};
use serde_json::json;

use super::Platform;
use super::output::{Listing, say};
use crate::access::{Subject, Subtree};
use crate::base::names::Slug;
use crate::platform::protection::Purpose;
use crate::platform::{self, protection, shares, wikis};
use crate::store::{Db, Wiki};

#[derive(clap::Args)]
pub struct ProtectArgs {
    /// The wiki
    slug: Slug,
    /// A page or a folder. Leave it out to list the rules
    path: Option<Subtree>,
    /// Who may read it, beside owners. With neither this nor --writers, nobody else may
    #[arg(long, value_name = "SUBJECT", num_args = 0.., value_delimiter = ',', requires = "path")]
    readers: Option<Vec<Subject>>,
    /// Who may change it, beside owners. Alone, this leaves it for all to read
    #[arg(long, value_name = "SUBJECT", num_args = 0.., value_delimiter = ',', requires = "path")]
    writers: Option<Vec<Subject>>,
    #[command(flatten)]
    listing: Listing,
}

#[derive(clap::Args)]
pub struct UnprotectArgs {
    /// The wiki
    slug: Slug,
    /// The page or folder that has the rule
    path: Subtree,
    /// Open its history too, where that would stay hidden
    #[arg(long)]
    history: bool,
}

#[derive(clap::Args)]
pub struct ShareArgs {
    /// The wiki
    slug: Slug,
    /// The page. Leave it out to list the links, without their secrets
    page: Option<Subtree>,
    /// Show the pages below it too
    #[arg(long, requires = "page")]
    subpages: bool,
    /// Let it expire after this many days
    #[arg(long, value_name = "DAYS", requires = "page")]
    expires_in: Option<u64>,
    #[command(flatten)]
    listing: Listing,
}

#[derive(clap::Args)]
pub struct UnshareArgs {
    /// The wiki
    slug: Slug,
    /// The link's id from `share SLUG`, or the link itself
    id: String,
}

pub fn protect(args: &ProtectArgs, platform: &Platform) -> Result<()> {
    let ProtectArgs { slug, path, readers, writers, listing } = args;
    let Some(subtree) = path else { return list_rules(platform, slug, listing) };
    for subject in readers.iter().chain(writers).flatten() {
        platform.refresh_handle(subject)?;
    }
    let (notes, words) =
        platform.change_wiki_at(slug, subtree, Purpose::Protect, |act, wiki, survey| {
            let notes =
                protection::protect(act, wiki, survey, subtree, readers.clone(), writers.clone())?;
            Ok((notes, stored_rule_in_words(act.db, wiki, subtree)?))
        })?;
    say(format!("Protected {subtree} in {slug}: {words}."));
    for note in notes {
        eprintln!("{note}");
    }
    Ok(())
}

fn stored_rule_in_words(db: &Db<'_>, wiki: &Wiki, subtree: &Subtree) -> platform::Result<String> {
    match db.rules(wiki.id)?.iter().find(|rule| rule.names.covered.contains(subtree)) {
        Some(rule) => protection::in_words(db, &rule.readers, &rule.writers),
        None => Ok(String::new()),
    }
}

fn list_rules(platform: &Platform, slug: &Slug, listing: &Listing) -> Result<()> {
    let list = platform.read(|act| protection::list(act.db, &wikis::find(act.db, slug)?))?;
    let rows: Vec<_> = list.protections.iter().map(|rule| json!(rule)).collect();
    let mut columns = vec!["path", "rule"];
    if list.protections.iter().any(|rule| rule.moved_to.is_some()) {
        columns.push("moved_to");
    }
    listing.print(&rows, &columns);
    if !listing.json {
        for freed in &list.freed {
            eprintln!("{} is open, and its earlier history is hidden.", freed.path);
        }
    }
    Ok(())
}

pub fn unprotect(args: &UnprotectArgs, platform: &Platform) -> Result<()> {
    let UnprotectArgs { slug, path, history } = args;
    let is_history_hidden =
        platform.change_wiki_at(slug, path, Purpose::Unprotect, |act, wiki, survey| {
            protection::unprotect(act, wiki, survey, path, *history)
        })?;
    let about_history = if is_history_hidden {
        "Its earlier history stays hidden; --history opens that too."
    } else {
        "It no longer hides that history either."
    };
    say(format!("Removed the rule for {path} in {slug}. {about_history}"));
    Ok(())
}

pub fn share(args: &ShareArgs, platform: &Platform) -> Result<()> {
    let ShareArgs { slug, page, subpages, expires_in, listing } = args;
    let Some(page) = page else { return list_shares(platform, slug, listing) };
    ensure!(!listing.json, "--json is for the list; a new link is printed alone");
    let created = platform.change_wiki_at(slug, page, Purpose::Share, |act, wiki, survey| {
        shares::create(act, wiki, survey, page, *subpages, *expires_in)
    })?;
    say(created.address.expose());
    Ok(())
}

fn list_shares(platform: &Platform, slug: &Slug, listing: &Listing) -> Result<()> {
    let shares = platform.read(|act| shares::list(act, &wikis::find(act.db, slug)?))?;
    let rows: Vec<_> = shares.iter().map(|share| json!(share)).collect();
    listing.print(&rows, &["id", "page", "subpages", "user", "expires_at", "works"]);
    Ok(())
}

pub fn unshare(args: &UnshareArgs, platform: &Platform) -> Result<()> {
    let share =
        platform.change_wiki(&args.slug, |act, wiki| shares::revoke(act, wiki, &args.id))?;
    say(format!("Revoked the link {} to {}.", share.id, share.page));
    Ok(())
}
