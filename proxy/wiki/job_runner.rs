//! Opens a wiki for its first request, runs one job in it at a time, and closes it when idle.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::index::Index;
use super::open_wiki::Book;
use super::operations::Pen;
use super::semantic_search::Endpoint;
use super::{Desk, Error, Reader, Result};
use crate::access::Flags;
use crate::access::plans::Content;
use crate::base::disk;
use crate::base::names::WikiId;
use crate::base::private_files::make_private_dir;
use crate::config::Config;
use crate::guard::permit::Permit;
use crate::repository::{self, Folder, Git, Locks, Transaction, WriteGuard};
use crate::store::Wiki;
use crate::web::Refusal;

const IDLE: Duration = Duration::from_secs(60);
/// Each holds three files open, and some megabytes of cache.
const MAX_OPEN: usize = 256;
const MAX_WAITING: usize = 384;
const KEPT_FOR_WRITES: usize = 128;
/// Leaves most of the blocking threads to the database.
const MAX_RUNNING: usize = 32;

pub struct Pages {
    config: RwLock<Arc<Config>>,
    git: Git,
    pub(super) locks: Arc<Locks>,
    pub(super) endpoint: Endpoint,
    open: Mutex<HashMap<WikiId, (Instant, Arc<Place>)>>,
    threads: Arc<Semaphore>,
}

struct Place {
    book: Arc<tokio::sync::Mutex<Option<Book>>>,
    queue: Semaphore,
    /// Held by the read that is next, so that a write has at most one ahead of it.
    next_read: tokio::sync::Mutex<()>,
    /// Whether the repository has been looked at for damage since a job last failed.
    is_checked: AtomicBool,
}

/// What a job has to do with the wiki's write lock.
#[derive(Clone, Copy)]
pub(super) enum Access<'a> {
    Read,
    Write(&'a Permit),
    /// It reads, for a caller who holds the lock.
    ForWriter,
}

impl Pages {
    pub fn start(config: Arc<Config>, git: Git, locks: Arc<Locks>) -> Arc<Self> {
        let endpoint = Endpoint::default();
        let threads = Arc::new(Semaphore::new(MAX_RUNNING));
        let config = RwLock::new(config);
        let pages =
            Arc::new(Self { config, git, locks, endpoint, open: Mutex::default(), threads });
        let weak = Arc::downgrade(&pages);
        tokio::spawn(async move {
            while weak.upgrade().map(|pages| pages.close_idle_for(IDLE)).is_some() {
                tokio::time::sleep(IDLE / 6).await;
            }
        });
        pages
    }

