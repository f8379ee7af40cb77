//! One try at one job: it waits in the repository's queue, and then runs in the sandbox.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::Snapshot;
use super::open_wiki::{INDEX_FILE, OpenWiki};
use super::slots::{Slot, Slots};
use crate::base::erased::{Erased, spawn_blocking};
use crate::base::private_files::make_private_dir;
use crate::config::Config;
use crate::repository::{self, Folder, Git, Locks};
use crate::search::index::Index;
use crate::search::indexer::IndexingError;
use crate::store::{Outage, Store};
use crate::web::Refusal;
use crate::wiki::heads::Heads;
use crate::wiki::live_config::LiveConfig;
use crate::wiki::outside_sandbox::OutsideSandbox;
use crate::wiki::replicas::Replica;
use crate::wiki::{Error, Result, Served};

/// Reads leave this many places in a repository's queue to writes.
const PLACES_KEPT_FOR_WRITES: usize = 128;
/// This leaves most of the blocking threads to the database.
const MAX_RUNNING_JOBS: usize = 32;
/// A request waits while this many commits and files are indexed, which is about half a second.
const MAX_INDEXED_FOR_A_REQUEST: usize = 3000;
const PAUSE_WHEN_BUSY: Duration = Duration::from_secs(2);

/// A job that can be tried several times. Its type is erased, for the reason in `base::erased`.
pub type SharedJob = Arc<Mutex<dyn FnMut(&Snapshot<'_>) -> Result<Erased> + Send>>;

/// Tidies the working tree after a write that was cut short. Only a writer has one, since it takes
/// the write lock.
pub type Repairer = Box<dyn Fn() -> anyhow::Result<()> + Send + Sync>;

/// What a job has to do with the repository's write lock.
#[derive(Clone, Copy, PartialEq)]
pub enum JobKind {
    Read,
    /// The job takes the lock once it has its place in the queue.
    Write,
    /// The job reads for a caller who holds the lock already.
    ReadUnderLock,
}

/// How long a job waits for the index to catch up.
#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    /// If the index is far behind, the job fails with `Error::FarBehind`.
    OfARequest,
    Unlimited,
}

pub struct JobRunner {
    pub(super) config: LiveConfig,
    store: Store,
    git: Git,
    pub(super) locks: Arc<Locks>,
    heads: Heads,
    pub(super) slots: Arc<Slots>,
    threads: Arc<Semaphore>,
}

/// A job's place in its repository's queue.
pub struct Place {
    served: Served,
    kind: JobKind,
    slot: Arc<Slot>,
    replica: Option<Arc<Replica>>,
    /// The job is refused as busy if it has not begun by then.
    deadline: Instant,
    _queued: OwnedSemaphorePermit,
}

impl Place {
    /// Waits for something that the job needs before it can begin.
    pub async fn wait_for<T>(&self, needed: impl Future<Output = Result<T>>) -> Result<T> {
        timeout_at(self.deadline, needed).await.map_err(|_| Error::busy(PAUSE_WHEN_BUSY))?
    }
}

impl JobRunner {
    pub fn new(
        config: LiveConfig,
        store: Store,
        git: Git,
        locks: Arc<Locks>,
        heads: Heads,
        slots: Arc<Slots>,
    ) -> Self {
        let threads = Arc::new(Semaphore::new(MAX_RUNNING_JOBS));
        Self { config, store, git, locks, heads, slots, threads }
    }

    /// Queues and runs a job that takes no lock.
    pub(super) async fn read(
        &self,
        served: &Served,
        kind: JobKind,
        patience: Patience,
        job: SharedJob,
    ) -> Result<Erased> {
        let place = self.join_queue(served, kind).await?;
        self.run(place, patience, None, job).await
    }

    /// Gives a job a place in the queue, with the repository here and looked at for damage.
    pub async fn join_queue(&self, served: &Served, kind: JobKind) -> Result<Place> {
        // Fetching and repairing both take the write lock, which such a caller holds.
        let may_take_the_lock = kind != JobKind::ReadUnderLock;
        let replica = if may_take_the_lock && !served.has_been_fetched() {
            Box::pin(self.heads.fetch(served.wiki(), None)).await?
        } else {
            None
        };
        let slot = self.slots.of(served.id());
        if kind == JobKind::Read && slot.queue.available_permits() <= PLACES_KEPT_FOR_WRITES {
            return Err(Error::busy(PAUSE_WHEN_BUSY));
        }
        let queued = slot.queue.clone().try_acquire_owned();
        let place = Place {
            _queued: queued.map_err(|_| Error::busy(PAUSE_WHEN_BUSY))?,
            served: served.clone(),
            kind,
            slot,
            replica,
            deadline: Instant::now() + self.config.get().workers.timeout,
        };
        if may_take_the_lock && !place.slot.is_checked.load(Ordering::Relaxed) {
            let check = async {
                self.repair_if_damaged(served.folder()).await;
                Ok(())
            };
            place.wait_for(check).await?;
            place.slot.is_checked.store(true, Ordering::Relaxed);
        }
        Ok(place)
    }

