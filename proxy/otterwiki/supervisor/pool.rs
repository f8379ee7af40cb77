//! The workers of one wiki. Each serves one request at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell, OwnedSemaphorePermit, Semaphore};

use super::launcher::{Launchers, Order};
use super::queue::{Line, Queue};
use super::worker::{Role, Worker};
use super::{ATTEMPTS, Error};
use crate::jobs::Backoff;
use crate::repository::Folder;

const MOST_WRITES_WAITING: usize = 512;
/// A read that has waited this long gets the wiki another worker.
const PATIENCE: Duration = Duration::from_millis(150);
const START_BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(100), factor: 2, max: Duration::from_secs(30) };

pub struct Pool {
    pub slug: crate::base::names::Slug,
    pub folder: Folder,
    /// No other folder gets this number while a worker is in this one.
    inode: Option<u64>,
    /// Holds this wiki's place among the awake ones.
    pub awake: OnceCell<OwnedSemaphorePermit>,
    pub reads: Arc<Queue>,
    pub writes: Arc<Semaphore>,
    order: Order,
    /// Each worker holds one, from before it starts until it is dropped.
    first_seat: Arc<Semaphore>,
    extra_seats: Arc<Semaphore>,
    writers_seat: Arc<Semaphore>,
    /// Held by the read that is next, so that reads are served in order.
    next_in_line: tokio::sync::Mutex<()>,
    /// Whether a worker has started. Until then they start one by one, or they would race to make
    /// wiki.db's tables.
    has_started: tokio::sync::Mutex<bool>,
    worker_returned: Notify,
    state: Mutex<State>,
}

struct State {
    /// The most recently used is last, so that spare workers stay idle and are stopped.
    idle: Vec<(Worker, Instant)>,
    last_used: Instant,
    failed_starts: u32,
    next_start: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Read { arrived: Instant },
    Write,
}

fn inode_of(folder: &Folder) -> Option<u64> {
    folder
        .is_a_replica()
        .then(|| folder.path().metadata().ok().as_ref().map(std::os::unix::fs::MetadataExt::ino))?
}

impl Pool {
    pub fn new(order: Order, folder: Folder, per_wiki: usize) -> Self {
        let (now, reads) = (Instant::now(), Arc::new(Queue::new(per_wiki)));
        Self {
            slug: order.slug.clone(),
            order,
            inode: inode_of(&folder),
            folder,
            awake: OnceCell::new(),
            first_seat: Arc::new(Semaphore::new(1)),
            extra_seats: Arc::new(Semaphore::new(reads.width(Line::Wiki) - 1)),
            writers_seat: Arc::new(Semaphore::new(1)),
            reads,
            writes: Arc::new(Semaphore::new(MOST_WRITES_WAITING)),
            next_in_line: tokio::sync::Mutex::default(),
            has_started: tokio::sync::Mutex::default(),
            worker_returned: Notify::new(),
            state: Mutex::new(State {
                idle: Vec::new(),
                last_used: now,
                failed_starts: 0,
                next_start: now,
            }),
        }
    }

    /// A replica can be dropped and made again, and a worker can reach only the one that it began in.
    pub fn has_lost_its_folder(&self) -> bool {
        self.inode != inode_of(&self.folder)
    }

    pub fn has_workers(&self) -> bool {
        let free = self.first_seat.available_permits() + self.extra_seats.available_permits();
        free < self.reads.width(Line::Wiki)
    }

    pub fn last_used(&self) -> Instant {
        self.state.lock().last_used
    }

    pub fn note_use(&self) {
        self.state.lock().last_used = Instant::now();
    }

    /// A worker that is not checked in again is stopped. A write waits for no read: if the first
    /// worker is busy, it gets one of its own.
    pub async fn check_out(
        &self,
        launchers: &Launchers,
        purpose: Purpose,
    ) -> Result<Worker, Error> {
        let is_write = purpose == Purpose::Write;
        let mut place = if is_write { None } else { Some(self.next_in_line.lock().await) };
        let mut failures = 0;
        loop {
            let back_off = self.state.lock().next_start.saturating_duration_since(Instant::now());
            let idle = self.take_idle(is_write);
            let lacks_first = back_off.is_zero() && self.first_seat.available_permits() > 0;
            match idle {
                // Or the wiki would go on at a low priority for as long as it is busy.
                Some(extra) if lacks_first && !is_write => self.check_in(extra),
                Some(worker) => return Ok(worker),
                None => {}
            }
            let (role, seats) = match purpose {
                _ if lacks_first => (Some(Role::First), &self.first_seat),
                Purpose::Write => (Some(Role::Writer), &self.writers_seat),
                Purpose::Read { arrived } => {
                    ((arrived.elapsed() >= PATIENCE).then_some(Role::Extra), &self.extra_seats)
                }
            };
            let has_no_other = is_write || !self.has_workers();
            if has_no_other && (failures == ATTEMPTS || back_off > PATIENCE * 2) {
                return Err(Error::Down { retry_in: back_off });
            }
            if let Some(role) = role.filter(|_| back_off.is_zero())
                && let Ok(seat) = seats.clone().try_acquire_owned()
            {
                // Others wait for the only worker.
                place.take_if(|_| !has_no_other);
                match self.start(launchers, role, seat).await {
                    Some(worker) => return Ok(worker),
                    None => failures = ATTEMPTS.min(failures + 1),
                }
            } else {
                let _ = tokio::time::timeout(PATIENCE, self.worker_returned.notified()).await;
            }
        }
    }

    pub fn check_in(&self, worker: Worker) {
        self.state.lock().idle.push((worker, Instant::now()));
        self.worker_returned.notify_one();
    }

    pub fn stop_workers_idle_for(&self, limit: Duration) {
        self.state.lock().idle.retain(|(_, since)| since.elapsed() < limit);
    }

    /// The first worker is taken before any other, so it is the one that stays.
    fn take_idle(&self, is_write: bool) -> Option<Worker> {
        let idle = &mut self.state.lock().idle;
        idle.retain(|(worker, _)| worker.is_running());
        let find = |role| idle.iter().rposition(|(worker, _)| worker.role == role);
        let other = if is_write { Role::Writer } else { Role::Extra };
        find(Role::First).or_else(|| find(other)).map(|place| idle.remove(place).0)
    }

    async fn start(
        &self,
        launchers: &Launchers,
        role: Role,
        seat: OwnedSemaphorePermit,
    ) -> Option<Worker> {
        let alone = Some(self.has_started.lock().await).filter(|has_started| !**has_started);
        let started = Worker::start(launchers, &self.order, role, seat).await;
        if let Some(mut has_started) = alone {
            *has_started = started.is_ok();
        }
        let mut state = self.state.lock();
        if let Err(error) = &started {
            state.next_start = Instant::now() + START_BACKOFF.pause(state.failed_starts);
            state.failed_starts += 1;
            crate::base::metrics::METRICS.workers_failed.inc();
            tracing::error!(wiki = %self.order.slug, error = format!("{error:#}"), "a worker did not start");
        } else {
            state.failed_starts = 0;
        }
        started.ok()
    }
}
