//! A replica: this gateway's copy of a wiki that is kept in object storage.
//!
//! It has only what the database says has been accepted, and may be thrown away at any time.

mod contents;
mod packs;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
pub use contents::Contents;
use git2::Oid;
pub use packs::{merge_packs, upload};

use super::checkout::{self, Move};
use super::git::output;
use super::{Folder, Git, Objects, Transaction, WriteGuard, damage, recovery, refs};
use crate::base::disk;
use crate::base::private_files::private_scratch;
use crate::config::data_dir::DataDir;
use crate::store::shared::{Head, Shared};
use crate::store::{self, Preferences, Wiki, put_preferences};

/// A smaller pack is not worth a file of its own.
const UNPACKED_BELOW: u64 = 32 << 10;
const DOWNLOADS_AT_A_TIME: usize = 32;

/// Fetches it, unless it is there. It appears whole, so nobody takes it for an empty wiki.
pub fn ensure(git: &Git, shared: &Shared, data_dir: &DataDir, folder: &Folder) -> Result<()> {
    if folder.is_ours() {
        return Ok(());
    }
    drop(set_aside(data_dir, folder));
    let made = make(git, folder, |guard| catch_up(git, shared, guard).map(drop));
    // A command may have been first.
    made.or_else(|error| if folder.is_ours() { Ok(()) } else { Err(error) })
}

/// `fill` is given an empty repository, which then becomes the folder's.
pub fn make(
    git: &Git,
    folder: &Folder,
    fill: impl FnOnce(&WriteGuard) -> Result<()>,
) -> Result<()> {
    let staging = Folder::staging_beside(folder.path())?;
    let draft = folder.at(staging.path());
    fs::create_dir(draft.repo())?;
    fs::write(staging.path().join("id"), folder.id().to_string())?;
    git.init(&draft.repo())?;
    fill(&WriteGuard::alone(draft)?)?;
    folder.adopt(staging)
}

/// Takes it away in one step, with its index. The files are removed when the result is dropped.
pub fn set_aside(data_dir: &DataDir, folder: &Folder) -> Option<tempfile::TempDir> {
    let bin = private_scratch(&data_dir.wikis(), ".old-").ok()?;
    let _ = fs::rename(folder.path(), bin.path().join("wiki"));
    let _ = fs::rename(data_dir.index(folder.id()), bin.path().join("index"));
    Some(bin)
}

/// Has it made again when it is next needed.
pub fn spoil(folder: &Folder) {
    let _ = fs::remove_file(folder.path().join("id"));
}

/// For a command, which has no server to ask. On one machine it does nothing.
pub fn bring(data_dir: &DataDir, wiki: &Wiki) -> Result<()> {
    let Some(shared) = data_dir.shared().filter(|_| wiki.upstream.is_none()) else { return Ok(()) };
    let (git, folder) = (Git::find()?, Folder::of(data_dir, &wiki.slug, wiki.id));
    let attempt = || {
        ensure(&git, shared, data_dir, &folder)?;
        catch_up(&git, shared, &WriteGuard::alone(folder.clone())?).map(drop)
    };
    attempt().or_else(|error| if folder.is_ours() { Err(error) } else { attempt() })
}

/// Returns the version that it is then at. One that cannot catch up by its own fault is spoiled.
pub fn catch_up(git: &Git, shared: &Shared, guard: &WriteGuard) -> Result<i64> {
    let folder = guard.folder();
    let read = || shared.ask_blocking(|db| db.head(folder.wiki_id()))?.context("the wiki is gone");
    let mut head = read()?;
    // Its first commit can lose the swap to a change of its grants or settings.
    for _ in 0..5 {
        if head.commit.is_some() {
            break;
        }
        begin(git, shared, folder, &head)?;
        head = read()?;
    }
    reach(git, shared, guard, &head).map(|()| head.version).inspect_err(|error| {
        if !store::Error::is_an_engines(error) && !disk::is_cause_of(error) {
            tracing::warn!(
                wiki = folder.wiki_id().0,
                error = format!("{error:#}"),
                "making a replica again"
            );
            spoil(folder);
        }
    })
}

/// A wiki gets its first page when it is first opened, so that making one needs only the database.
/// Of gateways that do this together, one wins.
fn begin(git: &Git, shared: &Shared, folder: &Folder, head: &Head) -> Result<()> {
    let staging = Folder::staging_beside(folder.path())?;
    Folder::write_first_commit(git, &staging.path().join("repo"))?;
    let contents = Contents::upload(git, shared, staging.path())?;
    shared.change_blocking(|db| contents.record_at(db, folder.wiki_id(), head)).map(drop)
}

