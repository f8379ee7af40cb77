//! Runs the Otterwiki workers: wakes a wiki for its first request, and lets it sleep when idle.

mod install;
mod launcher;
mod notices;
mod overrides;
mod plugins;
mod pool;
mod queue;
mod trial;
mod worker;

use std::collections::HashMap;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Response;
use http::request::Parts;
pub use install::{Python, Readiness};
pub use launcher::StaticFiles;
use launcher::{Launchers, Order};
use parking_lot::Mutex;
use pool::{Pool, Purpose};
use queue::{Line, Ticket};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;
use tokio_util::task::TaskTracker;
use tracing::Instrument;
pub use trial::try_otterwiki;

use crate::base::erased::spawn_blocking;
use crate::base::names::{RepositoryId, UserId, WikiId};
use crate::config::data_dir::DataDir;
use crate::config::{self, Config};
use crate::repository::{self, Git, Locks, Transaction, WriteGuard};
use crate::web::Refusal;
use crate::web::spool::Spool;
use crate::wiki::Served;

/// A read that a write overtook is done again, unless it took longer than this.
const SLOW_READ: Duration = Duration::from_secs(1);
/// How long it then keeps writers out.
const LONGEST_HOLD: Duration = Duration::from_millis(250);
pub const ATTEMPTS: usize = 3;
/// A write gets this many times a read's time: cutting one short is the worse failure.
const WRITE_PATIENCE: u32 = 5;

pub struct Job {
    pub wiki: Served,
    pub head: Parts,
    pub body: Spool,
}

/// A read has waited behind the others of its sender, and of its address.
pub struct Turn {
    pool: Arc<Pool>,
    arrived: Instant,
    _tickets: [Ticket; 2],
}

