//! Turns what several gateways share into one machine's data folder, and back. A backup has that
//! form, whatever it is of.

use std::collections::HashMap;
use std::fs;
use std::path::{Component, Path};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::contents::{Progress, all_wikis, should_have_a_folder};
use crate::base::names::WikiId;
use crate::base::vault::Sealed;
use crate::config::data_dir::DataDir;
use crate::jobs::Backoff;
use crate::platform::drafts;
use crate::platform::transfer::pages;
use crate::repository::replica::{self, Contents};
use crate::repository::{Folder, Git, Unjudged, put_in_order};
use crate::store::shared::{Head, Shared};
use crate::store::{self, Db, OtterwikiDrafts, Outage, Preferences, Store, Wiki, copies};

const BACKOFF: Backoff = Backoff::doubling_to(Duration::from_secs(30));
/// After this many failures in a bucket that works, the fault is taken to be the wiki's own.
const MAX_FAILURES_WITH_BUCKET_UP: u32 = 3;

/// Writes the database and the keys into `to`. Returns each wiki's head at that same moment.
pub fn snapshot(store: &Store, shared: &Shared, to: &DataDir) -> Result<HashMap<WikiId, Head>> {
    let draft = DataDir::new(to.path().join("draft"));
    // SQLite's commit comes last, since PostgreSQL ends a transaction that is left idle.
    let heads = draft.open_store()?.write_blocking(|copy| {
        store.read_blocking(|db| {
            db.copy_to(copy)?;
            all_heads(db)
        })
    })?;
    copies::snapshot(&draft.database(), &to.database())?;
    fs::remove_dir_all(draft.path())?;
    for (name, key) in shared.all_keys()? {
        let stays_in_the_folder =
            Path::new(&name).components().all(|part| matches!(part, Component::Normal(_)));
        ensure!(stays_in_the_folder, "a key has the name {name:?}");
        to.key_ring().write(&name, &key, false)?;
    }
    Ok(heads)
}

fn all_heads(db: &Db<'_>) -> store::Result<HashMap<WikiId, Head>> {
    let mut heads = HashMap::new();
    let mut last_seen = WikiId(0);
    loop {
        let batch = db.heads_after(last_seen)?;
        let Some((last, _)) = batch.last() else { return Ok(heads) };
        last_seen = *last;
        heads.extend(batch);
    }
}

/// Runs `job`, and tries it again for up to `patience` while PostgreSQL or the bucket is away.
/// Hours of work must not be lost to a moment's outage.
///
/// The outer error ends the command. The inner one is the wiki's own, as when one of its packs
/// keeps failing in a bucket that works.
pub fn retry_through_outages<T>(
    shared: &Shared,
    patience: Duration,
    mut job: impl FnMut() -> Result<T>,
) -> Result<Result<T>> {
    let mut first_failure = None;
    let mut pause = BACKOFF.first;
    let mut failures_with_bucket_up = 0;
    loop {
        let error = match job() {
            Ok(value) => return Ok(Ok(value)),
            Err(error) => error,
        };
        let outage = store::outage_behind(&error);
        match outage {
            Some(Outage::Database | Outage::Storage) => {}
            Some(Outage::DiskFull) => return Err(error),
            Some(Outage::DamagedFile) | None => return Ok(Err(error)),
        }
        if outage == Some(Outage::Storage) && shared.bucket()?.is_up() {
            failures_with_bucket_up += 1;
        }
        if failures_with_bucket_up == MAX_FAILURES_WITH_BUCKET_UP {
            return Ok(Err(error));
        }
        let waited = first_failure.get_or_insert_with(Instant::now).elapsed();
        if waited + pause > patience {
            return Err(error);
        }
        eprintln!("Trying again: {error:#}");
        std::thread::sleep(pause);
        pause = BACKOFF.pause_after(pause);
    }
}

/// Makes a wiki's folder in `to`, as one machine would have it.
pub fn build_folder(shared: &Shared, to: &DataDir, wiki: &Wiki, head: &Head) -> Result<Folder> {
    let git = Git::find()?;
    let folder = Folder::of(to, &wiki.slug, wiki.id);
    if head.commit.is_none() {
        folder.create(&git)?;
        return Ok(folder);
    }
    replica::make(&git, &folder, |guard| replica::reach(&git, shared, guard, head))?;
    Ok(folder)
}

pub fn require_empty(db: &Db<'_>) -> Result<()> {
    ensure!(
        !db.is_in_use()?,
        "the database at database.url already has users or wikis; name a new one"
    );
    Ok(())
}

