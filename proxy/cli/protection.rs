//! `protect`, `unprotect`, `share` and `unshare`.

use anyhow::{Result, ensure};
use serde_json::json;

use super::Platform;
use super::output::{Listing, say};
use crate::access::{Area, Subject};
use crate::base::names::Slug;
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
        let rows = platform.store.read_blocking(|db| -> platform::Result<_> {
            let mut rows = Vec::new();
            for rule in wikis::find(db, &slug)?.policy.rules {
                let (readers, writers) = (protection::labels(db, &rule.readers)?, protection::labels(db, &rule.writers)?);
                let words = protection::in_words(db, &rule.readers, &rule.writers)?;
                let row = |area: &Area| json!({ "path": area.as_str(), "readers": readers, "writers": writers, "rule": words });
                rows.extend(rule.reach.areas().map(row));
            }
            Ok(rows)
        })?;
        listing.print(&rows, &["path", "rule"]);
        return Ok(());
    };
    readers
        .iter()
        .chain(&writers)
        .flatten()
        .try_for_each(|subject| platform.refresh_handle(subject))?;
    platform.fetch_if_quick(&slug)?;
    let (notes, words) = platform.change(|act| {
        let notes =
            protection::protect(act, &wikis::find(act.db, &slug)?, &area, readers, writers)?;
        let rules = wikis::find(act.db, &slug)?.policy.rules;
        let rule = rules.iter().find(|rule| rule.reach.areas().any(|own| *own == area));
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

pub fn unprotect(UnprotectArgs { slug, path }: &UnprotectArgs, platform: &Platform) -> Result<()> {
    platform.change(|act| protection::unprotect(act, &wikis::find(act.db, slug)?, path))?;
    say(format!("Removed the rule for {path} in {slug}. It no longer hides that history either."));
    Ok(())
}

pub fn share(args: &ShareArgs, platform: &Platform) -> Result<()> {
    let ShareArgs { slug, page, subpages, expires_in, listing } = args;
    let Some(page) = page else {
        let rows = platform.store.read_blocking(|db| -> platform::Result<Vec<_>> {
            let row = |share: crate::store::Share| {
                Ok(json!({
                    "id": share.id, "page": share.page, "subpages": share.subpages,
                    "user": share.user.map(|id| grants::label(db, &Subject::User(id))).transpose()?,
                    "created_at": share.created_at, "expires_at": share.expires_at,
                }))
            };
            wikis::find(db, slug)?.shares.into_iter().map(row).collect()
        })?;
        listing.print(&rows, &["id", "page", "subpages", "user", "expires_at"]);
        return Ok(());
    };
    ensure!(!listing.json, "--json is for the list; a new link is printed alone");
    platform.fetch(slug)?;
    let (_, link) = platform.change(|act| {
        shares::create(act, &wikis::find(act.db, slug)?, page, *subpages, *expires_in)
    })?;
    say(link.expose());
    Ok(())
}

pub fn unshare(UnshareArgs { slug, id }: &UnshareArgs, platform: &Platform) -> Result<()> {
    let share = platform.change(|act| shares::revoke(act, &wikis::find(act.db, slug)?, id))?;
    say(format!("Revoked the link {} to {}.", share.id, share.page));
    Ok(())
}
