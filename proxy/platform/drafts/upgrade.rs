//! Moves drafts into the platform's database from `wiki.db`, where releases before schema 13 kept
//! them on one machine.
//!
//! The migration gives each wiki a placeholder, and that alone says what its `wiki.db` holds:
//!
//! - While the placeholder is there, the file has the wiki's drafts. Nothing is lent to it or
//!   removed from it, since whatever would do so calls `move_out_of_folder` first.
//! - Once the placeholder is gone, the file has only copies, which are never read back.
//!
//! One transaction stores the drafts and removes the placeholder, so a kill at any point leaves one
//! state or the other. A wiki's drafts move when they are first needed, or else in the sweep, which
//! runs in the background.

use anyhow::{Result, ensure};

use super::{account_of, is_imported, names_a_foreign_account};
use crate::repository::Folder;
use crate::store::{self, Db, DraftAuthor, OtterwikiDrafts, Store, StoredDraft, Wiki};

/// Moves a wiki's drafts out of its folder, unless that has been done. It blocks.
///
/// Only the holder of the data folder may call this. Beside a command, an earlier release's server
/// may still be saving drafts in the folder.
pub fn move_out_of_folder(store: &Store, wiki: &Wiki, folder: &Folder) -> Result<()> {
    // A folder that may vanish has never held more than copies, so the database need not be asked.
    if folder.may_vanish() || !store.read_drafts(|db| db.has_draft_placeholder(wiki.id))? {
        return Ok(());
    }
    let drafts = read_folder(folder)?;
    store.write_blocking(|db| replace_placeholder(db, wiki, &drafts))?;
    if !drafts.is_empty()
        && let Err(error) = remove_originals(folder)
    {
        // The next loan removes them.
        let error = format!("{error:#}");
        tracing::warn!(wiki = wiki.id.0, error, "copies of drafts were left in wiki.db");
    }
    Ok(())
}

/// A folder that is not there, as when the wiki has just been deleted or renamed, is an error. Its
/// drafts may yet come back with it.
fn read_folder(folder: &Folder) -> Result<Vec<StoredDraft>> {
    ensure!(folder.is_ours(), "the wiki's folder is missing");
    let read = || match OtterwikiDrafts::open(&folder.path().join("wiki.db"))? {
        Some(database) => database.read_all(),
        None => Ok(Vec::new()),
    };
    let drafts = folder.sandbox().run(read)?;
    ensure!(folder.is_ours(), "the wiki's folder was moved while its drafts were read");
    Ok(drafts)
}

fn replace_placeholder(db: &Db<'_>, wiki: &Wiki, drafts: &[StoredDraft]) -> store::Result<()> {
    // If another thread has been first, some of these may have been discarded since.
    if !db.remove_draft_placeholder(wiki.id)? {
        return Ok(());
    }
    for StoredDraft { author, saved_at, draft } in drafts {
        if is_imported(wiki, author, *saved_at) {
            if !names_a_foreign_account(author) {
                db.put_draft(wiki.id, author, draft, *saved_at)?;
            }
        } else if let Some(user) = account_of(db, wiki, author, *saved_at)? {
            db.put_draft(wiki.id, &DraftAuthor::of(&user), draft, *saved_at)?;
        }
        // Any other draft is of an account that is gone, and must not pass to its address's heir.
    }
    Ok(())
}

fn remove_originals(folder: &Folder) -> Result<()> {
    folder.sandbox().run(|| match OtterwikiDrafts::open(&folder.path().join("wiki.db"))? {
        Some(database) => database.remove_unlent(),
        None => Ok(()),
    })
}