/// Brings the branch, the files and the preferences to `head`, wherever they were.
pub fn reach(git: &Git, shared: &Shared, guard: &WriteGuard, head: &Head) -> Result<()> {
    let (folder, repo) = (guard.folder(), guard.folder().repo());
    let to: Oid = head.commit.as_deref().context("the wiki has no commit")?.parse()?;
    folder.sandbox().run(|| {
        // After the database has been put back, another wiki can have this one's id.
        let secret = super::folder::read_note(&folder.path().join("secret_key"));
        ensure!(secret.as_ref().is_none_or(|own| *own == head.secret), "it is another wiki's");
        let is_new = secret.is_none() && Objects::open(&repo)?.tip()?.is_none();
        if !is_new && recovery::was_interrupted(&repo) {
            recovery::recover(git, guard)?;
        }
        let objects = Objects::open(&repo)?;
        let from = objects.head()?;
        if from != Some(to) {
            super::tampering::disarm_config(&repo)?;
            fetch(git, shared, folder, &objects, head)?;
        }
        match from {
            _ if objects.branch()? == head.branch => {}
            None => refs::force(&repo, &head.branch, None)?,
            Some(_) => refs::rename_branch(&objects, &head.branch)?,
        }
        if from != Some(to) {
            let changes = objects.changes(from, Some(to))?;
            if !is_new && !checkout::is_clear_for(&objects, &changes)? {
                recovery::recover(git, guard)?;
            }
            checkout::advance(git, &objects, guard, &Move { from, to, changes: &changes })?;
        }
        take_preferences(folder.path(), head)
    })
}

/// The packs after the last one whose tip is in its history.
fn fetch(
    git: &Git,
    shared: &Shared,
    folder: &Folder,
    objects: &Objects,
    head: &Head,
) -> Result<()> {
    let own = objects.head()?;
    let has = |tip: &str| {
        own.zip(tip.parse().ok()).is_some_and(|(own, tip)| objects.has_ancestor(own, tip))
    };
    let lacking = head.packs.rsplit(|pack| has(&pack.tip)).next().unwrap_or_default();
    // A merged pack can begin with what is here. Kept whole, that would count twice against a plan.
    // Unpacking is slow, so it is not done where that could be only a small part.
    let last_here = head.packs[..head.packs.len() - lacking.len()].last();
    let overlaps = last_here.and_then(|pack| pack.tip.parse().ok()) != own;
    let overlapping = (lacking.first())
        .filter(|pack| overlaps && pack.bytes < 8 * folder.history_size())
        .map(|pack| &pack.name);
    disk::require_room(folder.path(), lacking.iter().map(|pack| pack.bytes).sum())?;
    for packs in lacking.chunks(DOWNLOADS_AT_A_TIME) {
        let names: Vec<&str> = packs.iter().map(|pack| &*pack.name).collect();
        for (pack, file) in packs.iter().zip(shared.bucket()?.download(&names, folder.path())?) {
            let args = if pack.bytes < UNPACKED_BELOW || Some(&pack.name) == overlapping {
                ["unpack-objects", "-q"]
            } else {
                ["index-pack", "--stdin"]
            };
            let mut command = git.command(&folder.repo());
            output(command.args(["-c", "core.fsync=none"]).args(args).stdin(file), args[0])
                .with_context(|| format!("cannot read {}", pack.name))?;
        }
    }
    Ok(())
}

fn take_preferences(folder: &Path, head: &Head) -> Result<()> {
    let (database, secret) = (folder.join("wiki.db"), folder.join("secret_key"));
    // Its workers would go on with the one that is gone.
    let was_missing = fs::File::create_new(&database).is_ok();
    ensure!(!was_missing || !secret.exists(), "its wiki.db was lost");
    let own = Preferences::new(database.clone()).read_up_to(usize::MAX)?;
    // A worker would keep such a value even with its row gone. It sets these two itself.
    let is_stray = |name: &String| {
        !head.preferences.contains_key(name) && !matches!(&**name, "SITE_LOGO" | "SITE_ICON")
    };
    ensure!(!own.keys().any(is_stray), "it has preferences that were never accepted");
    if head.preferences.iter().any(|(name, value)| own.get(name) != Some(value)) {
        put_preferences(&database, &head.preferences)?;
    }
    // A message that one gateway's worker leaves in a cookie is shown by another's.
    if let Ok(mut file) = fs::File::create_new(secret) {
        std::io::Write::write_all(&mut file, head.secret.as_bytes())?;
    }
    Ok(())
}

/// Where recovery would keep a text, it drops it: what was not accepted is no part of the wiki.
pub(super) fn put_in_order(git: &Git, folder: &Folder) -> Result<()> {
    let repo = folder.repo();
    let tidy = || {
        recovery::disarm(&repo)?;
        if damage::is_suspected(&repo) {
            bail!("the replica is damaged");
        }
        let interrupted = Transaction::read(&repo);
        if interrupted.is_none() && Transaction::is_open(&repo) {
            Transaction::forget(&repo)?;
        }
        interrupted.map_or(Ok(()), |open| open.undo(git, folder, false))?;
        checkout::finish(git, &repo)?;
        match Objects::open(&repo)?.is_clean().unwrap_or(false) {
            true => Ok(()),
            false => {
                Transaction::note(&repo, super::WriterRights::Nobody)?.undo(git, folder, false)
            }
        }
    };
    tidy().inspect_err(|_| spoil(folder))
}
