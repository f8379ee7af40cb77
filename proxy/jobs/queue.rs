//! The queue as the rest of the gateway sees it. No caller waits for the database: each method
//! returns at once, and its write is made in the background.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::sync::{Notify, OnceCell};
use tokio::time::{sleep, timeout};

use crate::base::names::WikiId;
use crate::store::{self, Db, JobKind, JobTable, Store};

/// How soon a job is noticed that a command, a trigger or another gateway has asked for.
pub(super) const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// However many writes the wikis get, the queue is told of them no more often than this.
const WRITE_BATCH_INTERVAL: Duration = Duration::from_millis(50);

pub struct JobQueue {
    pub(super) table: JobTable,
    /// Wakes the runner of each kind, in the order of `JobKind::ALL`.
    wakeups: [Notify; JobKind::ALL.len()],
    resumed: OnceCell<()>,
}

/// The wikis that have been written to, and whose jobs do not know of it yet.
#[derive(Clone, Default)]
struct WrittenWikis {
    known: HashSet<WikiId>,
    /// Whether writes came too fast to be heard, so that any wiki may have had one.
    has_missed_some: bool,
}

impl JobQueue {
    pub fn start(store: &Store) -> store::Result<Arc<Self>> {
        let queue = Arc::new(Self {
            table: JobTable::open(store)?,
            wakeups: Default::default(),
            resumed: OnceCell::new(),
        });
        tokio::spawn(queue.clone().watch_the_table());
        Ok(queue)
    }

    /// Starts a job that a transaction has just asked for, without waiting for the next poll.
    pub fn wake(&self, kind: JobKind) {
        self.wakeups[kind as usize].notify_one();
    }

    /// Runs every job of this kind now, as when the config has changed.
    pub fn ask_for_all(self: &Arc<Self>, kind: JobKind) {
        self.write_in_background(kind, move |db| db.ask_for_jobs(kind));
    }

    /// Has a job that rests run within one quiet period.
    pub fn hasten(self: &Arc<Self>, kind: JobKind, wiki: WikiId) {
        self.write_in_background(kind, move |db| db.hasten_job(kind, wiki));
    }

    /// Has each wiki's jobs follow the writes that `writes` tells of, for as long as it is open.
    pub async fn follow_writes(self: Arc<Self>, mut writes: Receiver<WikiId>) {
        loop {
            let mut written = WrittenWikis::default();
            match writes.recv().await {
                Ok(wiki) => written.add(wiki),
                Err(RecvError::Lagged(_)) => written.has_missed_some = true,
                Err(RecvError::Closed) => return,
            }
            written.add_waiting(&mut writes);
            while self.tell_jobs_of(written.clone()).await.is_err() {
                sleep(POLL_INTERVAL).await;
            }
            sleep(WRITE_BATCH_INTERVAL).await;
        }
    }

    /// Asks for the jobs that are to run at a start, unless that has been done. The runners call
    /// this, so that a gateway whose disk is full still starts.
    pub(super) async fn resume(&self) -> Result<()> {
        self.resumed.get_or_try_init(|| self.table.write(|db| db.resume_jobs())).await?;
        Ok(())
    }

    /// Returns when a job of this kind may have become due, or else after `max_wait`.
    pub(super) async fn wait_for_work(&self, kind: JobKind, max_wait: Duration) {
        let _ = timeout(max_wait, self.wakeups[kind as usize].notified()).await;
    }

    async fn watch_the_table(self: Arc<Self>) {
        loop {
            sleep(POLL_INTERVAL).await;
            if self.table.may_have_changed() {
                self.wake_all();
            }
        }
    }

    fn wake_all(&self) {
        for wakeup in &self.wakeups {
            wakeup.notify_one();
        }
    }

    async fn tell_jobs_of(&self, written: WrittenWikis) -> Result<()> {
        // The table is read first, so that a wiki with no jobs costs no write.
        let wikis = self.table.read(move |db| written.those_with_jobs(db)).await?;
        if wikis.is_empty() {
            return Ok(());
        }
        for wiki in wikis {
            self.table.write(move |db| db.follow_a_write(wiki)).await?;
        }
        self.wake_all();
        Ok(())
    }

    fn write_in_background(
        self: &Arc<Self>,
        kind: JobKind,
        write: impl FnOnce(&Db<'_>) -> store::Result<()> + Send + 'static,
    ) {
        let queue = self.clone();
        tokio::spawn(async move {
            match queue.table.write(write).await {
                Ok(()) => queue.wake(kind),
                Err(error) => {
                    tracing::warn!(kind = kind.as_str(), %error, "a job was not asked for");
                }
            }
        });
    }
}

impl WrittenWikis {
    fn add(&mut self, wiki: WikiId) {
        self.known.insert(wiki);
    }

    fn add_waiting(&mut self, writes: &mut Receiver<WikiId>) {
        loop {
            match writes.try_recv() {
                Ok(wiki) => self.add(wiki),
                Err(TryRecvError::Lagged(_)) => self.has_missed_some = true,
                Err(TryRecvError::Empty | TryRecvError::Closed) => return,
            }
        }
    }

    fn those_with_jobs(self, db: &Db<'_>) -> store::Result<Vec<WikiId>> {
        if self.has_missed_some {
            return db.wikis_with_jobs();
        }
        let mut with_jobs = Vec::new();
        for wiki in self.known {
            if db.has_jobs(wiki)? {
                with_jobs.push(wiki);
            }
        }
        Ok(with_jobs)
    }
}
