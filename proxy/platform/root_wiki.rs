//! The wiki at `public_url` itself. It shares that origin with the dashboard and, where wikis are
//! under paths, it shares its top-level names with their slugs.

use std::collections::BTreeSet;

use super::{ActorContext, Error, Result};
use crate::access::Key;
use crate::base::names::Slug;
use crate::config::Config;
use crate::repository::{Folder, Objects, WikiFolders};
use crate::store::{Db, Store, Wiki};

/// Refuses an upstream as the root wiki. Its pages are not cleaned, so its editors could run
/// script as whoever is signed in to the dashboard.
pub fn refuse_an_upstream(config: &Config, wiki: &Wiki) -> Result<()> {
    if wiki.upstream.is_some() && config.root_wiki.as_ref() == Some(&wiki.slug) {
        return Err(Error::Conflict(format!(
            "an upstream wiki cannot be the root_wiki, since its editors could act as anyone who \
             is signed in; take {} out of root_wiki",
            wiki.slug
        )));
    }
    Ok(())
}

/// Refuses a config whose `root_wiki` names an upstream wiki.
pub fn check_config(db: &Db<'_>, config: &Config) -> Result<()> {
    let Some(root) = find(db, config)? else { return Ok(()) };
    refuse_an_upstream(config, &root)
}

/// Brings this gateway's copy of the root wiki up to date, so that a new slug is checked against
/// its present pages. While there is no root wiki, the wiki that is to be `renamed` may become it,
/// so that one is brought up to date. Call this before the transaction, since it waits for the
/// wiki's lock.
pub fn catch_up(store: &Store, config: &Config, renamed: Option<&Slug>) -> Result<()> {
    if config.root_wiki.is_none() || !config.has_wikis_at_paths {
        return Ok(());
    }
    if let Some(root) = store.read_blocking(|db| present_or_future_root(db, config, renamed))? {
        WikiFolders::of(&config.data_dir).catch_up(&root)?;
    }
    Ok(())
}

fn present_or_future_root(
    db: &Db<'_>,
    config: &Config,
    renamed: Option<&Slug>,
) -> Result<Option<Wiki>> {
    if let Some(root) = find(db, config)? {
        return Ok(Some(root));
    }
    let Some(slug) = renamed else { return Ok(None) };
    Ok(db.wiki(slug)?)
}

/// Whether the root wiki has a page or a folder that a wiki with this slug would hide.
pub(super) fn has_a_page_at(act: &ActorContext<'_>, slug: &Slug) -> Result<bool> {
    let Some(root) = find(act.db, act.config)? else { return Ok(false) };
    // A wiki that is in the middle of becoming the root has yet to get its folder.
    if !has_its_folder(act.config, &root) {
        return Ok(false);
    }
    Ok(names_like_slugs(act.config, &root)?.contains(slug))
}

/// Refuses to make `wiki` the root by a new `slug` while other wikis would hide its pages.
pub(super) fn require_room_for(act: &ActorContext<'_>, wiki: &Wiki, slug: &Slug) -> Result<()> {
    if act.config.root_wiki.as_ref() != Some(slug) || !has_its_folder(act.config, wiki) {
        return Ok(());
    }
    match slugs_hiding(act.db, act.config, wiki)?.iter().find(|other| **other != wiki.slug) {
        Some(other) => Err(Error::Conflict(describe_hiding(act.config, other))),
        None => Ok(()),
    }
}

/// Says which pages of the root wiki are hidden, as they can be after a change of the config.
pub fn hidden_pages(db: &Db<'_>, config: &Config) -> Result<Vec<String>> {
    let Some(root) = find(db, config)? else { return Ok(Vec::new()) };
    Ok(slugs_hiding(db, config, &root)?.iter().map(|slug| describe_hiding(config, slug)).collect())
}

fn describe_hiding(config: &Config, slug: &Slug) -> String {
    let url = config.own_url_of(slug);
    format!("the wiki {slug} hides root_wiki's pages at {url}; rename that wiki, or those pages")
}

/// Returns the slugs that are in use, and that hide a page or a folder of `root`.
fn slugs_hiding(db: &Db<'_>, config: &Config, root: &Wiki) -> Result<Vec<Slug>> {
    let mut hiding = Vec::new();
    for slug in names_like_slugs(config, root)? {
        if db.is_slug_in_use(&slug)? {
            hiding.push(slug);
        }
    }
    Ok(hiding)
}

fn find(db: &Db<'_>, config: &Config) -> Result<Option<Wiki>> {
    let Some(slug) = &config.root_wiki else { return Ok(None) };
    Ok(db.wiki(slug)?)
}

fn has_its_folder(config: &Config, wiki: &Wiki) -> bool {
    Folder::of(&config.data_dir, &wiki.slug, wiki.id).is_ours()
}

/// Returns the pages and folders at the top of `root` whose names a wiki under a path could have.
fn names_like_slugs(config: &Config, root: &Wiki) -> Result<BTreeSet<Slug>> {
    if !config.has_wikis_at_paths || root.upstream.is_some() {
        return Ok(BTreeSet::new());
    }
    let folder = Folder::of(&config.data_dir, &root.slug, root.id);
    let read = || -> anyhow::Result<_> {
        let objects = Objects::open(&folder.repo())?;
        let Some(head) = objects.head()? else { return Ok(BTreeSet::new()) };
        let tree = objects.commit(head)?.tree()?;
        let names = tree.iter().map(|entry| Key::of(&String::from_utf8_lossy(entry.name_bytes())));
        Ok(names.filter_map(|name| name.as_str().parse().ok()).collect())
    };
    Ok(folder.sandbox().run(read)?)
}
