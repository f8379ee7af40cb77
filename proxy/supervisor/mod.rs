//! Runs the Otterwiki workers: wakes a wiki for its first request, and lets it sleep when idle.

mod install;
mod launcher;
mod overrides;
mod pool;
mod worker;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use http::Response;
use http::request::Parts;
pub use install::{Python, Readiness};
use launcher::Launchers;
pub use launcher::StaticFiles;
use parking_lot::Mutex;
use pool::Pool;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use crate::config::{self, Config};
use crate::data_dir::DataDir;
use crate::names::WikiId;
use crate::repository::{self, Author, Folder, Git, Locks, WriteGuard};
use crate::spool::Spool;
use crate::store::Wiki;
use crate::web::Refusal;

const SLOW_READ: Duration = Duration::from_secs(1);
const ATTEMPTS: usize = 3;
/// A write gets this many times a read's time: cutting one short is the worse failure.
const WRITE_PATIENCE: u32 = 5;

pub struct Job {
    pub wiki: Arc<Wiki>,
    pub effect: Effect,
    /// Whose text it is, should it have to be recovered.
    pub author: Author,
    pub head: Parts,
    pub body: Spool,
    pub vet: Option<Vet>,
}

/// Judges a write under the lock, by the worker's own estimate of what it would store.
pub type Vet = Box<dyn Fn(Spool) -> BoxFuture<'static, Result<(), Refusal>> + Send + Sync>;

#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    Read,
    Write,
    /// A write that may be sent again if its worker dies.
    RepeatableWrite,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("too many requests are waiting")]
    Busy,
    #[error("the wiki's workers do not start")]
    Down { retry_in: Duration },
    #[error("the worker took too long")]
    TimedOut,
    #[error("the worker died")]
    Died,
    #[error("{0}")]
    Refused(Refusal),
    #[error(transparent)]
    Failed(#[from] anyhow::Error),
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
    /// A pool that is taken out of here stops its workers when its last request is done.
    pools: Mutex<HashMap<WikiId, Arc<Pool>>>,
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
        let (weak, period) =
            (Arc::downgrade(&inner), (config.workers.idle / 2).min(Duration::from_secs(10)));
        tokio::spawn(async move {
            while weak.upgrade().map(|inner| inner.stop_idle_workers()).is_some() {
                tokio::time::sleep(period).await;
            }
        });
        Ok(Self(inner))
    }

    /// The job runs in a task of its own, so a write finishes even if its client hangs up.
    pub async fn run(&self, job: Job) -> Outcome {
        let (mut reply, outcome) = oneshot::channel();
        let inner = self.0.clone();
        let task = async move {
            let outcome = inner.run(&job, &mut reply).await;
            let _ = reply.send(outcome);
        };
        self.0.jobs.spawn(task.in_current_span());
        outcome.await.map_err(anyhow::Error::from)?
    }

    pub fn static_files(&self) -> StaticFiles {
        self.0.launchers.static_files.clone()
    }

    pub fn is_awake(&self, wiki: WikiId) -> bool {
        self.0.pools.lock().get(&wiki).is_some_and(|pool| pool.has_workers())
    }

    pub fn count_awake(&self) -> usize {
        self.0.pools.lock().values().filter(|pool| pool.has_workers()).count()
    }

    /// Fails if no worker could be started.
    pub async fn check(&self) -> anyhow::Result<()> {
        self.0.launchers.revive().await
    }

    /// Lets the jobs finish, then stops every process.
    pub async fn shut_down(&self) {
        self.0.jobs.close();
        self.0.jobs.wait().await;
        self.0.launchers.stop().await;
    }
}

impl Inner {
    async fn run(&self, job: &Job, reply: &mut oneshot::Sender<Outcome>) -> Outcome {
        let pool = self.pool_of(&job.wiki);
        let _place = pool.join_queue(job.effect == Effect::Read)?;
        let wake = pool.awake.get_or_try_init(|| self.wake(&pool));
        timeout(self.settings.timeout, wake).await.map_err(|_| Error::Busy)??;
        if job.effect == Effect::Read {
            self.read(&pool, job, reply).await
        } else {
            self.write(&pool, job).await
        }
    }

    /// Otterwiki rewrites files in place, so a read that a write overtook may have seen half a page.
    /// It is done again with writers kept out, unless it is so slow that they would stall.
    async fn read(&self, pool: &Pool, job: &Job, reply: &mut oneshot::Sender<Outcome>) -> Outcome {
        let (limit, lock) = (self.settings.timeout, self.locks.of(job.wiki.id));
        let (mut deaths, mut keep_writers_out) = (0, false);
        while deaths < ATTEMPTS {
            let turn = async {
                let guard = lock.read().await;
                let writes = lock.writes_begun();
                let guard = keep_writers_out.then_some(guard);
                pool.check_out(&self.launchers).await.map(|worker| (guard, writes, worker))
            };
            let (_guard, writes, mut worker) = tokio::select! {
                turn = timeout(limit, turn) => turn.map_err(|_| Error::Busy)??,
                () = reply.closed() => return Err(Error::Busy),
            };
            let started = Instant::now();
            match worker.exchange(job, limit).await {
                Ok(response) => {
                    pool.check_in(worker);
                    pool.note_time(started.elapsed());
                    if lock.writes_begun() == writes || started.elapsed() > SLOW_READ {
                        return Ok(response);
                    }
                    keep_writers_out = true;
                }
                Err(Error::Died) => deaths += 1,
                Err(other) => return Err(other),
            }
        }
        Err(Error::Died)
    }

