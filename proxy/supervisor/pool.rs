//! The workers of one wiki. Each serves one request at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell, OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use super::launcher::{Launchers, Order};
use super::worker::Worker;
use super::{ATTEMPTS, Error};
use crate::repository::Folder;
use crate::store::Wiki;

const QUEUE_LENGTH: usize = 512;
const KEPT_FOR_WRITES: usize = 128;
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// A request that has waited this long gets the wiki another worker.
const PATIENCE: Duration = Duration::from_millis(150);
const FIRST_BACK_OFF: Duration = Duration::from_millis(100);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(30);

pub struct Pool {
    pub slug: crate::names::Slug,
    pub folder: Folder,
    /// Holds this wiki's place among the awake ones.
    pub awake: OnceCell<OwnedSemaphorePermit>,
    order: Order,
    size: usize,
    /// Each worker holds one, from before it starts until it is dropped.
    seats: Arc<Semaphore>,
    queue: Semaphore,
    /// Held by the request that is next, so that requests are served in order.
    next_in_line: tokio::sync::Mutex<()>,
    worker_returned: Notify,
    state: Mutex<State>,
}

struct State {
    /// The most recently used is last, so that spare workers stay idle and are stopped.
    idle: Vec<(Worker, Instant)>,
    last_used: Instant,
    /// A moving mean of how long a read takes.
    usual_time: Duration,
    failed_starts: u32,
    next_start: Instant,
}

impl Pool {
    pub fn new(wiki: &Wiki, folder: Folder, size: usize) -> Self {
        let now = Instant::now();
        Self {
            order: Order::new(wiki, &folder),
            slug: wiki.slug.clone(),
            folder,
            awake: OnceCell::new(),
            size,
            seats: Arc::new(Semaphore::new(size)),
            queue: Semaphore::new(QUEUE_LENGTH),
            next_in_line: tokio::sync::Mutex::default(),
            worker_returned: Notify::new(),
            state: Mutex::new(State {
                idle: Vec::new(),
                last_used: now,
                usual_time: Duration::ZERO,
                failed_starts: 0,
                next_start: now,
            }),
        }
    }

    /// A read that would wait too long is turned away at once. A write waits while there is room.
    pub fn join_queue(&self, is_read: bool) -> Result<SemaphorePermit<'_>, Error> {
        let mut state = self.state.lock();
        state.last_used = Instant::now();
        let waiting = QUEUE_LENGTH - self.queue.available_permits();
        let wait = state.usual_time * (waiting / self.size) as u32;
        if is_read && (wait > LONGEST_WAIT || waiting >= QUEUE_LENGTH - KEPT_FOR_WRITES) {
            return Err(Error::Busy);
        }
        self.queue.try_acquire().map_err(|_| Error::Busy)
    }

    pub fn note_time(&self, taken: Duration) {
        let usual = &mut self.state.lock().usual_time;
        *usual = (*usual * 7 + taken) / 8;
    }

    pub fn has_workers(&self) -> bool {
        self.seats.available_permits() < self.size
    }

    pub fn last_used(&self) -> Instant {
        self.state.lock().last_used
    }

    /// A worker that is not checked in again is stopped.
    pub async fn check_out(&self, launchers: &Launchers) -> Result<Worker, Error> {
        let arrived = Instant::now();
        let mut place = Some(self.next_in_line.lock().await);
        let mut failures = 0;
        loop {
            if let Some(worker) = self.take_idle() {
                return Ok(worker);
            }
            let is_first = !self.has_workers();
            let back_off = self.state.lock().next_start.saturating_duration_since(Instant::now());
            if is_first && (failures == ATTEMPTS || back_off > PATIENCE * 2) {
                return Err(Error::Down { retry_in: back_off });
            }
            if back_off.is_zero()
                && (is_first || arrived.elapsed() >= PATIENCE)
                && let Ok(seat) = self.seats.clone().try_acquire_owned()
            {
                // Others wait for the first worker: two would race to make wiki.db's tables.
                place.take_if(|_| !is_first);
                match self.start(launchers, !is_first, seat).await {
                    Some(worker) => return Ok(worker),
                    None => failures = ATTEMPTS.min(failures + 1),
                }
            } else {
                let _ = tokio::time::timeout(PATIENCE, self.worker_returned.notified()).await;
            }
        }
    }

    pub fn check_in(&self, worker: Worker) {
        let mut state = self.state.lock();
        // The first worker is taken before any extra one, so it is the one that stays.
        let is_first_idle = state.idle.last().is_some_and(|(last, _)| !last.is_extra);
        let place = state.idle.len() - usize::from(is_first_idle);
        state.idle.insert(place, (worker, Instant::now()));
        self.worker_returned.notify_one();
    }

    pub fn stop_workers_idle_for(&self, limit: Duration) {
        self.state.lock().idle.retain(|(_, since)| since.elapsed() < limit);
    }

    fn take_idle(&self) -> Option<Worker> {
        let idle = &mut self.state.lock().idle;
        idle.retain(|(worker, _)| worker.is_running());
        idle.pop().map(|(worker, _)| worker)
    }

    async fn start(
        &self,
        launchers: &Launchers,
        is_extra: bool,
        seat: OwnedSemaphorePermit,
    ) -> Option<Worker> {
        let started = Worker::start(launchers, &self.order, is_extra, seat).await;
        let mut state = self.state.lock();
        if let Err(error) = &started {
            let back_off = FIRST_BACK_OFF * 2u32.pow(state.failed_starts.min(10));
            state.next_start = Instant::now() + back_off.min(LONGEST_BACK_OFF);
            state.failed_starts += 1;
            crate::metrics::METRICS.workers_failed.inc();
            tracing::error!(wiki = %self.order.slug, error = format!("{error:#}"), "a worker did not start");
        } else {
            state.failed_starts = 0;
        }
        started.ok()
    }
}
