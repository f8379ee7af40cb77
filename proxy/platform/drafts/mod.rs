//! Says whose a draft is, and ends the drafts of those who may no longer write. Such drafts count
//! against the wiki's plan, and nobody else can see or discard them.
//!
//! A suspended grant and a disabled account keep theirs, since both are meant to be undone. So
//! does someone whom only the config keeps out.

mod upgrade;

use anyhow::Result;
pub use upgrade::move_out_of_folder;

use crate::access::{Flags, Subject};
use crate::base::clock::Time;
use crate::base::names::{UserId, WikiId};
use crate::config::data_dir::DataDir;
use crate::repository::Folder;
use crate::store::{self, Db, DraftAuthor, Store, User, Wiki};

/// Plain Otterwiki keeps a visitor's draft under this and a random id, for a day.
const ANONYMOUS_PREFIX: &str = "anonymous_uid:";

/// Commits `job`, and then ends the drafts of those whom it has left with no right to write. What
/// fails of that is left for the next sweep. It blocks.
pub fn commit_and_review<T>(
    store: &Store,
    job: impl FnOnce(&Db<'_>) -> super::Result<T>,
) -> super::Result<T> {
    let mut wikis_with_changed_grants = Vec::new();
    let outcome = store.write_blocking(|db| -> super::Result<T> {
        let last_event = db.last_event()?;
        let outcome = job(db)?;
        wikis_with_changed_grants = db.wikis_with_grant_events_after(last_event)?;
        Ok(outcome)
    })?;
    for wiki in wikis_with_changed_grants {
        warn_if_failed(wiki, review_authors(store, wiki));
    }
    Ok(outcome)
}

/// Ends the drafts of those whose access has ended with no change of a grant, as when someone
/// leaves a group. It first moves any that an earlier release has left in a wiki's folder. It
/// blocks.
pub fn sweep(store: &Store, data_dir: &DataDir) -> store::Result<()> {
    for wiki in store.read_blocking(|db| db.wikis_with_drafts())? {
        warn_if_failed(wiki, sweep_wiki(store, data_dir, wiki));
    }
    Ok(())
}

fn sweep_wiki(store: &Store, data_dir: &DataDir, id: WikiId) -> Result<()> {
    // A deleted wiki's drafts stay as they are until it is restored.
    let Some(wiki) = store.read_blocking(|db| db.wiki_with_id(id))? else { return Ok(()) };
    let folder = Folder::of(data_dir, &wiki.slug, id);
    // An upstream wiki may have no folder.
    if folder.is_ours() {
        move_out_of_folder(store, &wiki, &folder)?;
    }
    review_authors(store, id)
}

fn warn_if_failed(wiki: WikiId, outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::warn!(wiki = wiki.0, error = format!("{error:#}"), "drafts were not swept");
    }
}

/// What is to be done with one author's drafts.
enum Verdict {
    /// They have only an address, and belong to this account.
    Claim(UserId),
    Remove,
}

fn review_authors(store: &Store, wiki: WikiId) -> Result<()> {
    let verdicts = store.read_blocking(|db| judge_authors(db, wiki))?;
    if verdicts.is_empty() {
        return Ok(());
    }
    store.write_drafts(|db| {
        for (author, verdict) in verdicts {
            match verdict {
                Verdict::Claim(user) => {
                    db.claim_drafts(wiki, &DraftAuthor { user: Some(user), ..author })?;
                }
                Verdict::Remove => db.remove_drafts(wiki, &author)?,
            }
        }
        Ok(())
    })
}

/// The authors and the grants are read in one snapshot, so that nobody who has just been let in is
/// taken for someone who has left.
fn judge_authors(db: &Db<'_>, id: WikiId) -> store::Result<Vec<(DraftAuthor, Verdict)>> {
    let Some(wiki) = db.wiki_with_id(id)? else { return Ok(Vec::new()) };
    let mut verdicts = Vec::new();
    for (author, last_saved) in db.draft_authors(id)? {
        if let Some(verdict) = judge_author(db, &wiki, &author, last_saved)? {
            verdicts.push((author, verdict));
        }
    }
    Ok(verdicts)
}

/// Returns `None` if the author's drafts stay as they are.
fn judge_author(
    db: &Db<'_>,
    wiki: &Wiki,
    author: &DraftAuthor,
    last_saved: Time,
) -> store::Result<Option<Verdict>> {
    let account = account_of(db, wiki, author, last_saved)?;
    let Some(writer) = account.filter(|user| could_write(user, wiki)) else {
        // An imported draft waits for its author to be let in.
        let waits =
            is_imported(wiki, author, last_saved) && !author.address.starts_with(ANONYMOUS_PREFIX);
        return Ok(if waits { None } else { Some(Verdict::Remove) });
    };
    Ok(if author.user.is_none() { Some(Verdict::Claim(writer.id)) } else { None })
}

/// Whether a grant lets the user write, or would if neither it nor they were suspended.
fn could_write(user: &User, wiki: &Wiki) -> bool {
    wiki.policy.grants.iter().any(|(subject, grant)| {
        grant.flags.contains(Flags::WRITE) && user.person.could_match(subject)
    })
}

/// Whether a draft came with the wiki, and has yet to be claimed.
fn is_imported(wiki: &Wiki, author: &DraftAuthor, saved_at: Time) -> bool {
    author.user.is_none() && saved_at <= wiki.created_at
}

/// Whether a draft from another platform is under an address that was made up for an account there.
/// Such a draft must not be stored, since the same address here is some other account's.
pub(super) fn names_a_foreign_account(imported: &DraftAuthor) -> bool {
    User::id_in(&imported.address).is_some()
}

/// Returns the account of a draft's author, if they have one.
fn account_of(
    db: &Db<'_>,
    wiki: &Wiki,
    author: &DraftAuthor,
    saved_at: Time,
) -> store::Result<Option<User>> {
    if let Some(id) = author.user {
        return db.user(id);
    }
    let Some(user) = user_at(db, &author.address)? else { return Ok(None) };
    // An account that is younger than a draft from here has only inherited its address.
    if user.created_at > saved_at && !is_imported(wiki, author, saved_at) {
        return Ok(None);
    }
    Ok(Some(user))
}

fn user_at(db: &Db<'_>, address: &str) -> store::Result<Option<User>> {
    if let Some(id) = User::id_in(address) {
        return db.user(id);
    }
    let Ok(email) = address.parse() else { return Ok(None) };
    db.user_named(&Subject::Email(email))
}