    async fn write(&self, pool: &Pool, job: &Job) -> Outcome {
        let limit = self.settings.timeout * WRITE_PATIENCE;
        let mut guard =
            timeout(limit, self.locks.write(&pool.folder)).await.map_err(|_| Error::Busy)??;
        if repository::was_interrupted(&pool.folder.repo()) {
            guard = self.recover(guard, Author::gateway()).await?;
        }
        for _ in 0..ATTEMPTS {
            let mut worker = pool.check_out(&self.launchers).await?;
            // A worker that has just been killed would otherwise seem to have died of this write.
            if !worker.answers(self.settings.timeout).await {
                continue;
            }
            if let Some(vet) = &job.vet {
                let estimate = match worker.estimate(job, limit).await {
                    Err(Error::Died) => continue,
                    estimate => estimate?,
                };
                // What it could not estimate, it would not have done.
                if estimate.status() != http::StatusCode::OK {
                    pool.check_in(worker);
                    return Ok(estimate);
                }
                if let Err(refusal) = vet(estimate.into_body()).await {
                    pool.check_in(worker);
                    return Err(Error::Refused(refusal));
                }
            }
            let outcome = worker.exchange(job, limit).await;
            match outcome {
                Ok(_) => pool.check_in(worker),
                Err(_) => worker.kill().await,
            }
            if !outcome.as_ref().is_ok_and(|response| response.status().as_u16() < 400) {
                guard = self.recover(guard, job.author.clone()).await?;
            }
            if !(matches!(outcome, Err(Error::Died)) && job.effect == Effect::RepeatableWrite) {
                return outcome;
            }
        }
        Err(Error::Died)
    }

    fn pool_of(&self, wiki: &Wiki) -> Arc<Pool> {
        let make = || {
            let folder = Folder::of(&self.data_dir, &wiki.slug, wiki.id);
            Arc::new(Pool::new(wiki, folder, self.settings.per_wiki))
        };
        let mut pools = self.pools.lock();
        let pool = pools.entry(wiki.id).or_insert_with(make);
        // It was deleted, and restored under another name.
        if pool.slug != wiki.slug {
            *pool = make();
        }
        pool.clone()
    }

    /// Tidies up after any crash, and takes one of the places for awake wikis.
    async fn wake(&self, pool: &Pool) -> Result<OwnedSemaphorePermit, Error> {
        let guard = self.locks.write(&pool.folder).await.map_err(|error| {
            tracing::error!(error = format!("{error:#}"), "the wiki's folder is not usable");
            Error::Down { retry_in: Duration::from_secs(30) }
        })?;
        self.locks.upkeep.after_waking(&pool.folder);
        // What can still be read is still served.
        if let Err(error) = self.recover(guard, Author::gateway()).await {
            tracing::error!(
                error = format!("{error:#}"),
                "the wiki's repository could not be tidied"
            );
        }
        if let Ok(slot) = self.awake_slots.clone().try_acquire_owned() {
            return Ok(slot);
        }
        let mut slot = std::pin::pin!(self.awake_slots.clone().acquire_owned());
        loop {
            self.retire_least_recently_used();
            // The one retired may be slow to finish, or there may have been none to retire yet.
            if let Ok(slot) = timeout(Duration::from_millis(500), &mut slot).await {
                return Ok(slot.map_err(anyhow::Error::from)?);
            }
        }
    }

    fn retire_least_recently_used(&self) {
        let mut pools = self.pools.lock();
        let awake = pools.iter().filter(|(_, pool)| pool.awake.initialized());
        if let Some(id) = awake.min_by_key(|(_, pool)| pool.last_used()).map(|(id, _)| *id) {
            pools.remove(&id);
        }
    }

    fn stop_idle_workers(&self) {
        self.pools.lock().retain(|_, pool| {
            pool.stop_workers_idle_for(self.settings.idle);
            Arc::strong_count(pool) > 1 || pool.last_used().elapsed() < self.settings.idle
        });
    }

    async fn recover(&self, guard: WriteGuard, author: Author) -> anyhow::Result<WriteGuard> {
        let (git, span) = (self.git.clone(), tracing::Span::current());
        let recover =
            move || span.in_scope(|| repository::recover(&git, &guard, &author)).map(|()| guard);
        tokio::task::spawn_blocking(recover).await?
    }
}
