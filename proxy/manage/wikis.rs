use std::path::PathBuf;

use super::{Error, Result};
use crate::access::{Flags, Grant, Subject};
use crate::clock::Time;
use crate::data_dir::DataDir;
use crate::names::{Slug, UserId};
use crate::repository::{Folder, Git};
use crate::store::index::Index;
use crate::store::{Db, Store, Wiki, WikiSettings};

pub fn find(db: &Db<'_>, slug: &Slug) -> Result<Wiki> {
    let missing = || Error::NotFound(format!("there is no wiki named {slug}; check the spelling"));
    db.wiki(slug)?.ok_or_else(missing)
}

pub fn create(
    db: &Db<'_>,
    data_dir: &DataDir,
    slug: &Slug,
    owner: UserId,
    settings: &WikiSettings,
    now: Time,
) -> Result<Wiki> {
    if slug.is_reserved() {
        return Err(Error::Refused(format!("the name {slug} is reserved; choose another")));
    }
    if db.wiki(slug)?.is_some() {
        return Err(Error::Refused(format!(
            "a wiki named {slug} already exists; choose another name"
        )));
    }
    let id = db.insert_wiki(slug, settings, now)?;
    db.put_grant(id, &Subject::User(owner), Grant { flags: Flags::all(), approved: true }, now)?;
    let wiki = find(db, slug)?;
    ensure_folder(data_dir, &wiki)?;
    Ok(wiki)
}

pub fn update(
    db: &Db<'_>,
    data_dir: &DataDir,
    wiki: &Wiki,
    settings: &WikiSettings,
) -> Result<Wiki> {
    db.update_wiki(wiki.id, settings)?;
    let updated = find(db, &wiki.slug)?;
    if wiki.upstream.is_some() {
        ensure_folder(data_dir, &updated)?;
    }
    Ok(updated)
}

fn ensure_folder(data_dir: &DataDir, wiki: &Wiki) -> Result<()> {
    let folder = Folder::of(data_dir, &wiki.slug, wiki.id);
    if wiki.upstream.is_none() && !folder.is_ours() {
        folder.create(&Git::find()?)?;
    }
    Ok(())
}

/// Takes a wiki off the air and frees its slug. Returns where its folder is kept, if it has one.
pub fn delete(
    store: &Store,
    data_dir: &DataDir,
    wiki: &Wiki,
    now: Time,
) -> Result<Option<PathBuf>> {
    let folder = Folder::of(data_dir, &wiki.slug, wiki.id);
    // A write that has begun finishes first. The database is not held up meanwhile.
    let lock = folder.is_ours().then(|| folder.lock()).transpose()?;
    store.write_blocking(|db| {
        db.mark_wiki_deleted(wiki.id, now)?;
        let kept = lock.as_ref().map(|_| data_dir.deleted_wiki(&wiki.slug, wiki.id));
        if let Some(kept) = &kept {
            folder.move_to(kept)?;
            Index::remove(&data_dir.index(wiki.id));
        }
        Ok(kept)
    })
}
