//! The workers of one wiki. Each serves one request at a time.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell, OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::launcher::Launchers;
use super::order::Order;
use super::queue::{QueueKey, ReadQueues};
use super::worker::{Role, Worker};
use super::{Error, MAX_ATTEMPTS};
use crate::base::metrics::METRICS;
use crate::base::names::Slug;
use crate::jobs::Backoff;
use crate::repository::Folder;

const MAX_WAITING_WRITES: usize = 512;
/// A read that has waited this long gets the wiki another worker.
const EXTRA_WORKER_DELAY: Duration = Duration::from_millis(150);
const START_BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(100), factor: 2, max: Duration::from_secs(30) };
/// A request that needs a new worker waits out a back-off of up to this long, and else fails.
const MAX_AWAITED_BACK_OFF: Duration = Duration::from_millis(300);

pub struct Pool {
    pub slug: Slug,
    pub folder: Folder,
    /// The inode of the folder, if that may vanish. No other folder gets this number while a
    /// worker is in this one.
    folder_inode: Option<u64>,
    /// This wiki's place among the awake ones, once it has been woken.
    pub awake: OnceCell<OwnedSemaphorePermit>,
    pub reads: Arc<ReadQueues>,
    pub writes: Arc<Semaphore>,
    order: Order,
    // These limit the workers of each role. A worker holds a permit from before it starts until it
    // is dropped.
    first_permit: Arc<Semaphore>,
    extra_permits: Arc<Semaphore>,
    writer_permit: Arc<Semaphore>,
    /// The read that is next holds this lock, so that reads are served in order.
    next_read: tokio::sync::Mutex<()>,
    /// Whether a worker has started. Until then they start one by one, or they would race to make
    /// wiki.db's tables.
    has_started: tokio::sync::Mutex<bool>,
    worker_returned: Notify,
    state: Mutex<State>,
}

struct State {
    /// The most recently used worker is last, so that spare workers stay idle and are stopped.
    idle: Vec<IdleWorker>,
    last_used: Instant,
    /// The number of workers in a row that did not start.
    failed_starts: u32,
    back_off_until: Instant,
}

struct IdleWorker {
    worker: Worker,
    since: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Read { arrived: Instant },
    Write,
}

impl Pool {
    pub fn new(order: Order, folder: Folder, workers_per_wiki: usize) -> Self {
        let now = Instant::now();
        let reads = Arc::new(ReadQueues::new(workers_per_wiki));
        Self {
            slug: order.slug.clone(),
            order,
            folder_inode: inode_if_replaceable(&folder),
            folder,
            awake: OnceCell::new(),
            first_permit: Arc::new(Semaphore::new(1)),
            extra_permits: Arc::new(Semaphore::new(reads.concurrency(QueueKey::Wiki) - 1)),
            writer_permit: Arc::new(Semaphore::new(1)),
            reads,
            writes: Arc::new(Semaphore::new(MAX_WAITING_WRITES)),
            next_read: tokio::sync::Mutex::default(),
            has_started: tokio::sync::Mutex::default(),
            worker_returned: Notify::new(),
            state: Mutex::new(State {
                idle: Vec::new(),
                last_used: now,
                failed_starts: 0,
                back_off_until: now,
            }),
        }
    }

    /// A replica can be dropped and made again, and a worker can reach only the folder that it
    /// began in.
    pub fn has_lost_its_folder(&self) -> bool {
        self.folder_inode != inode_if_replaceable(&self.folder)
    }

    /// Returns whether a worker that can serve reads is running, or is starting.
    pub fn has_workers(&self) -> bool {
        let free = self.first_permit.available_permits() + self.extra_permits.available_permits();
        free < self.reads.concurrency(QueueKey::Wiki)
    }

    pub fn last_used(&self) -> Instant {
        self.state.lock().last_used
    }

    pub fn note_use(&self) {
        self.state.lock().last_used = Instant::now();
    }

