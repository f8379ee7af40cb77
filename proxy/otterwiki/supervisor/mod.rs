//! Runs the Otterwiki workers: wakes a wiki for its first request, and lets it sleep when idle.

mod conversation;
mod descriptors;
mod error;
mod install;
mod launcher;
mod notices;
mod order;
mod overrides;
mod plugins;
mod pool;
mod queue;
mod reads;
mod trial;
mod worker;

use std::collections::HashMap;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

pub use error::Error;
use http::Response;
use http::request::Parts;
pub use install::{Python, Readiness};
use launcher::Launchers;
pub use launcher::StaticFiles;
use order::Order;
use parking_lot::Mutex;
use pool::{Pool, Purpose};
use queue::{QueueKey, Ticket};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;
use tracing::Instrument;
pub use trial::try_otterwiki;

use crate::base::erased::spawn_blocking;
use crate::base::names::{RepositoryId, UserId, WikiId};
use crate::base::private_files::make_private_dir;
use crate::config::data_dir::DataDir;
use crate::config::{self, Config};
use crate::repository::{self, Git, Locks, WriteGuard};
use crate::web::spool::Spool;
use crate::wiki::Served;

/// How many times a request is sent to a worker, or tries to start one, before it fails.
pub const MAX_ATTEMPTS: usize = 3;
/// A write gets this many times a read's time: cutting one short is the worse failure.
const WRITE_TIMEOUT_FACTOR: u32 = 5;
const MAX_IDLE_CHECK_PERIOD: Duration = Duration::from_secs(10);

/// A request that is ready to be sent to a worker of `wiki`.
pub struct Job {
    pub wiki: Served,
    pub head: Parts,
    pub body: Spool,
}

/// The place of a read that has waited behind the other reads of its sender, and of its address.
pub struct ReadSlot {
    pool: Arc<Pool>,
    arrived: Instant,
    _sender_ticket: Ticket,
    _address_ticket: Ticket,
}

/// The place of a write among those that may wait for a wiki. The write is sent through it.
pub struct WriteSlot {
    inner: Arc<Inner>,
    pool: Arc<Pool>,
    _permit: OwnedSemaphorePermit,
}

type Outcome = Result<Response<Spool>, Error>;

#[derive(Clone)]
pub struct Supervisor(Arc<Inner>);

struct Inner {
    settings: config::Workers,
    data_dir: DataDir,
    git: Git,
    locks: Arc<Locks>,
    launchers: Launchers,
    /// A pool that is removed from this map stops its workers when its last request is done.
    pools: Mutex<HashMap<RepositoryId, Arc<Pool>>>,
    awake_slots: Arc<Semaphore>,
    jobs: TaskTracker,
}

impl Supervisor {
    pub async fn start(
        config: &Config,
        python: Python,
        git: Git,
        locks: Arc<Locks>,
    ) -> anyhow::Result<Self> {
        let inner = Arc::new(Inner {
            settings: config.workers,
            data_dir: config.data_dir.clone(),
            launchers: Launchers::start(config, python, &git).await?,
            git,
            locks,
            pools: Mutex::default(),
            awake_slots: Arc::new(Semaphore::new(config.workers.max_awake)),
            jobs: TaskTracker::new(),
        });
        let period = (config.workers.idle / 2).min(MAX_IDLE_CHECK_PERIOD);
        tokio::spawn(keep_stopping_idle_workers(Arc::downgrade(&inner), period));
        Ok(Self(inner))
    }

    /// Waits behind the other reads of the same sender, and then of the same address.
    pub async fn wait_for_read_slot(
        &self,
        wiki: &Served,
        user: Option<UserId>,
        address: IpAddr,
    ) -> Result<ReadSlot, Error> {
        let pool = self.0.pool_of(wiki);
        let arrived = Instant::now();
        let wait = async move {
            let _sender_ticket = pool.reads.join(QueueKey::of_sender(user, address)).await?;
            let _address_ticket = pool.reads.join(QueueKey::of_address(address)).await?;
            Ok(ReadSlot { pool, arrived, _sender_ticket, _address_ticket })
        };
        timeout(self.0.settings.timeout, wait).await.map_err(|_| Error::Busy)?
    }

    /// The read runs in a task of its own. So a client that hangs up costs the wiki no worker, and
    /// keeps its slot until the worker is free.
    pub async fn read(&self, slot: ReadSlot, job: Job) -> Outcome {
        let (mut sender, receiver) = oneshot::channel();
        let inner = self.0.clone();
        let task = async move {
            let outcome = inner.read(&slot, &job, &mut sender).await;
            drop(slot);
            let _ = sender.send(outcome);
        };
        self.0.jobs.spawn(task.in_current_span());
        receiver.await.map_err(anyhow::Error::from)?
    }

    /// Wakes the wiki, and takes its write lock.
    pub async fn lock(&self, wiki: &Served) -> Result<(WriteSlot, WriteGuard), Error> {
        let inner = self.0.clone();
        let pool = inner.pool_of(wiki);
        let _permit = pool.writes.clone().try_acquire_owned().map_err(|_| Error::Busy)?;
        inner.ensure_awake(&pool).await?;
        let locked = timeout(inner.write_timeout(), inner.locks.write(&pool.folder)).await;
        let guard = locked.map_err(|_| Error::Busy)??;
        Ok((WriteSlot { inner, pool, _permit }, guard))
    }

