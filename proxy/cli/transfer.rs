//! `backup`, `restore`, `wiki import` and `wiki export`.

use std::path::Path;

use anyhow::{Context, Result};

use super::Platform;
use super::output::say;
use crate::access::{Subject, Visibility};
use crate::base::names::Slug;
use crate::config::Config;
use crate::platform::transfer::backup::{Credentials, Restored};
use crate::platform::transfer::import::{Import, Source};
use crate::platform::transfer::{backup, export};
use crate::platform::{users, wikis};
use crate::wiki::reading::index_builds;

fn name_wiki(wiki: &crate::store::Wiki, position: usize, count: usize) {
    eprintln!("{position}/{count} {}", wiki.slug);
}

pub fn backup(config: &Config, file: &Path) -> Result<()> {
    let count = backup::write(&config.data_dir, file, config.workers.timeout * 10, &name_wiki)?;
    say(format!("Backed up {count} wikis, the database and the keys to {}", file.display()));
    Ok(())
}

const WHAT_A_RESTORE_CANNOT_KNOW: &str = "\
The backup cannot know what was taken away after it was written. Do these again where they were done:
  disabling or unlinking a user, and removing a passkey or a linked account;
  removing a grant or a team's member, and making a wiki private or deleting it;
  protecting a page, and rotating the signing key.";

pub fn restore(config: &Config, file: &Path, keeps_credentials: bool) -> Result<()> {
    eprintln!("Unpacking {}", file.display());
    let credentials = if keeps_credentials { Credentials::Keep } else { Credentials::Hold };
    let Restored { wikis: count, held_credentials, missing } = backup::restore(
        &config.data_dir,
        file,
        credentials,
        config.workers.timeout * 10,
        &name_wiki,
    )?;
    if credentials == Credentials::Hold {
        say(format!(
            "All sessions and one-time links are ended. {held_credentials} tokens, clients, share \
             links, webhooks and mirrors are held\nuntil their owners confirm them on their account \
             page, or you do with `ottergate held confirm`.\n{WHAT_A_RESTORE_CANNOT_KNOW}"
        ));
    }
    if config.data_dir.shared().is_none() {
        // The backup has failed for these already, and nothing more is lost here.
        missing.iter().for_each(|note| eprintln!("{note}"));
        say(format!("Restored {count} wikis to {}", config.data_dir.path().display()));
        return Ok(());
    }
    say(format!("Restored {count} wikis to the database and the object storage"));
    anyhow::ensure!(missing.is_empty(), "not all of it came along:\n{}", missing.join("\n"));
    Ok(())
}

pub fn import(
    platform @ Platform { config, store }: &Platform,
    slug: &Slug,
    source: &Path,
    owner: &Subject,
    visibility: Option<Visibility>,
) -> Result<()> {
    let is_free = store.read_blocking(|db| db.wiki(slug))?.is_none();
    anyhow::ensure!(is_free, "a wiki named {slug} already exists; choose another name");
    platform.refresh_handle(owner)?;
    eprintln!("Copying {}", source.display());
    let mut import = Import::prepare(config, slug, Source::Folder(source))?;
    let (mut settings, report) = (import.settings(slug)?, std::mem::take(&mut import.report));
    settings.levels.read = visibility.map_or(settings.levels.read, Into::into);
    let wiki = platform.change(|act| {
        import.finish(act, slug, &users::find_or_add_named(act.db, owner, act.now)?, &settings)
    })?;
    let progress = |done: usize, total| {
        if done.is_multiple_of(10_000) {
            eprintln!("Indexing: {done} of {total} commits and files");
        }
    };
    // Each of several gateways builds its own.
    if store.shared().is_none()
        && let Err(error) = index_builds::build(&config.data_dir, &wiki, progress)
    {
        eprintln!("The index was not built, so the server will try again: {error:#}");
    }
    let visibility = Visibility::from(settings.levels.read);
    say(format!("Imported the {visibility} wiki {slug} at {}", config.wiki_url(slug)));
    config
        .why_no_subdomains()
        .filter(|_| config.root_wiki.as_ref() != Some(slug))
        .inspect(|why| eprintln!("It cannot be opened yet: {why}."));
    report.iter().for_each(|line| say(format!("  {line}")));
    Ok(())
}

pub fn export(
    platform @ Platform { config, store }: &Platform,
    slug: &Slug,
    to: &Path,
) -> Result<()> {
    let wiki = store.read_blocking(|db| wikis::find(db, slug))?;
    let holder = Subject::User(wiki.holder.context("the wiki has no owner")?);
    let (owner, to) =
        (store.read_blocking(|db| users::find(db, &holder))?, std::path::absolute(to)?);
    platform.fetch(slug)?;
    let export::Exported { password, notes } =
        export::write(store, &config.data_dir, &wiki, &owner, &to)?;
    platform.change(|act| Ok(act.record(&wiki, "wiki.export", "Exported it")?))?;
    say(format!(
        "Exported {slug}. Run Otterwiki with OTTERWIKI_SETTINGS={}/settings.cfg",
        to.display()
    ));
    say(format!(
        "  Its admin is {}, with a password that is shown only now: {}",
        owner.address(),
        password.expose()
    ));
    notes.iter().for_each(|line| say(format!("  {line}")));
    Ok(())
}
