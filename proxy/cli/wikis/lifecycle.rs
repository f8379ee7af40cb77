//! `wiki create`, `rename`, `disable`, `enable`, `delete` and `restore`.

use std::io::{IsTerminal, stdin};

use anyhow::{Context, Result, ensure};

use crate::access::Subject;
use crate::base::names::Slug;
use crate::cli::Platform;
use crate::cli::output::say;
use crate::platform::wiki_changes::WikiChanges;
use crate::platform::wiki_lock::WikiLock;
use crate::platform::{users, wikis};
use crate::store::Wiki;

pub fn create(
    platform: &Platform,
    slug: &Slug,
    owner: &Subject,
    changes: &WikiChanges,
) -> Result<()> {
    platform.catch_up_with_root(None)?;
    platform.refresh_handle(owner)?;
    let wiki = platform.change(|act| {
        let owner = users::find_or_add_named(act.db, owner, act.now)?;
        changes.create(act, slug, &owner)
    })?;
    let visibility = wiki.visibility();
    if let Some(why) = wikis::why_unreachable(&platform.config, &wiki) {
        say(format!("Created the {visibility} wiki {slug}"));
        eprintln!("{why}.");
    } else {
        say(format!("Created the {visibility} wiki {slug} at {}", platform.config.wiki_url(slug)));
    }
    platform.warn_of_obstacles(owner)
}

pub fn rename(platform: &Platform, slug: &Slug, new_slug: &Slug) -> Result<()> {
    platform.catch_up_with_root(Some(slug))?;
    let lock = WikiLock::take(&platform.config.data_dir, &platform.find_wiki(slug)?)?;
    platform
        .change_wiki(slug, |act, wiki| wikis::rename(act, wiki, new_slug, lock.block_for(wiki)?))?;
    say(format!("{slug} is now {new_slug}, at {}", platform.config.wiki_url(new_slug)));
    Ok(())
}

pub fn set_disabled(platform: &Platform, slug: &Slug, disabled: bool) -> Result<()> {
    platform.change_wiki(slug, |act, wiki| wikis::set_disabled(act, wiki, disabled))?;
    say(format!("{slug} is {}.", if disabled { "disabled" } else { "enabled" }));
    Ok(())
}

pub fn delete(platform: &Platform, slug: &Slug, is_confirmed: bool) -> Result<()> {
    let wiki = platform.find_wiki(slug)?;
    if !is_confirmed && stdin().is_terminal() {
        eprint!("Type {slug} to delete it: ");
        let mut typed = String::new();
        stdin().read_line(&mut typed)?;
        ensure!(typed.trim() == slug.as_str(), "that is not its slug; nothing was deleted");
    }
    let lock = WikiLock::take(&platform.config.data_dir, &wiki)?;
    match platform.change_wiki(slug, |act, wiki| wikis::delete(act, wiki, lock.block_for(wiki)?))? {
        Some(kept) => {
            say(format!("Deleted {slug}. Its files are kept for 30 days in {}", kept.display()));
        }
        None => say(format!("Deleted {slug}.")),
    }
    Ok(())
}

pub fn restore(platform: &Platform, slug: &Slug, new_slug: Option<&Slug>) -> Result<()> {
    platform.catch_up_with_root(None)?;
    let restored = platform.change(|act| {
        let is_meant = |wiki: &Wiki| wiki.slug == *slug && wikis::is_restorable(wiki, act.now);
        let wiki = act.db.deleted_wikis(None)?.into_iter().find(is_meant);
        let wiki =
            wiki.with_context(|| format!("no wiki named {slug} was deleted in the last 30 days"))?;
        wikis::restore(act, &wiki, new_slug.unwrap_or(slug))
    })?;
    say(format!("Restored {slug} at {}", platform.config.wiki_url(&restored.slug)));
    Ok(())
}