    /// Returns an idle worker, or a new one. A worker that is not checked in again is stopped.
    ///
    /// A write waits for no read: if the first worker is busy, the write gets a worker of its own.
    pub async fn check_out(
        &self,
        launchers: &Launchers,
        purpose: Purpose,
    ) -> Result<Worker, Error> {
        let is_write = purpose == Purpose::Write;
        let mut next_read = if is_write { None } else { Some(self.next_read.lock().await) };
        let mut failures = 0;
        loop {
            let back_off = self.remaining_back_off();
            let idle = self.take_idle(is_write);
            let can_start_first = back_off.is_zero() && self.first_permit.available_permits() > 0;
            if let Some(worker) = idle {
                if is_write || !can_start_first {
                    return Ok(worker);
                }
                // The read starts a first worker in place of using this extra one. Otherwise the
                // wiki would go on at a low priority for as long as it is busy.
                self.check_in(worker);
            }
            let role = if can_start_first { Some(Role::First) } else { additional_role(purpose) };
            let needs_new_worker = is_write || !self.has_workers();
            if needs_new_worker && (failures == MAX_ATTEMPTS || back_off > MAX_AWAITED_BACK_OFF) {
                return Err(Error::Down { retry_in: back_off });
            }
            if let Some(role) = role
                && back_off.is_zero()
                && let Ok(permit) = self.permits_for(role).clone().try_acquire_owned()
            {
                // Later reads may use the other workers meanwhile. If there are none, they wait.
                if !needs_new_worker {
                    drop(next_read.take());
                }
                match self.start(launchers, role, permit).await {
                    Some(worker) => return Ok(worker),
                    None => failures = MAX_ATTEMPTS.min(failures + 1),
                }
            } else {
                let _ = timeout(EXTRA_WORKER_DELAY, self.worker_returned.notified()).await;
            }
        }
    }

    pub fn check_in(&self, worker: Worker) {
        self.state.lock().idle.push(IdleWorker { worker, since: Instant::now() });
        self.worker_returned.notify_one();
    }

    pub fn stop_workers_idle_for(&self, limit: Duration) {
        self.state.lock().idle.retain(|idle| idle.since.elapsed() < limit);
    }

    fn remaining_back_off(&self) -> Duration {
        self.state.lock().back_off_until.saturating_duration_since(Instant::now())
    }

    fn permits_for(&self, role: Role) -> &Arc<Semaphore> {
        match role {
            Role::First => &self.first_permit,
            Role::Extra => &self.extra_permits,
            Role::Writer => &self.writer_permit,
        }
    }

    /// The first worker is taken before any other, so it is the one that stays.
    fn take_idle(&self, is_write: bool) -> Option<Worker> {
        let workers = &mut self.state.lock().idle;
        workers.retain(|idle| idle.worker.is_running());
        let find = |role| workers.iter().rposition(|idle| idle.worker.role == role);
        let second_choice = if is_write { Role::Writer } else { Role::Extra };
        let position = find(Role::First).or_else(|| find(second_choice))?;
        Some(workers.remove(position).worker)
    }

    /// If the worker does not start, this logs why, lengthens the back-off and returns `None`.
    async fn start(
        &self,
        launchers: &Launchers,
        role: Role,
        permit: OwnedSemaphorePermit,
    ) -> Option<Worker> {
        let started = self.start_without_racing(launchers, role, permit).await;
        let mut state = self.state.lock();
        match started {
            Ok(worker) => {
                state.failed_starts = 0;
                Some(worker)
            }
            Err(error) => {
                state.back_off_until = Instant::now() + START_BACKOFF.pause(state.failed_starts);
                state.failed_starts += 1;
                METRICS.workers_failed.inc();
                let error = format!("{error:#}");
                tracing::error!(wiki = %self.order.slug, error, "a worker did not start");
                None
            }
        }
    }

    async fn start_without_racing(
        &self,
        launchers: &Launchers,
        role: Role,
        permit: OwnedSemaphorePermit,
    ) -> anyhow::Result<Worker> {
        let mut has_started = self.has_started.lock().await;
        if *has_started {
            drop(has_started);
            return Worker::start(launchers, &self.order, role, permit).await;
        }
        let started = Worker::start(launchers, &self.order, role, permit).await;
        *has_started = started.is_ok();
        started
    }
}

/// Returns the role of the worker that a request may start beside the first, if it may start one.
fn additional_role(purpose: Purpose) -> Option<Role> {
    match purpose {
        Purpose::Write => Some(Role::Writer),
        Purpose::Read { arrived } if arrived.elapsed() >= EXTRA_WORKER_DELAY => Some(Role::Extra),
        Purpose::Read { .. } => None,
    }
}

fn inode_if_replaceable(folder: &Folder) -> Option<u64> {
    if !folder.may_vanish() {
        return None;
    }
    Some(folder.path().metadata().ok()?.ino())
}