/// A write's hold on its wiki's workers.
pub struct Writing {
    inner: Arc<Inner>,
    pool: Arc<Pool>,
    _waiting: OwnedSemaphorePermit,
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
    #[error(transparent)]
    Failed(#[from] anyhow::Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Busy => Self::BUSY.retry_after(Duration::from_secs(2)),
            Error::Down { retry_in } => Self::WIKI_DOWN.retry_after(retry_in),
            Error::TimedOut => Self::TIMED_OUT,
            Error::Died => Self::WIKI_UNREACHABLE,
            Error::Failed(error) => error.into(),
        }
    }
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
        let (weak, period) =
            (Arc::downgrade(&inner), (config.workers.idle / 2).min(Duration::from_secs(10)));
        tokio::spawn(async move {
            while weak.upgrade().map(|inner| inner.stop_idle_workers()).is_some() {
                tokio::time::sleep(period).await;
            }
        });
        Ok(Self(inner))
    }

    pub async fn turn(
        &self,
        wiki: &Served,
        user: Option<UserId>,
        from: IpAddr,
    ) -> Result<Turn, Error> {
        let (pool, arrived) = (self.0.pool_of(wiki), Instant::now());
        let [sender, address] = Line::of(user, from);
        let join = async { Ok([pool.reads.join(sender).await?, pool.reads.join(address).await?]) };
        let tickets: Result<_, Error> =
            timeout(self.0.settings.timeout, join).await.map_err(|_| Error::Busy)?;
        Ok(Turn { _tickets: tickets?, pool, arrived })
    }

    /// A client that hangs up costs the wiki no worker, and keeps its turn until the worker is free.
    pub async fn read(&self, turn: Turn, job: Job) -> Outcome {
        let (mut reply, outcome) = oneshot::channel();
        let inner = self.0.clone();
        let task = async move {
            let outcome = inner.read(&turn, &job, &mut reply).await;
            drop(turn);
            let _ = reply.send(outcome);
        };
        self.0.jobs.spawn(task.in_current_span());
        outcome.await.map_err(anyhow::Error::from)?
    }

    /// Wakes the wiki, and takes its write lock.
    pub async fn lock(&self, wiki: &Served) -> Result<(Writing, WriteGuard), Error> {
        let (inner, pool) = (self.0.clone(), self.0.pool_of(wiki));
        let _waiting = pool.writes.clone().try_acquire_owned().map_err(|_| Error::Busy)?;
        inner.ensure_awake(&pool).await?;
        let guard =
            timeout(inner.settings.timeout * WRITE_PATIENCE, inner.locks.write(&pool.folder));
        let guard = guard.await.map_err(|_| Error::Busy)??;
        Ok((Writing { inner, pool, _waiting }, guard))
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

    /// Whether a plugin has the hook `repository_changed`.
    pub fn has_listening_plugins(&self) -> bool {
        self.0.launchers.greeting.has_listeners
    }

    pub fn is_awake(&self, wiki: WikiId) -> bool {
        self.0.pools.lock().get(&wiki.into()).is_some_and(|pool| pool.has_workers())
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

impl Writing {
    /// On return, the worker has answered or can no longer touch the repository.
    pub async fn send(&self, job: &Job) -> Outcome {
        let (Inner { settings, launchers, .. }, pool) = (&*self.inner, &self.pool);
        for _ in 0..ATTEMPTS {
            let mut worker = pool.check_out(launchers, Purpose::Write).await?;
            // A worker that has just been killed would otherwise seem to have died of this write.
            if !worker.answers(settings.timeout).await {
                continue;
            }
            let outcome = worker.exchange(job, settings.timeout * WRITE_PATIENCE).await;
            match &outcome {
                Ok(response) if !response.status().is_server_error() => pool.check_in(worker),
                _ => worker.kill().await,
            }
            return outcome;
        }
        Err(Error::Died)
    }
}

impl Inner {
    async fn ensure_awake(&self, pool: &Pool) -> Result<(), Error> {
        let wake = pool.awake.get_or_try_init(|| self.wake(pool));
        timeout(self.settings.timeout, wake).await.map_err(|_| Error::Busy)?.map(drop)
    }

    /// Otterwiki rewrites files in place, so a read that a write overtook may have seen half a page,
    /// or one that was then refused.
    async fn read(&self, turn: &Turn, job: &Job, reply: &mut oneshot::Sender<Outcome>) -> Outcome {
        let (pool, limit, lock) = (&turn.pool, self.settings.timeout, self.locks.of(job.wiki.id()));
        self.ensure_awake(pool).await?;
        let (mut ticket, mut deaths, mut overtaken) = (None, 0, 0);
        while deaths < ATTEMPTS {
            let ready = async {
                if ticket.is_none() {
                    ticket = Some(pool.reads.join(Line::Wiki).await?);
                }
                drop(lock.read().await);
                let purpose = Purpose::Read { arrived: turn.arrived };
                let worker = pool.check_out(&self.launchers, purpose).await?;
                Ok::<_, Error>((worker, lock.read().await))
            };
            let (mut worker, guard) = tokio::select! {
                ready = timeout(limit, ready) => ready.map_err(|_| Error::Busy)??,
                () = reply.closed() => return Err(Error::Busy),
            };
            if Transaction::is_open(&pool.folder.repo()) {
                // A rollback has failed. Waking the wiki again retries it.
                self.pools.lock().remove(&job.wiki.id());
                return Err(Error::Down { retry_in: Duration::from_secs(2) });
            }
            let (writes, rollbacks, started) =
                (lock.writes_begun(), lock.rollbacks(), Instant::now());
            let outcome = {
                let (mut exchange, guard) = (pin!(worker.exchange(job, limit)), Some(guard));
                let early = match guard.filter(|_| overtaken > 0) {
                    Some(_guard) => timeout(LONGEST_HOLD, &mut exchange).await.ok(),
                    None => None,
                };
                match early {
                    Some(outcome) => outcome,
                    None => exchange.await,
                }
            };
            let response = match outcome {
                Err(Error::Died) => {
                    deaths += 1;
                    continue;
                }
                outcome => outcome?,
            };
            pool.check_in(worker);
            if lock.writes_begun() == writes {
                return Ok(response);
            }
            if overtaken > 0 || started.elapsed() > SLOW_READ {
                drop(timeout(limit, lock.read()).await.map_err(|_| Error::Busy)?);
                if lock.rollbacks() == rollbacks {
                    return Ok(response);
                }
            }
            overtaken += 1;
            if overtaken == ATTEMPTS {
                return Err(Error::Busy);
            }
        }
        Err(Error::Died)
    }

    fn pool_of(&self, wiki: &Served) -> Arc<Pool> {
        let make = || {
            let folder = wiki.folder().clone();
            let order = Order::new(wiki.wiki(), &folder, self.data_dir.index(wiki.id()));
            Arc::new(Pool::new(order, folder, self.settings.per_wiki))
        };
        let mut pools = self.pools.lock();
        let pool = pools.entry(wiki.id()).or_insert_with(make);
        // It was deleted, and restored under another name.
        if pool.slug != wiki.wiki().slug || pool.has_lost_its_folder() {
            *pool = make();
        }
        pool.note_use();
        pool.clone()
    }

    /// Tidies up after any crash, and takes one of the places for awake wikis.
    async fn wake(&self, pool: &Pool) -> Result<OwnedSemaphorePermit, Error> {
        let guard = self.locks.write(&pool.folder).await.map_err(|error| {
            tracing::error!(error = format!("{error:#}"), "the wiki's folder is not usable");
            Error::Down { retry_in: Duration::from_secs(30) }
        })?;
        // A worker can be let into a folder only if it is there when the worker starts.
        let _ =
            crate::base::private_files::make_private_dir(&self.data_dir.index(pool.folder.id()));
        self.locks.maintenance.after_waking(&pool.folder);
        // What can still be read is still served.
        if let Err(error) = self.recover(guard).await {
            tracing::error!(
                error = format!("{error:#}"),
                "the wiki's repository could not be tidied"
            );
        }
        if let Ok(slot) = self.awake_slots.clone().try_acquire_owned() {
            return Ok(slot);
        }
        let mut slot = pin!(self.awake_slots.clone().acquire_owned());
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

    async fn recover(&self, guard: WriteGuard) -> anyhow::Result<()> {
        let (git, span) = (self.git.clone(), tracing::Span::current());
        let recover = move || span.in_scope(|| repository::recover(&git, &guard));
        spawn_blocking(recover).await?
    }
}
