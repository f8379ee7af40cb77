//! Ends the drafts of those who may no longer write. They count against the wiki's plan, and nobody
//! else can see or discard them.
//!
//! A suspended grant and a disabled account keep theirs, since both are meant to be undone. So
//! does someone whom only the config keeps out.

use anyhow::Result;

use crate::access::{Flags, Subject};
use crate::base::names::{UserId, WikiId};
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
    let list =
        |db: &Db<'_>| if store.shared().is_some() { db.wikis_with_drafts() } else { db.wiki_ids() };
    store.read_blocking(list).map(|all| end_in(store, data_dir, &all))
}

enum Fate {
    Stays,
    /// It is now known whose they are.
    Claimed(UserId),
    Ends,
}

fn end(store: &Store, data_dir: &DataDir, wiki: &Wiki) -> Result<()> {
    if let Some(shared) = store.shared() {
        let authors = shared.ask_blocking(|db| db.draft_authors(wiki.id))?;
        let fates = fates_of(store, wiki.id, &authors)?;
        return shared.ask_blocking(|db| {
            authors.iter().zip(fates).try_for_each(|(author, fate)| match fate {
                Fate::Claimed(user) => db.claim_drafts(wiki.id, &author.address, user),
                Fate::Ends => db.remove_drafts(wiki.id, author),
                Fate::Stays => Ok(()),
            })
        });
    }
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
    let fates = fates_of(store, wiki.id, &authors)?;
    folder.sandbox().run(move || {
        authors.iter().zip(fates).try_for_each(|(author, fate)| match fate {
            Fate::Claimed(user) => drafts.claim(&author.address, user),
            Fate::Ends => drafts.remove(&author.address),
            Fate::Stays => Ok(()),
        })?;
        Ok(drafts.give_space_back()?)
    })
}

/// After the authors were read, so that nobody who has just been let in is taken for one who has left.
fn fates_of(store: &Store, wiki: WikiId, authors: &[DraftAuthor]) -> store::Result<Vec<Fate>> {
    store.read_blocking(|db| {
        let Some(wiki) = db.wiki_with_id(wiki)? else { return Ok(Vec::new()) };
        let may_write = |user: &User| {
            wiki.policy.grants.iter().any(|(subject, grant)| {
                grant.flags.contains(Flags::WRITE) && user.person.could_match(subject)
            })
        };
        let fate = |author: &DraftAuthor| {
            // One from before the wiki was imported waits for its author to be let in.
            let is_imported = author.user.is_none() && author.last_saved <= wiki.created_at;
            let is_theirs = |user: &User| {
                author.user.is_some() || is_imported || user.created_at <= author.last_saved
            };
            Ok(match account_of(db, author)?.filter(|user| is_theirs(user) && may_write(user)) {
                Some(user) if author.user.is_none() => Fate::Claimed(user.id),
                None if !is_imported => Fate::Ends,
                _ => Fate::Stays,
            })
        };
        authors.iter().map(fate).collect()
    })
}

fn account_of(db: &Db<'_>, author: &DraftAuthor) -> store::Result<Option<User>> {
    match (author.user.or_else(|| User::id_in(&author.address)), author.address.parse()) {
        (Some(id), _) => db.user(id),
        (None, Ok(email)) => db.user_named(&Subject::Email(email)),
        (None, Err(_)) => Ok(None),
    }
}
