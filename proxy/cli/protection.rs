//! `protect`, `unprotect`, `share` and `unshare`.

use anyhow::{Result, ensure};
use serde_json::json;

use super::Platform;
use super::output::{Listing, say};
use crate::access::{Area, Subject};
use crate::base::clock::Time;
use crate::base::names::Slug;
use crate::platform::protection::Purpose;
use crate::platform::{self, grants, protection, shares, wikis};

#[derive(clap::Args)]
pub struct ProtectArgs {
    /// The wiki
    slug: Slug,
    /// A page or a folder. Leave it out to list the rules
    path: Option<Area>,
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
    path: Area,
    /// Open its history too, where that would stay hidden
    #[arg(long)]
    history: bool,
}

#[derive(clap::Args)]
pub struct ShareArgs {
    /// The wiki
    slug: Slug,
    /// The page. Leave it out to list the links, without their secrets
    page: Option<Area>,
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

pub fn protect(args: ProtectArgs, platform: &Platform) -> Result<()> {
    let ProtectArgs { slug, path, readers, writers, listing } = args;
    let Some(area) = path else {
        let list =
            platform.store.read_blocking(|db| protection::list(db, &wikis::find(db, &slug)?))?;
        let rows: Vec<_> = list.protections.iter().map(|one| json!(one)).collect();
        let has_moved = list.protections.iter().any(|one| one.moved_to.is_some());
        listing.print(
            &rows,
            if has_moved { &["path", "rule", "moved_to"] } else { &["path", "rule"] },
        );
        for freed in list.freed.iter().filter(|_| !listing.json) {
            eprintln!("{} is open, and its earlier history is hidden.", freed.path);
        }
        return Ok(());
    };
    readers
        .iter()
        .chain(&writers)
        .flatten()
        .try_for_each(|subject| platform.refresh_handle(subject))?;
    let (notes, words) =
        platform.change_at(&slug, &area, Purpose::Protect, |act, wiki, survey| {
            let notes =
                protection::protect(act, wiki, survey, &area, readers.clone(), writers.clone())?;
            let rules = act.db.rules(wiki.id)?;
            let rule = rules.iter().find(|rule| rule.names.held.contains(&area));
            Ok((
                notes,
                rule.map(|rule| protection::in_words(act.db, &rule.readers, &rule.writers))
                    .transpose()?,
            ))
        })?;
    say(format!("Protected {area} in {slug}: {}.", words.unwrap_or_default()));
    notes.iter().for_each(|note| eprintln!("{note}"));
    Ok(())
}

pub fn unprotect(args: &UnprotectArgs, platform: &Platform) -> Result<()> {
    let UnprotectArgs { slug, path, history } = args;
    let is_sealed = platform.change_at(slug, path, Purpose::Unprotect, |act, wiki, survey| {
        protection::unprotect(act, wiki, survey, path, *history)
    })?;
    let past = match is_sealed {
        true => "Its earlier history stays hidden; --history opens that too.",
        false => "It no longer hides that history either.",
    };
    say(format!("Removed the rule for {path} in {slug}. {past}"));
    Ok(())
}

pub fn share(args: &ShareArgs, platform: &Platform) -> Result<()> {
    let ShareArgs { slug, page, subpages, expires_in, listing } = args;
    let Some(page) = page else {
        let rows = platform.store.read_blocking(|db| -> platform::Result<Vec<_>> {
            let wiki = wikis::find(db, slug)?;
            let row = |share: &crate::store::Share| {
                Ok(json!({
                    "id": share.id, "page": share.page, "subpages": share.subpages,
                    "user": share.user.map(|id| grants::label(db, &Subject::User(id))).transpose()?,
                    "created_at": share.created_at, "expires_at": share.expires_at,
                    "works": shares::works(&platform.config, &wiki, share, Time::now()),
                }))
            };
            wiki.shares.iter().map(row).collect()
        })?;
        listing.print(&rows, &["id", "page", "subpages", "user", "expires_at", "works"]);
        return Ok(());
    };
    ensure!(!listing.json, "--json is for the list; a new link is printed alone");
    let (_, link) = platform.change_at(slug, page, Purpose::Share, |act, wiki, survey| {
        shares::create(act, wiki, survey, page, *subpages, *expires_in)
    })?;
    say(link.expose());
    Ok(())
}

pub fn unshare(UnshareArgs { slug, id }: &UnshareArgs, platform: &Platform) -> Result<()> {
    let share = platform.change(|act| shares::revoke(act, &wikis::find(act.db, slug)?, id))?;
    say(format!("Revoked the link {} to {}.", share.id, share.page));
    Ok(())
}
