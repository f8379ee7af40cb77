//! A replica: this gateway's copy of a wiki that is kept in object storage.
//!
//! A replica has only what the database says has been accepted, and may be thrown away at any time.

mod contents;
mod packs;

use std::fs::{self, File};
use std::io::Write;

use anyhow::{Context, Result, ensure};
pub use contents::Contents;
use git2::Oid;
pub use packs::{merge_packs, upload};
use tempfile::TempDir;

use super::checkout::{self, Move};
use super::worktree::read_short_file;
use super::{Folder, Git, Objects, WriteGuard, recovery, refs, tampering};
use crate::base::private_files::private_scratch;
use crate::config::data_dir::DataDir;
use crate::store::shared::{Head, Shared};
use crate::store::{self, Preferences, put_preferences};

/// Recording a wiki's first commit fails if the wiki's grants or settings change at the same time.
const MAX_FIRST_COMMIT_ATTEMPTS: usize = 5;
/// The preferences that a worker sets by itself, and that the database therefore need not have.
const WORKERS_OWN_PREFERENCES: [&str; 2] = ["SITE_LOGO", "SITE_ICON"];

/// Fetches the replica, unless it is there. It appears whole, so nobody takes it for an empty wiki.
pub fn ensure(git: &Git, shared: &Shared, data_dir: &DataDir, folder: &Folder) -> Result<()> {
    if folder.is_ours() {
        return Ok(());
    }
    drop(set_aside(data_dir, folder));
    let outcome = make(git, folder, |guard| {
        catch_up(git, shared, guard)?;
        Ok(())
    });
    match outcome {
        // A command, in another process, may have made the replica first.
        Err(_) if folder.is_ours() => Ok(()),
        outcome => outcome,
    }
}

/// Makes an empty repository, has `fill` fill it, and only then makes it the folder's.
pub fn make(
    git: &Git,
    folder: &Folder,
    fill: impl FnOnce(&WriteGuard) -> Result<()>,
) -> Result<()> {
    let staging = Folder::staging_beside(folder.path())?;
    let staged = folder.staged_at(staging.path());
    fs::create_dir(staged.repo())?;
    staged.write_id()?;
    git.init(&staged.repo())?;
    fill(&WriteGuard::alone(staged)?)?;
    folder.adopt(staging)
}

/// Takes the replica away in one step, with its search index. The files are removed when the result
/// is dropped.
pub fn set_aside(data_dir: &DataDir, folder: &Folder) -> Option<TempDir> {
    let trash = private_scratch(&data_dir.wikis(), ".old-").ok()?;
    let _ = fs::rename(folder.path(), trash.path().join("wiki"));
    let _ = fs::rename(data_dir.index(folder.id()), trash.path().join("index"));
    Some(trash)
}

/// Has the replica made again when it is next needed.
pub fn spoil(folder: &Folder) {
    folder.spoil();
}

/// Fetches the replica if it is missing, and brings it up to date, with no server's help.
pub(super) fn fetch_and_catch_up(
    shared: &Shared,
    data_dir: &DataDir,
    folder: &Folder,
) -> Result<()> {
    let git = Git::find()?;
    let attempt = || {
        ensure(&git, shared, data_dir, folder)?;
        catch_up(&git, shared, &WriteGuard::alone(folder.clone())?)?;
        Ok(())
    };
    match attempt() {
        // The first attempt may have spoiled the replica, which the second then makes again.
        Err(_) if !folder.is_ours() => attempt(),
        outcome => outcome,
    }
}

/// Brings the replica to the wiki's head, and returns the head's version. A replica that cannot
/// catch up by its own fault is spoiled.
pub fn catch_up(git: &Git, shared: &Shared, guard: &WriteGuard) -> Result<i64> {
    let folder = guard.folder();
    let mut head = read_head(shared, folder)?;
    for _ in 0..MAX_FIRST_COMMIT_ATTEMPTS {
        if head.commit.is_some() {
            break;
        }
        record_first_commit(git, shared, folder, &head)?;
        head = read_head(shared, folder)?;
    }
    if let Err(error) = reach(git, shared, guard, &head) {
        if store::may_be_damage(&error) {
            tracing::warn!(
                wiki = folder.wiki_id().0,
                error = format!("{error:#}"),
                "making a replica again"
            );
            folder.spoil();
        }
        return Err(error);
    }
    Ok(head.version)
}