/// Fills the bucket and the database from the unpacked backup in `from`. The packs are uploaded
/// first, and then one transaction makes it all the platform's.
///
/// Returns a sentence for each thing that did not come along. One wiki's fault must not cost the
/// others their restore.
pub fn restore(
    store: &Store,
    shared: &Shared,
    from: &DataDir,
    patience: Duration,
    progress: Progress<'_>,
) -> Result<Vec<String>> {
    let git = Git::find()?;
    let source = from.open_store()?;
    let wikis = all_wikis(from)?;
    let mut uploaded = Vec::new();
    let mut missing = Vec::new();
    for (position, wiki) in (1..).zip(&wikis) {
        progress(wiki, position, wikis.len());
        let contents = upload_wiki(&git, shared, from, &source, wiki, patience, &mut missing)?;
        if let Some(contents) = contents {
            uploaded.push((wiki.id, contents));
        }
    }
    // The wikis that still have a placeholder have no folder in the backup.
    source.write_blocking(|db| db.remove_all_draft_placeholders())?;
    let keys = seal_keys(shared, from)?;
    eprintln!("Filling the database");
    store.write_blocking(|db| -> Result<()> {
        require_empty(db)?;
        source.read_blocking(|source| db.copy_from(source))?;
        for key in &keys {
            db.put_key(&key.name, &key.sealed, true)?;
        }
        for (wiki, contents) in &uploaded {
            contents.record(db, *wiki)?;
        }
        Ok(())
    })?;
    Ok(missing)
}

/// Uploads one wiki of the backup, and adds to `missing` what does not come along. Returns `None`
/// if the wiki is to start empty. Drafts that an earlier release kept in its folder go to `source`,
/// which is the backup's database.
fn upload_wiki(
    git: &Git,
    shared: &Shared,
    from: &DataDir,
    source: &Store,
    wiki: &Wiki,
    patience: Duration,
    missing: &mut Vec<String>,
) -> Result<Option<Contents>> {
    let slug = &wiki.slug;
    let folder = match wiki.deleted_at {
        None => Folder::of(from, &wiki.slug, wiki.id),
        Some(_) => Folder::of_deleted(from, &wiki.slug, wiki.id),
    };
    if !folder.is_ours() {
        if should_have_a_folder(wiki) {
            missing.push(format!("The backup has no pages of {slug}, so it starts empty."));
        }
        return Ok(None);
    }
    let database = folder.path().join("wiki.db");
    if !folder.sandbox().run(|| anyhow::Ok(check_readable(&database).is_ok()))? {
        fs::remove_file(&database)?;
        missing.push(format!("The preferences and drafts of {slug} cannot be read."));
    }
    drafts::move_out_of_folder(source, wiki, &folder)?;
    let tidied = tidy(git, &folder);
    if Unjudged::is_there(&folder) {
        missing.push(format!("A write to {slug} that a crash cut short is left out."));
    }
    let outcome = match tidied {
        Ok(notes) => {
            missing.extend(notes.iter().map(|note| format!("{slug}: {note}")));
            let upload = || Contents::upload(git, shared, folder.path());
            retry_through_outages(shared, patience, upload)?
        }
        Err(error) => Err(error),
    };
    let contents = match outcome {
        Ok(contents) => Some(contents),
        Err(error) if !store::may_be_damage(&error) => return Err(error),
        Err(error) => {
            missing.push(format!("{slug} is damaged in the backup, so it starts empty: {error:#}"));
            None
        }
    };
    if folder.path().join("rescued").exists() {
        missing.push(format!("{slug} has files in rescued/, which only the backup keeps."));
    }
    Ok(contents)
}

/// Fails unless the preferences and the drafts in a `wiki.db` can be read.
fn check_readable(database: &Path) -> Result<()> {
    Preferences::new(database.into()).read()?;
    if let Some(drafts) = OtterwikiDrafts::open(database)? {
        drafts.read_all()?;
    }
    Ok(())
}

/// Makes a wiki's repository fit to be a replica's source. Returns a line for each file removed.
fn tidy(git: &Git, folder: &Folder) -> Result<Vec<String>> {
    folder.sandbox().run(|| put_in_order(git, folder))?;
    pages::remove_what_no_replica_can_hold(git, folder)
}

struct SealedKey {
    /// The key's path inside the folder of keys.
    name: String,
    sealed: Sealed,
}

/// Encrypts every key in `from` for the shared database.
fn seal_keys(shared: &Shared, from: &DataDir) -> Result<Vec<SealedKey>> {
    let ring = from.key_ring();
    let mut keys = Vec::new();
    // The empty name is the folder of keys itself.
    let mut to_visit = vec![String::new()];
    while let Some(name) = to_visit.pop() {
        let Ok(metadata) = from.keys().join(&name).symlink_metadata() else { continue };
        if metadata.is_dir() {
            for child in ring.names_in(&name)? {
                to_visit.push(Path::new(&name).join(child).display().to_string());
            }
        } else if metadata.is_file() {
            let sealed = shared.seal_key(&ring.require(&name)?)?;
            keys.push(SealedKey { name, sealed });
        }
    }
    Ok(keys)
}