    /// Runs `job` to its end, even if the caller gives up or the gateway is told to stop.
    pub async fn detach<T: Send + 'static>(
        &self,
        job: impl Future<Output = T> + Send + 'static,
    ) -> anyhow::Result<T> {
        Ok(self.0.jobs.spawn(job.in_current_span()).await?)
    }

    pub fn static_files(&self) -> StaticFiles {
        self.0.launchers.greeting.static_files.clone()
    }

    /// Returns whether a plugin has the hook `repository_changed`.
    pub fn has_listening_plugins(&self) -> bool {
        self.0.launchers.greeting.has_listeners
    }

    pub fn is_awake(&self, wiki: WikiId) -> bool {
        self.0.pools.lock().get(&wiki.into()).is_some_and(|pool| pool.has_workers())
    }

    pub fn count_awake(&self) -> usize {
        self.0.pools.lock().values().filter(|pool| pool.has_workers()).count()
    }

    /// Fails if there is no launcher and none starts, so that no worker could be started.
    pub async fn check(&self) -> anyhow::Result<()> {
        self.0.launchers.ensure_running().await
    }

    /// Lets the jobs finish, then stops every process.
    pub async fn shut_down(&self) {
        self.0.jobs.close();
        self.0.jobs.wait().await;
        self.0.launchers.stop().await;
    }
}

impl WriteSlot {
    /// Sends a write to a worker. When this returns, the worker has answered or can no longer touch
    /// the repository.
    pub async fn send(&self, job: &Job) -> Outcome {
        let Self { inner, pool, .. } = self;
        for _ in 0..MAX_ATTEMPTS {
            let mut worker = pool.check_out(&inner.launchers, Purpose::Write).await?;
            // A worker that has just been killed would otherwise seem to have died of this write.
            if !worker.answers_ping(inner.settings.timeout).await {
                continue;
            }
            let outcome = worker.exchange(job, inner.write_timeout()).await;
            match &outcome {
                Ok(response) if !response.status().is_server_error() => pool.check_in(worker),
                _ => worker.kill().await,
            }
            return outcome;
        }
        Err(Error::Died)
    }
}

/// Returns once the supervisor has been dropped.
async fn keep_stopping_idle_workers(supervisor: Weak<Inner>, period: Duration) {
    loop {
        match supervisor.upgrade() {
            Some(supervisor) => supervisor.stop_idle_workers(),
            None => return,
        }
        sleep(period).await;
    }
}

impl Inner {
    fn write_timeout(&self) -> Duration {
        self.settings.timeout * WRITE_TIMEOUT_FACTOR
    }

    fn pool_of(&self, wiki: &Served) -> Arc<Pool> {
        let new_pool = || {
            let folder = wiki.folder().clone();
            let order = Order::new(wiki.wiki(), &folder, self.data_dir.index(wiki.id()));
            Arc::new(Pool::new(order, folder, self.settings.per_wiki))
        };
        let mut pools = self.pools.lock();
        let pool = pools.entry(wiki.id()).or_insert_with(new_pool);
        // The slug differs if the wiki was deleted, and then restored under another name.
        if pool.slug != wiki.wiki().slug || pool.has_lost_its_folder() {
            *pool = new_pool();
        }
        pool.note_use();
        pool.clone()
    }

    async fn ensure_awake(&self, pool: &Pool) -> Result<(), Error> {
        let wake = pool.awake.get_or_try_init(|| self.wake(pool));
        timeout(self.settings.timeout, wake).await.map_err(|_| Error::Busy)??;
        Ok(())
    }

    /// Tidies up after any crash, and takes one of the places for awake wikis.
    async fn wake(&self, pool: &Pool) -> Result<OwnedSemaphorePermit, Error> {
        let guard = self.locks.write(&pool.folder).await.map_err(|error| {
            tracing::error!(error = format!("{error:#}"), "the wiki's folder is not usable");
            Error::Down { retry_in: Duration::from_secs(30) }
        })?;
        // A worker can be let into a folder only if it is there when the worker starts.
        let _ = make_private_dir(&self.data_dir.index(pool.folder.id()));
        self.locks.maintenance.after_waking(&pool.folder);
        // What can still be read is still served.
        if let Err(error) = self.recover(guard).await {
            tracing::error!(
                error = format!("{error:#}"),
                "the wiki's repository could not be tidied"
            );
        }
        self.take_awake_slot().await
    }

    /// If too many wikis are awake, this puts others to sleep until a place is free.
    async fn take_awake_slot(&self) -> Result<OwnedSemaphorePermit, Error> {
        if let Ok(slot) = self.awake_slots.clone().try_acquire_owned() {
            return Ok(slot);
        }
        let mut slot = pin!(self.awake_slots.clone().acquire_owned());
        loop {
            self.retire_least_recently_used();
            // The retired wiki may be slow to finish, or there may have been none to retire yet.
            if let Ok(slot) = timeout(Duration::from_millis(500), &mut slot).await {
                return Ok(slot.map_err(anyhow::Error::from)?);
            }
        }
    }

    fn retire_least_recently_used(&self) {
        let mut pools = self.pools.lock();
        let awake = pools.iter().filter(|(_, pool)| pool.awake.initialized());
        if let Some((&id, _)) = awake.min_by_key(|(_, pool)| pool.last_used()) {
            pools.remove(&id);
        }
    }

    fn stop_idle_workers(&self) {
        let mut pools = self.pools.lock();
        for pool in pools.values() {
            pool.stop_workers_idle_for(self.settings.idle);
        }
        pools.retain(|_, pool| {
            let has_requests = Arc::strong_count(pool) > 1;
            has_requests || pool.last_used().elapsed() < self.settings.idle
        });
    }

    async fn recover(&self, guard: WriteGuard) -> anyhow::Result<()> {
        let git = self.git.clone();
        let span = tracing::Span::current();
        let recover = move || span.in_scope(|| repository::recover(&git, &guard));
        spawn_blocking(recover).await?
    }
}