fn read_head(shared: &Shared, folder: &Folder) -> Result<Head> {
    shared.ask_blocking(|db| db.head(folder.wiki_id()))?.context("the wiki is gone")
}

/// A wiki gets its first page when it is first opened, so that making one needs only the database.
/// Of gateways that do this together, one wins, and the others change nothing.
fn record_first_commit(git: &Git, shared: &Shared, folder: &Folder, head: &Head) -> Result<()> {
    let staging = Folder::staging_beside(folder.path())?;
    Folder::write_first_commit(git, &staging.path().join("repo"))?;
    let contents = Contents::upload(git, shared, staging.path())?;
    shared.change_blocking(|db| contents.record_at(db, folder.wiki_id(), head))?;
    Ok(())
}

/// Brings the branch, the files and the preferences to `head`, wherever they were.
pub fn reach(git: &Git, shared: &Shared, guard: &WriteGuard, head: &Head) -> Result<()> {
    let folder = guard.folder();
    let to: Oid = head.commit.as_deref().context("the wiki has no commit")?.parse()?;
    folder.sandbox().run(|| {
        update_repository(git, shared, guard, head, to)?;
        update_preferences(folder, head)?;
        write_secret_key(folder, head)
    })
}

fn update_repository(
    git: &Git,
    shared: &Shared,
    guard: &WriteGuard,
    head: &Head,
    to: Oid,
) -> Result<()> {
    let folder = guard.folder();
    let repo = folder.repo();
    // After the database has been restored from a backup, another wiki can have this one's id.
    let secret_key = read_short_file(&folder.secret_key_file());
    ensure!(secret_key.as_ref().is_none_or(|key| *key == head.secret), "it is another wiki's");

    let is_new = secret_key.is_none() && Objects::open(&repo)?.tip()?.is_none();
    if !is_new && recovery::was_interrupted(&repo) {
        recovery::recover(git, guard)?;
    }
    let objects = Objects::open(&repo)?;
    let from = objects.head()?;
    let must_move = from != Some(to);
    if must_move {
        tampering::disarm_config(&repo)?;
        packs::download_missing(git, shared, folder, &objects, &head.packs)?;
    }
    if objects.branch()? != head.branch {
        match from {
            Some(_) => refs::rename_branch(&objects, &head.branch)?,
            None => refs::force(&repo, &head.branch, None)?,
        }
    }
    if must_move {
        let changes = objects.changes(from, Some(to))?;
        if !is_new && !checkout::is_clear_for(&objects, &changes)? {
            recovery::recover(git, guard)?;
        }
        checkout::advance(git, &objects, guard, &Move { from, to, changes: &changes })?;
    }
    Ok(())
}

/// Puts the accepted preferences into the replica's `wiki.db`. It fails if the replica's workers
/// would not follow them.
fn update_preferences(folder: &Folder, head: &Head) -> Result<()> {
    let database = folder.path().join("wiki.db");
    // A replica with a secret key has had a database, and its workers would go on with that one.
    let was_missing = File::create_new(&database).is_ok();
    let was_lost = was_missing && folder.secret_key_file().exists();
    ensure!(!was_lost, "its wiki.db was lost");

    let local = Preferences::new(database.clone()).read_up_to(usize::MAX)?;
    // A worker would keep the value of such a preference even with its row gone.
    let was_never_accepted = |name: &String| {
        !head.preferences.contains_key(name) && !WORKERS_OWN_PREFERENCES.contains(&name.as_str())
    };
    ensure!(!local.keys().any(was_never_accepted), "it has preferences that were never accepted");
    if head.preferences.iter().any(|(name, value)| local.get(name) != Some(value)) {
        put_preferences(&database, &head.preferences)?;
    }
    Ok(())
}

/// Gives a new replica the key that all gateways share, so that a message which one gateway's
/// worker leaves in a cookie is shown by another's.
fn write_secret_key(folder: &Folder, head: &Head) -> Result<()> {
    if let Ok(mut file) = File::create_new(folder.secret_key_file()) {
        file.write_all(head.secret.as_bytes())?;
    }
    Ok(())
}
