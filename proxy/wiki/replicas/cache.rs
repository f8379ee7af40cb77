//! Fetches replicas, and keeps them up to date.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::trimming::ReplicaList;
use super::{Replica, WriteLease};
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::base::private_files::make_private_dir;
use crate::repository::{Git, Locks, WriteGuard, replica};
use crate::store::shared::Shared;
use crate::store::{Directory, Outage};
use crate::web::Refusal;
use crate::wiki::live_config::LiveConfig;
use crate::wiki::reading::Slots;
use crate::wiki::{Error, Result};

/// A new gateway is asked for all its wikis together, and each takes a thread and a git process.
const MAX_FIRST_FETCHES: usize = 8;

pub struct Replicas {
    pub shared: Arc<Shared>,
    config: LiveConfig,
    directory: Arc<Directory>,
    git: Git,
    locks: Arc<Locks>,
    /// The open wikis, which are closed when the disk is full.
    slots: Arc<Slots>,
    list: ReplicaList,
    first_fetches: Semaphore,
}

impl Replicas {
    pub fn new(
        shared: Arc<Shared>,
        config: LiveConfig,
        directory: Arc<Directory>,
        git: Git,
        locks: Arc<Locks>,
        slots: Arc<Slots>,
    ) -> Self {
        let first_fetches = Semaphore::new(MAX_FIRST_FETCHES);
        let list = ReplicaList::default();
        Self { shared, config, directory, git, locks, slots, list, first_fetches }
    }

    /// Returns the wiki's replica, at `version` or with every write so far.
    pub async fn fetch(
        self: &Arc<Self>,
        wiki: WikiId,
        version: Option<i64>,
    ) -> Result<Arc<Replica>> {
        let config = self.config.get();
        let replica = self.list.get(&config.data_dir, wiki);
        let asked_at = Instant::now();
        replica.note_use(asked_at);
        let version = match version {
            Some(version) => version,
            None => Box::pin(self.version_of(wiki)).await?,
        };
        if !replica.is_at(version) {
            // The update has a task of its own, so that it goes on if the client does not wait.
            let replicas = self.clone();
            let replica = replica.clone();
            let update = async move { replicas.update(&replica, version, asked_at).await };
            let waited = timeout(config.workers.timeout, tokio::spawn(update)).await;
            waited.map_err(|_| Error::busy(Duration::from_secs(5)))???;
        }
        Ok(replica)
    }

    /// Waits for the writers on other gateways, and catches up with them. `guard` is handed back.
    pub async fn begin_write(&self, mut guard: WriteGuard) -> Result<(WriteGuard, WriteLease)> {
        let wiki = guard.folder().wiki_id();
        let replica = self.list.get(&self.config.get().data_dir, wiki);
        let turn = self.shared.turn(wiki.0).await.map_err(anyhow::Error::from)?;
        if !replica.is_at(self.version_of(wiki).await?) {
            guard = self.catch_up(&replica, guard).await?;
        }
        Ok((guard, WriteLease::new(self.shared.clone(), replica, turn)))
    }

    /// Drops replicas until the rest fit their budget, and leave room for a wiki whose packs have
    /// `coming_bytes`. It blocks.
    pub fn trim(&self, coming_bytes: u64) {
        let config = self.config.get();
        self.list.trim(&config.data_dir, config.replica_bytes, coming_bytes);
    }

    async fn version_of(&self, wiki: WikiId) -> Result<i64> {
        let view = self.directory.view_for(Some(wiki)).await.map_err(anyhow::Error::from)?;
        Ok(view.version_of(wiki).ok_or(Refusal::UNKNOWN_HOST)?)
    }

    /// Tries once more if the disk was full, or if the replica's folder was lost meanwhile.
    async fn update(
        self: &Arc<Self>,
        replica: &Arc<Replica>,
        version: i64,
        asked_at: Instant,
    ) -> Result<()> {
        let _updating = replica.updating.lock().await;
        let was_on_disk = replica.is_on_disk();
        match self.try_to_update(replica, version, asked_at).await {
            Err(error) if error.outage() == Some(Outage::DiskFull) => {
                self.make_room_for(replica.folder.wiki_id()).await?;
                self.try_to_update(replica, version, asked_at).await
            }
            Err(_) if was_on_disk && !replica.folder.is_ours() => {
                self.try_to_update(replica, version, asked_at).await
            }
            outcome => outcome,
        }
    }

    async fn try_to_update(
        &self,
        replica: &Arc<Replica>,
        version: i64,
        asked_at: Instant,
    ) -> Result<()> {
        let is_new_enough = || {
            let contents = replica.contents();
            contents
                .is_some_and(|contents| contents.version == version || contents.as_of > asked_at)
        };
        if is_new_enough() {
            return Ok(());
        }
        self.put_on_disk(replica).await?;
        let guard = self.locks.write(&replica.folder).await?;
        // The write that the replica was behind may have been this gateway's own, and have ended.
        if !is_new_enough() {
            self.catch_up(replica, guard).await?;
        }
        Ok(())
    }

    async fn put_on_disk(&self, replica: &Replica) -> Result<()> {
        let git = self.git.clone();
        let shared = self.shared.clone();
        let config = self.config.get();
        let folder = replica.folder.clone();
        let create = move || {
            make_private_dir(&config.data_dir.run())?;
            replica::ensure(&git, &shared, &config.data_dir, &folder)?;
            make_private_dir(&config.data_dir.index(folder.id()))
        };
        let _first_fetch =
            if replica.is_on_disk() { None } else { self.first_fetches.acquire().await.ok() };
        Ok(spawn_blocking(create).await??)
    }

    async fn make_room_for(self: &Arc<Self>, wiki: WikiId) -> anyhow::Result<()> {
        let bytes = self.shared.ask(move |db| db.stored_bytes(wiki)).await?;
        // A pack that has been deleted keeps its room for as long as it is open.
        for closing in self.slots.close_idle_for(Duration::ZERO) {
            closing.await?;
        }
        let replicas = self.clone();
        Ok(spawn_blocking(move || replicas.trim(bytes)).await?)
    }

    /// Brings a replica to the wiki's head. The work finishes once it has begun, even if the caller
    /// stops waiting, so it takes `guard` along and hands it back.
    async fn catch_up(&self, replica: &Arc<Replica>, guard: WriteGuard) -> Result<WriteGuard> {
        let git = self.git.clone();
        let shared = self.shared.clone();
        let replica = replica.clone();
        let span = tracing::Span::current();
        let catch_up = move || {
            let _entered = span.enter();
            let as_of = Instant::now();
            let version = replica::catch_up(&git, &shared, &guard)?;
            replica.note_contents(version, as_of);
            Ok(guard)
        };
        spawn_blocking(catch_up).await?
    }
}
