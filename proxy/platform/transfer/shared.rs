//! A backup has one machine's form, whatever it is of. This turns what several gateways share into
//! that form, and back.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::backup::{self, Progress};
use super::pages;
use crate::base::disk;
use crate::base::names::WikiId;
use crate::config::data_dir::DataDir;
use crate::repository::replica::{self, Contents};
use crate::repository::{Folder, Git, Unjudged, put_in_order};
use crate::store::shared::{Head, Shared};
use crate::store::{self, Db, Store, Wiki, copies};

/// Writes the database and the keys into `to`. Returns each wiki's head at that same moment.
pub fn snapshot(store: &Store, shared: &Shared, to: &DataDir) -> Result<HashMap<WikiId, Head>> {
    let draft = DataDir::new(to.path().join("draft"));
    let mut heads: Vec<(WikiId, Head)> = Vec::new();
    // SQLite's commit comes last, since PostgreSQL ends a transaction that is left idle.
    draft.open_store()?.write_blocking(|copy| {
        store.read_blocking(|db| -> store::Result<()> {
            db.copy_to(copy)?;
            while let next = db.heads_after(heads.last().map_or(WikiId(0), |(id, _)| *id))?
                && !next.is_empty()
            {
                heads.extend(next);
            }
            Ok(())
        })
    })?;
    copies::snapshot(&draft.database(), &to.database())?;
    std::fs::remove_dir_all(draft.path())?;
    for (name, key) in shared.all_keys()? {
        let is_inside = Path::new(&name)
            .components()
            .all(|part| matches!(part, std::path::Component::Normal(_)));
        ensure!(is_inside, "a key has the name {name:?}");
        to.key_ring().write(&name, &key, false)?;
    }
    Ok(heads.into_iter().collect())
}

/// Hours of work must not be lost to a moment's outage. The outer error ends the command. The inner
/// one is the wiki's own, as when one of its packs keeps failing in a bucket that works.
pub fn outlasting_outages<T>(
    shared: &Shared,
    patience: Duration,
    mut job: impl FnMut() -> Result<T>,
) -> Result<Result<T>> {
    let (mut first_failure, mut pause, mut failures_alone) = (None, Duration::from_secs(1), 0);
    loop {
        let error = match job() {
            Err(error) if store::Error::is_an_engines(&error) => error,
            Err(error) if disk::is_cause_of(&error) => return Err(error),
            outcome => return Ok(outcome),
        };
        let is_the_buckets = matches!(error.downcast_ref(), Some(store::Error::Storage(_)));
        failures_alone += u32::from(is_the_buckets && shared.bucket()?.is_up());
        if failures_alone == 3 {
            return Ok(Err(error));
        }
        if first_failure.get_or_insert_with(Instant::now).elapsed() + pause > patience {
            return Err(error);
        }
        eprintln!("Trying again: {error:#}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_secs(30));
    }
}

/// Makes a wiki's folder in `to`, as one machine would have it.
pub fn build(shared: &Shared, to: &DataDir, wiki: &Wiki, head: &Head) -> Result<Folder> {
    let (git, folder) = (Git::find()?, Folder::of(to, &wiki.slug, wiki.id));
    if head.commit.is_none() {
        return folder.create(&git).map(|()| folder);
    }
    replica::make(&git, &folder, |guard| replica::reach(&git, shared, guard, head))?;
    replica::write_drafts(shared, wiki.id, &folder.path().join("wiki.db")).map(|()| folder)
}

pub fn require_empty(db: &Db<'_>) -> Result<()> {
    ensure!(
        !db.is_in_use()?,
        "the database at database.url already has users or wikis; name a new one"
    );
    Ok(())
}

/// The packs are uploaded first, and then one transaction makes it all the platform's. Returns
/// what did not come along, which must not cost the other wikis theirs.
pub fn take_in(
    (store, shared): (&Store, &Shared),
    from: &DataDir,
    patience: Duration,
    progress: Progress<'_>,
) -> Result<Vec<String>> {
    let (git, source) = (Git::find()?, from.open_store()?);
    let (wikis, mut uploaded, mut missing) = (backup::all_wikis(from)?, Vec::new(), Vec::new());
    for (position, wiki) in (1..).zip(&wikis) {
        progress(wiki, position, wikis.len());
        let folder = match wiki.deleted_at {
            None => Folder::of(from, &wiki.slug, wiki.id),
            Some(_) => Folder::of_deleted(from, &wiki.slug, wiki.id),
        };
        if !folder.is_ours() {
            missing.extend(
                (wiki.upstream.is_none() && wiki.deleted_at.is_none()).then(|| {
                    format!("The backup has no pages of {}, so it starts empty.", wiki.slug)
                }),
            );
            continue;
        }
        let database = folder.path().join("wiki.db");
        if !folder.sandbox().run(|| anyhow::Ok(replica::is_readable(&database)))? {
            std::fs::remove_file(&database)?;
            missing.push(format!("The preferences and drafts of {} cannot be read.", wiki.slug));
        }
        let tidied = (folder.sandbox().run(|| put_in_order(&git, &folder)))
            .and_then(|()| pages::remove_what_git_alone_can_check_out(&git, &folder));
        if Unjudged::is_there(&folder) {
            missing.push(format!("A write to {} that a crash cut short is left out.", wiki.slug));
        }
        let outcome = match tidied {
            Ok(notes) => {
                missing.extend(notes.iter().map(|note| format!("{}: {note}", wiki.slug)));
                let upload = || Contents::upload(&git, shared, folder.path());
                outlasting_outages(shared, patience, upload)?
            }
            Err(error) => Err(error),
        };
        match outcome {
            Ok(contents) => uploaded.push((wiki.id, contents)),
            Err(error) if store::Error::is_an_engines(&error) || disk::is_cause_of(&error) => {
                return Err(error);
            }
            Err(error) => missing.push(format!(
                "{} is damaged in the backup, so it starts empty: {error:#}",
                wiki.slug
            )),
        }
        if folder.path().join("rescued").exists() {
            missing
                .push(format!("{} has files in rescued/, which only the backup keeps.", wiki.slug));
        }
    }
    let (ring, mut names, mut keys) = (from.key_ring(), vec![String::new()], Vec::new());
    while let Some(name) = names.pop() {
        match from.keys().join(&name).symlink_metadata() {
            Ok(found) if found.is_dir() => {
                let inside = |own| Path::new(&name).join(own).display().to_string();
                names.extend(ring.names_in(&name)?.into_iter().map(inside));
            }
            Ok(found) if found.is_file() => {
                keys.push((shared.seal_key(&ring.require(&name)?)?, name))
            }
            _ => {}
        }
    }
    eprintln!("Filling the database");
    store.write_blocking(|db| {
        require_empty(db)?;
        source.read_blocking(|source| db.copy_from(source))?;
        keys.iter().try_for_each(|(key, name)| db.put_key(name, key, true).map(drop))?;
        uploaded.iter().try_for_each(|(wiki, contents)| contents.record(db, *wiki))
    })?;
    Ok(missing)
}