    pub fn reconfigure(&self, config: Arc<Config>) {
        *self.config.write() = config;
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    pub fn git(&self) -> &Git {
        &self.git
    }

    pub fn folder(&self, permit: &Permit) -> Folder {
        Folder::of(&self.config().data_dir, &permit.wiki().slug, permit.wiki().id)
    }

    /// A job that needs more than READ holds the write lock, and finishes once it has begun. It
    /// is run again if the index or the working tree had to be mended.
    pub async fn run<T: Send + 'static>(
        &self,
        permit: &Permit,
        needs: Flags,
        reader: Reader,
        job: impl FnMut(&Desk<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        permit.require(needs)?;
        let access = if needs == Flags::READ { Access::Read } else { Access::Write(permit) };
        self.run_in(permit.wiki().clone(), access, reader, job).await
    }

    pub(super) async fn run_for_writer<T: Send + 'static>(
        &self,
        permit: &Permit,
        job: impl FnMut(&Desk<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run_in(permit.wiki().clone(), Access::ForWriter, Reader::Script, job).await
    }

    pub(super) fn pen(&self, permit: &Permit, guard: WriteGuard) -> Pen {
        Pen { git: self.git.clone(), guard, permit: permit.clone(), config: self.config() }
    }

    /// Waits for the writers ahead, and keeps later ones out until `job` is done. The branch is then
    /// at the last commit that was accepted, for a program that reads it itself.
    pub async fn between_writes<T>(
        &self,
        permit: &Permit,
        job: impl Future<Output = T>,
    ) -> Result<T> {
        let folder = self.folder(permit);
        let lock = self.locks.of(folder.id());
        let quiet = async {
            loop {
                let guard = lock.read().await;
                if !Transaction::is_open(&folder.repo()) {
                    return Ok(guard);
                }
                drop(guard);
                self.recover(&folder).await?;
            }
        };
        let guard: Result<_> =
            timeout(self.config().workers.timeout, quiet).await.map_err(|_| busy())?;
        let _guard = guard?;
        Ok(job.await)
    }

    async fn recover(&self, folder: &Folder) -> Result<()> {
        let (git, guard) = (self.git.clone(), self.locks.write(folder).await?);
        let recover = tokio::task::spawn_blocking(move || repository::recover(&git, &guard));
        Ok(recover.await.map_err(anyhow::Error::from)??)
    }

    /// What a wiki holds. It tells nothing of the pages, so it takes no permit.
    pub async fn measure(&self, wiki: Arc<Wiki>) -> Result<Content> {
        self.run_in(wiki, Access::Read, Reader::Script, |desk| desk.content(true)).await
    }

    pub(super) async fn run_in<T: Send + 'static>(
        &self,
        wiki: Arc<Wiki>,
        access: Access<'_>,
        reader: Reader,
        mut job: impl FnMut(&Desk<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let place = self.place_of(wiki.id);
        let folder = Folder::of(&self.config().data_dir, &wiki.slug, wiki.id);
        let is_read = matches!(access, Access::Read);
        // Reads leave some of the queue to writes.
        if is_read && place.queue.available_permits() <= KEPT_FOR_WRITES {
            return Err(busy().into());
        }
        let _waiting = place.queue.try_acquire().map_err(|_| busy())?;
        let turn = async {
            if !matches!(access, Access::ForWriter) && !place.is_checked.load(Ordering::Relaxed) {
                self.repair_if_damaged(&folder).await;
                place.is_checked.store(true, Ordering::Relaxed);
            }
            let pen = match access {
                Access::Write(permit) => Some(self.pen(permit, self.locks.write(&folder).await?)),
                Access::Read | Access::ForWriter => None,
            };
            let _next = if is_read { Some(place.next_read.lock().await) } else { None };
            let book = place.book.clone().lock_owned().await;
            anyhow::Ok((pen, book, self.threads.clone().acquire_owned().await?))
        };
        let (pen, mut book, thread) =
            timeout(self.config().workers.timeout, turn).await.map_err(|_| busy())??;
        let (config, span) = (self.config(), tracing::Span::current());
        let held = place.clone();

        let work = move || {
            let _held = (thread, held, span.enter());
            let (data_dir, book) = (&config.data_dir, &mut *book);
            let indexes = data_dir.index(wiki.id);
            make_private_dir(&indexes)?;
            let sandbox = folder.sandbox().writing(&indexes).writing(data_dir.incoming(wiki.id));
            let outcome = sandbox.run(|| {
                mending(book, &folder, &indexes.join("pages.db"), pen.as_ref(), |book| {
                    let (limits, plan) = (&config.limits, config.plan_of(&wiki));
                    job(&Desk {
                        book,
                        pen: pen.as_ref(),
                        reader,
                        limits,
                        plan,
                        folder: &folder,
                        indexes: &indexes,
                    })
                })
            });
            // The wiki was deleted meanwhile, and what was read may be its successor's.
            if !folder.is_ours() {
                *book = None;
                data_dir.remove_index(wiki.id);
                return Err(Refusal::UNKNOWN_HOST.into());
            }
            outcome
        };
        let outcome = tokio::task::spawn_blocking(work).await.map_err(anyhow::Error::from)?;
        if matches!(outcome, Err(Error::Failed(_))) {
            place.is_checked.store(false, Ordering::Relaxed);
        }
        outcome
    }

    /// What cannot be repaired fails the job that needs it.
    async fn repair_if_damaged(&self, folder: &Folder) {
        let looked_at = folder.clone();
        let look = move || {
            looked_at.sandbox().run(|| anyhow::Ok(repository::seems_damaged(&looked_at.repo())))
        };
        if matches!(tokio::task::spawn_blocking(look).await, Ok(Ok(true)))
            && let Err(error) = self.recover(folder).await
        {
            tracing::error!(%error, folder = %folder.path().display(), "a damaged wiki was not repaired");
        }
    }

    fn place_of(&self, wiki: WikiId) -> Arc<Place> {
        let make = || {
            let (queue, next_read) = (Semaphore::new(MAX_WAITING), Default::default());
            let place = Place { book: Arc::default(), queue, next_read, is_checked: false.into() };
            (Instant::now(), Arc::new(place))
        };
        let mut open = self.open.lock();
        let (used, place) = open.entry(wiki).or_insert_with(make);
        *used = Instant::now();
        let place = place.clone();
        if open.len() > MAX_OPEN {
            let mut idle: Vec<Duration> = open.values().map(|(used, _)| used.elapsed()).collect();
            idle.sort();
            drop(open);
            self.close_idle_for(idle[MAX_OPEN * 3 / 4]);
        }
        place
    }

    /// A place stays listed until its book is closed, since an index opens only once at a time.
    fn close_idle_for(&self, time: Duration) {
        self.open.lock().retain(|_, (used, place)| {
            let is_idle = used.elapsed() >= time && Arc::strong_count(place) == 1;
            match place.book.clone().try_lock_owned().ok().filter(|_| is_idle) {
                None => true,
                Some(book) if book.is_none() => false,
                Some(mut book) => {
                    tokio::task::spawn_blocking(move || *book = None);
                    true
                }
            }
        });
    }
}

fn busy() -> Refusal {
    Refusal::BUSY.retry_after(Duration::from_secs(2))
}

/// Runs `job` in the book, up to date; and once more if the index or the working tree was at fault.
fn mending<T>(
    book: &mut Option<Book>,
    folder: &Folder,
    index: &Path,
    pen: Option<&Pen>,
    mut job: impl FnMut(&Book) -> Result<T>,
) -> Result<T> {
    let tidy = |pen: &Pen| repository::recover(&pen.git, &pen.guard);
    if let Some(pen) = pen.filter(|_| repository::was_interrupted(&folder.repo())) {
        tidy(pen)?;
    }
    let mut attempt = |book: &mut Option<Book>| {
        book.take_if(|book| book.index.was_removed());
        let book = match book {
            Some(book) => book,
            None => book.insert(Book::open(folder, index)?),
        };
        book.catch_up()?;
        job(book)
    };
    match (attempt(book), pen) {
        (Err(Error::Untidy), Some(pen)) => {
            tidy(pen)?;
            attempt(book)
        }
        // On a full disk, the index that there is would be traded for none.
        (Err(Error::Store(error)), _) if !disk::is_cause_of(&error) => {
            tracing::warn!(%error, "building the wiki's index again");
            *book = None;
            Index::remove(index);
            attempt(book)
        }
        (outcome, _) => outcome,
    }
}
