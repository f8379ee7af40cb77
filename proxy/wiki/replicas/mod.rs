//! Keeps this gateway's replicas up to date, among several gateways. On one machine there are none.

mod trimming;
mod upkeep;
mod writing;

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
pub use upkeep::{PackMerging, PackSweep};
pub use writing::Hold;

use super::{Pages, Result};
use crate::base::disk;
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::base::private_files::make_private_dir;
use crate::config::data_dir::DataDir;
use crate::repository::{Folder, WriteGuard, replica};
use crate::store::Wiki;
use crate::web::Refusal;

/// A new gateway is asked for all its wikis together, and each takes a thread and a git.
const FETCHED_AT_ONCE: usize = 8;

pub struct Replicas {
    all: Mutex<HashMap<WikiId, Arc<Replica>>>,
    first_fetches: Semaphore,
}

/// Its folder stays while this is held.
pub struct Replica {
    folder: Folder,
    id_file: PathBuf,
    database: PathBuf,
    state: Mutex<State>,
    /// Held by the reader who is bringing it up to date.
    updating: tokio::sync::Mutex<()>,
}

struct State {
    /// `None` if it is not known what the folder holds.
    known: Option<Known>,
    last_used: Instant,
    /// Its size on disk, and the version at which that was measured.
    measured: Option<(u64, Option<i64>)>,
}

#[derive(Clone, Copy)]
struct Known {
    version: i64,
    /// It has every write that was acknowledged before this.
    as_of: Instant,
    made: Made,
}

/// Tells a folder, or its database, that was lost or made again.
type Made = ((u64, i64), (u64, Option<SystemTime>));

impl Replica {
    fn made(&self) -> Option<Made> {
        let (id, database) =
            (self.id_file.symlink_metadata().ok()?, self.database.symlink_metadata().ok()?);
        Some(((id.ino(), id.ctime_nsec()), (database.ino(), database.created().ok())))
    }

    /// Two system calls, answered from memory, so they are made on the async thread.
    fn known(&self) -> Option<Known> {
        let known = self.state.lock().known;
        known.filter(|known| self.made() == Some(known.made))
    }

    fn is_at(&self, version: i64) -> bool {
        self.known().is_some_and(|known| known.version == version)
    }

    fn note(&self, version: i64, as_of: Instant) {
        self.state.lock().known = self.made().map(|made| Known { version, as_of, made });
    }
}

impl Replicas {
    pub fn new() -> Self {
        Self { all: Mutex::default(), first_fetches: Semaphore::new(FETCHED_AT_ONCE) }
    }

    fn get(&self, data_dir: &DataDir, wiki: WikiId) -> Arc<Replica> {
        let make = || {
            let folder = Folder::of_replica(data_dir, wiki);
            let state = State { known: None, last_used: Instant::now(), measured: None }.into();
            Arc::new(Replica {
                id_file: folder.path().join("id"),
                database: folder.path().join("wiki.db"),
                folder,
                state,
                updating: Default::default(),
            })
        };
        self.all.lock().entry(wiki).or_insert_with(make).clone()
    }
}

impl Pages {
    /// Brings the wiki here, with every write so far. `version` is that of its head, if the request
    /// has been told it. `None` on one machine, and for an upstream wiki.
    pub async fn fetch(&self, wiki: &Wiki, version: Option<i64>) -> Result<Option<Arc<Replica>>> {
        if self.store.shared().is_none() || wiki.upstream.is_some() {
            return Ok(None);
        }
        let (replica, asked_at) =
            (self.replicas.get(&self.config().data_dir, wiki.id), Instant::now());
        replica.state.lock().last_used = asked_at;
        let version = match version {
            Some(version) => version,
            None => Box::pin(self.version_of(wiki.id)).await?,
        };
        if !replica.is_at(version) {
            // In a task of its own, so that it goes on if the client does not wait.
            let (pages, replica) = (self.this.upgrade().ok_or(Refusal::INTERNAL)?, replica.clone());
            let update =
                tokio::spawn(
                    async move { pages.update_replica(&replica, version, asked_at).await },
                );
            let done = tokio::time::timeout(self.config().workers.timeout, update).await;
            done.map_err(|_| Refusal::BUSY.retry_after(Duration::from_secs(5)))?
                .map_err(anyhow::Error::from)??;
        }
        Ok(Some(replica))
    }

    async fn version_of(&self, wiki: WikiId) -> Result<i64> {
        let view = self.directory.view_for(Some(wiki)).await.map_err(anyhow::Error::from)?;
        Ok(view.version_of(wiki).ok_or(Refusal::UNKNOWN_HOST)?)
    }

    async fn update_replica(
        &self,
        replica: &Arc<Replica>,
        version: i64,
        asked_at: Instant,
    ) -> Result<()> {
        let _turn = replica.updating.lock().await;
        let will_do = || {
            replica.known().is_some_and(|known| known.version == version || known.as_of > asked_at)
        };
        let attempt = async || {
            if will_do() {
                return Ok(());
            }
            let (git, config, folder) = (self.git().clone(), self.config(), replica.folder.clone());
            let shared = self.store.shared().ok_or(Refusal::INTERNAL)?.clone();
            let ensure = move || {
                make_private_dir(&config.data_dir.run())?;
                replica::ensure(&git, &shared, &config.data_dir, &folder)?;
                make_private_dir(&config.data_dir.index(folder.id()))
            };
            let turn = match replica.id_file.exists() {
                true => None,
                false => self.replicas.first_fetches.acquire().await.ok(),
            };
            spawn_blocking(ensure).await.map_err(anyhow::Error::from)??;
            drop(turn);
            let guard = self.locks.write(&replica.folder).await?;
            // The write that it was behind may have been this gateway's own.
            if will_do() { Ok(()) } else { self.catch_replica_up(replica, guard).await.map(drop) }
        };
        let was_there = replica.id_file.exists();
        match attempt().await {
            Err(error) if disk::is_cause_of(&error) => {
                self.make_room_for(replica.folder.id()).await?;
                attempt().await
            }
            Err(_) if was_there && !replica.folder.is_ours() => attempt().await,
            outcome => outcome,
        }
    }

    async fn make_room_for(&self, wiki: WikiId) -> anyhow::Result<()> {
        let bytes = self.store.read(move |db| db.stored_bytes(wiki)).await?;
        // A pack keeps its room while it is open.
        for closing in self.slots.close_idle_for(Duration::ZERO) {
            closing.await?;
        }
        let (pages, config) = (self.this.upgrade().context("it is stopping")?, self.config());
        let trim = move || pages.replicas.trim(&config.data_dir, config.replica_bytes, bytes);
        Ok(spawn_blocking(trim).await?)
    }

    /// It finishes once it has begun.
    async fn catch_replica_up(
        &self,
        replica: &Arc<Replica>,
        guard: WriteGuard,
    ) -> Result<WriteGuard> {
        let (git, replica, span) = (self.git().clone(), replica.clone(), tracing::Span::current());
        let shared = self.store.shared().ok_or(Refusal::INTERNAL)?.clone();
        let job = move || {
            let (_span, as_of) = (span.enter(), Instant::now());
            let version = replica::catch_up(&git, &shared, &guard)?;
            replica.note(version, as_of);
            Ok(guard)
        };
        spawn_blocking(job).await.map_err(anyhow::Error::from)?
    }
}
