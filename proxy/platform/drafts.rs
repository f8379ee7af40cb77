//! Ends the drafts of those who may no longer write. They count against the wiki's plan, and nobody
//! else can see or discard them.
//!
//! A suspended grant and a disabled account keep theirs, since both are meant to be undone.

use anyhow::Result;

use crate::access::{Flags, Subject};
use crate::base::names::WikiId;
use crate::config::data_dir::DataDir;
use crate::repository::Folder;
use crate::store::{self, Db, DraftAuthor, Drafts, Store, User, Wiki};

/// Runs `job`, and also returns the wikis whose grants it changed. Pass those to `end_in` once the
/// transaction has been committed.
pub fn watching<T>(
    db: &Db<'_>,
    job: impl FnOnce(&Db<'_>) -> super::Result<T>,
) -> super::Result<(T, Vec<WikiId>)> {
    let last = db.last_event()?;
    Ok((job(db)?, db.wikis_with_grant_events_after(last)?))
}

/// It blocks. What fails here is left for the next sweep.
pub fn end_in(store: &Store, data_dir: &DataDir, wikis: &[WikiId]) {
    for id in wikis {
        let end = || match store.read_blocking(|db| db.wiki_with_id(*id))? {
            Some(wiki) => end(store, data_dir, &wiki),
            None => Ok(()),
        };
        if let Err(error) = end() {
            tracing::warn!(wiki = id.0, error = format!("{error:#}"), "drafts were not swept");
        }
    }
}

/// For access that ended with no change of a grant, as when someone leaves a group.
pub fn sweep(store: &Store, data_dir: &DataDir) -> store::Result<()> {
    store.read_blocking(|db| db.wiki_ids()).map(|all| end_in(store, data_dir, &all))
}

fn end(store: &Store, data_dir: &DataDir, wiki: &Wiki) -> Result<()> {
    let folder = Folder::of(data_dir, &wiki.slug, wiki.id);
    let database = folder.path().join("wiki.db");
    if !database.exists() || !folder.is_ours() {
        return Ok(());
    }
    let read = || {
        let Some(drafts) = Drafts::open(&database)? else { return anyhow::Ok(None) };
        drafts.authors().map(|authors| Some((drafts, authors))).map_err(Into::into)
    };
    let Some((drafts, authors)) = folder.sandbox().run(read)? else { return Ok(()) };
    // After the authors, so that nobody who has just been let in is taken for one who has left.
    let (wiki, users) = store.read_blocking(|db| {
        let users = authors.iter().map(|author| account_of(db, author));
        anyhow::Ok((db.wiki_with_id(wiki.id)?, users.collect::<store::Result<Vec<_>>>()?))
    })?;
    let Some(wiki) = wiki else { return Ok(()) };
    let may_write = |user: &User| {
        let mut grants = user.subjects.iter().filter_map(|subject| wiki.policy.grants.get(subject));
        grants.any(|grant| grant.flags.contains(Flags::WRITE))
    };
    folder.sandbox().run(move || {
        for (author, user) in authors.iter().zip(users) {
            // One from before the wiki was imported waits for its author to be let in.
            let is_imported = author.user.is_none() && author.last_saved <= wiki.created_at;
            let is_theirs = |user: &User| {
                author.user.is_some() || is_imported || user.created_at <= author.last_saved
            };
            match user.filter(|user| is_theirs(user) && may_write(user)) {
                Some(user) if author.user.is_none() => drafts.claim(&author.address, user.id)?,
                None if !is_imported => drafts.remove(&author.address)?,
                _ => {}
            }
        }
        Ok(drafts.give_space_back()?)
    })
}

fn account_of(db: &Db<'_>, author: &DraftAuthor) -> store::Result<Option<User>> {
    match (author.user.or_else(|| User::id_in(&author.address)), author.address.parse()) {
        (Some(id), _) => db.user(id),
        (None, Ok(email)) => db.user_named(&Subject::Email(email)),
        (None, Err(_)) => Ok(None),
    }
}