    /// Waits for the job's turn, and runs it. Once it has begun it finishes, even if the caller
    /// stops waiting. It is run a second time if the index or the working tree had to be mended.
    pub async fn run(
        &self,
        place: Place,
        patience: Patience,
        repairer: Option<Repairer>,
        job: SharedJob,
    ) -> Result<Erased> {
        let slot = &place.slot;
        let turn = async {
            let _next_read = match place.kind {
                JobKind::Read => Some(slot.next_read.lock().await),
                JobKind::Write | JobKind::ReadUnderLock => None,
            };
            let open_wiki = slot.open_wiki.clone().lock_owned().await;
            let thread = self.threads.clone().acquire_owned().await.map_err(anyhow::Error::from)?;
            Ok((open_wiki, thread))
        };
        let (mut open_wiki, thread) = place.wait_for(turn).await?;

        let config = self.config.get();
        let outside = OutsideSandbox::new(self.store.clone(), config.clone());
        let attempt =
            Attempt { served: place.served.clone(), config, outside, patience, repairer, job };
        // The caller may stop waiting, so the job's own thread holds these until the job is done.
        let held_until_done = (thread, slot.clone(), place.replica.clone());
        let span = tracing::Span::current();
        let work = move || {
            let _held = held_until_done;
            span.in_scope(|| attempt.run_in_sandbox(&mut open_wiki))
        };
        let outcome = spawn_blocking(work).await?;
        if matches!(outcome, Err(Error::Failed(_))) {
            slot.is_checked.store(false, Ordering::Relaxed);
        }
        outcome
    }

    /// Takes the write lock, and tidies up after a write that was cut short.
    pub async fn recover(&self, folder: &Folder) -> Result<()> {
        let git = self.git.clone();
        let guard = self.locks.write(folder).await?;
        Ok(spawn_blocking(move || repository::recover(&git, &guard)).await??)
    }

    /// Damage that cannot be repaired is only logged here. It fails the job that meets it.
    async fn repair_if_damaged(&self, folder: &Folder) {
        let inspected = folder.clone();
        let inspect = move || {
            inspected.sandbox().run(|| anyhow::Ok(repository::seems_damaged(&inspected.repo())))
        };
        let seems_damaged = matches!(spawn_blocking(inspect).await, Ok(Ok(true)));
        if seems_damaged && let Err(error) = self.recover(folder).await {
            let folder = folder.path().display();
            tracing::error!(%error, %folder, "a damaged wiki was not repaired");
        }
    }
}

/// A job, with all that it needs on its own thread.
struct Attempt {
    served: Served,
    config: Arc<Config>,
    outside: OutsideSandbox,
    patience: Patience,
    repairer: Option<Repairer>,
    job: SharedJob,
}

impl Attempt {
    fn run_in_sandbox(&self, open_wiki: &mut Option<OpenWiki>) -> Result<Erased> {
        let data_dir = &self.config.data_dir;
        let folder = self.served.folder();
        let indexes = data_dir.index(folder.id());
        make_private_dir(&indexes)?;
        let sandbox = folder.sandbox().writing(&indexes).writing(data_dir.incoming(folder.id()));
        let outcome = sandbox.run(|| self.run_with_repair(open_wiki, &indexes));

        // If the wiki was deleted or renamed meanwhile, what was read may be its successor's.
        if !folder.may_vanish() && !folder.is_ours() {
            *open_wiki = None;
            let wiki = self.served.wiki();
            if folder.is_an_excerpt() || data_dir.deleted_wiki(&wiki.slug, wiki.id).exists() {
                data_dir.remove_index(folder.id());
            } else {
                folder.require_in_place()?;
            }
            return Err(Refusal::UNKNOWN_HOST.into());
        }
        outcome
    }

    /// Runs the job, and runs it once more if the index or the working tree was at fault.
    fn run_with_repair(&self, open_wiki: &mut Option<OpenWiki>, indexes: &Path) -> Result<Erased> {
        if let Some(repair) = &self.repairer
            && repository::was_interrupted(&self.served.folder().repo())
        {
            repair()?;
        }
        let outcome = self.run_once(open_wiki, indexes);
        match (&outcome, &self.repairer) {
            (Err(Error::DirtyWorktree), Some(repair)) => repair()?,
            // On a full disk, the index that there is would be traded for none.
            (Err(Error::Store(error)), _) if error.outage() != Some(Outage::DiskFull) => {
                tracing::warn!(%error, "building the wiki's index again");
                *open_wiki = None;
                Index::remove(&indexes.join(INDEX_FILE));
            }
            _ => return outcome,
        }
        self.run_once(open_wiki, indexes)
    }

    fn run_once(&self, open_wiki: &mut Option<OpenWiki>, indexes: &Path) -> Result<Erased> {
        let folder = self.served.folder();
        if open_wiki.as_ref().is_some_and(|open_wiki| !open_wiki.is_still_at(folder)) {
            *open_wiki = None;
        }
        let open_wiki = match open_wiki {
            Some(open_wiki) => open_wiki,
            None => open_wiki.insert(OpenWiki::open(folder, &indexes.join(INDEX_FILE))?),
        };
        let patience = self.patience;
        open_wiki.catch_up(&|_, total| {
            if patience == Patience::OfARequest && total > MAX_INDEXED_FOR_A_REQUEST {
                return Err(IndexingError::FarBehind);
            }
            Ok(())
        })?;
        let wiki = self.served.wiki();
        let snapshot = Snapshot {
            open_wiki,
            outside: &self.outside,
            config: &self.config,
            policy: &wiki.policy,
            plan: self.config.plan_of(wiki),
            folder,
            indexes,
        };
        self.job.lock()(&snapshot)
    }
}
