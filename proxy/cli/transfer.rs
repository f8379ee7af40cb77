//! `backup`, `restore`, `wiki import` and `wiki export`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::Platform;
use super::output::say;
use crate::access::{Level, Subject, Visibility};
use crate::base::names::Slug;
use crate::config::Config;
use crate::platform::transfer::backup::{self, Credentials, Restored};
use crate::platform::transfer::export::{self, Exported};
use crate::platform::transfer::import::{Import, Source};
use crate::platform::users;
use crate::platform::wiki_changes::WikiChanges;
use crate::repository::{Folder, WikiFolders};
use crate::store::Wiki;
use crate::wiki::reading::index_builds;

const WHAT_A_RESTORE_CANNOT_KNOW: &str = "\
The backup cannot know what was taken away after it was written. Do these again where they were \
done:
  disabling or unlinking a user, and removing a passkey or a linked account;
  removing a grant or a team's member, and making a wiki private or deleting it;
  protecting a page, and rotating the signing key.";

pub fn backup(config: &Config, file: &Path) -> Result<()> {
    let count = backup::write(&config.data_dir, file, patience(config), &print_progress)?;
    say(format!("Backed up {count} wikis, the database and the keys to {}", file.display()));
    Ok(())
}

pub fn restore(config: &Config, file: &Path, keeps_credentials: bool) -> Result<()> {
    eprintln!("Unpacking {}", file.display());
    let credentials = if keeps_credentials { Credentials::Keep } else { Credentials::Hold };
    let Restored { wikis: count, held_credentials, place, never_backed_up, left_behind } =
        backup::restore(&config.data_dir, file, credentials, patience(config), &print_progress)?;
    if credentials == Credentials::Hold {
        say(format!(
            "All sessions and one-time links are ended. {held_credentials} tokens, clients, share \
             links, webhooks and mirrors are held\nuntil their owners confirm them on their \
             account page, or you do with `ottergate held confirm`.\n{WHAT_A_RESTORE_CANNOT_KNOW}"
        ));
    }
    for note in never_backed_up {
        eprintln!("{note}");
    }
    say(format!("Restored {count} wikis to {place}"));
    ensure!(left_behind.is_empty(), "not all of it came along:\n{}", left_behind.join("\n"));
    Ok(())
}

/// Returns how long to wait for one wiki's lock, or for a bucket or database that is away.
fn patience(config: &Config) -> Duration {
    config.workers.timeout * 10
}

fn print_progress(wiki: &Wiki, position: usize, count: usize) {
    eprintln!("{position}/{count} {}", wiki.slug);
}

pub fn import(
    platform: &Platform,
    slug: &Slug,
    source: &Path,
    owner: &Subject,
    visibility: Option<Visibility>,
) -> Result<()> {
    let config = &platform.config;
    platform.catch_up_with_root(None)?;
    let is_free = platform.store.read_blocking(|db| db.wiki(slug))?.is_none();
    ensure!(is_free, "a wiki named {slug} already exists; choose another name");
    platform.refresh_handle(owner)?;

    eprintln!("Copying {}", source.display());
    let mut import = Import::prepare(config, slug, Source::Folder(source))?;
    let changes = WikiChanges { read_level: visibility.map(Level::from), ..WikiChanges::default() };
    let settings = changes.merged_into(import.settings(slug)?)?;
    let report = std::mem::take(&mut import.report);
    let wiki = platform.change(|act| {
        let owner = users::find_or_add_named(act.db, owner, act.now)?;
        import.finish(act, slug, &owner, &settings)
    })?;
    // A folder that may vanish is indexed by each gateway that fetches it.
    if !Folder::of(&config.data_dir, slug, wiki.id).may_vanish() {
        build_index(config, &wiki);
    }

    say(format!("Imported the {} wiki {slug} at {}", wiki.visibility(), config.wiki_url(slug)));
    if let Some(why) = config.why_no_subdomains()
        && config.root_wiki.as_ref() != Some(slug)
    {
        eprintln!("It cannot be opened yet: {why}.");
    }
    for line in report {
        say(format!("  {line}"));
    }
    platform.warn_of_obstacles(owner)
}

fn build_index(config: &Config, wiki: &Wiki) {
    let progress = |done: usize, total| {
        if done.is_multiple_of(10_000) {
            eprintln!("Indexing: {done} of {total} commits and files");
        }
    };
    if let Err(error) = index_builds::build(&config.data_dir, wiki, progress) {
        eprintln!("The index was not built, so the server will try again: {error:#}");
    }
}

pub fn export(platform: &Platform, slug: &Slug, folder: &Path) -> Result<()> {
    let data_dir = &platform.config.data_dir;
    let wiki = platform.find_wiki(slug)?;
    let first_owner = Subject::User(wiki.holder.context("the wiki has no owner")?);
    let owner = platform.read(|act| users::find(act.db, &first_owner))?;
    let folder = std::path::absolute(folder)?;
    WikiFolders::of(data_dir).catch_up(&wiki)?;
    let Exported { password, notes } =
        export::write(&platform.store, data_dir, &wiki, &owner, &folder)?;
    platform.change(|act| Ok(act.record(&wiki, "wiki.export", "Exported it")?))?;
    say(format!(
        "Exported {slug}. Run Otterwiki with OTTERWIKI_SETTINGS={}/settings.cfg",
        folder.display()
    ));
    say(format!(
        "  Its admin is {}, with a password that is shown only now: {}",
        owner.address(),
        password.expose()
    ));
    for note in notes {
        say(format!("  {note}"));
    }
    Ok(())
}
