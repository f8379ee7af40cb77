//! Opens a wiki for its first request, and runs one job in it at a time.

use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Semaphore, broadcast};
use tokio::time::timeout;

use super::excerpts::{Excerpt, Excerpts, Origin};
use super::index_builds::{self, INDEX_FILE};
use super::journal::Journal;
use super::open_wiki::OpenWiki;
use super::outside::Outside;
use super::preferences::PreferenceCache;
use super::replicas::{Hold, Replicas};
use super::slots::Slots;
use super::{Error, Result};
use crate::access::Flags;
use crate::access::plans::Content;
use crate::base::disk;
use crate::base::erased::{Erased, restore_in, spawn_blocking};
use crate::base::private_files::make_private_dir;
use crate::config::Config;
use crate::guard::permit::Permit;
use crate::guard::served::Served;
use crate::operations::semantic::Endpoint;
use crate::operations::{Consumer, JobContext, OwnWrite, WriteContext};
use crate::repository::{self, Folder, Git, Locks, Transaction, WriteGuard};
use crate::search::index::Index;
use crate::search::indexer::Progress;
use crate::store::{Directory, Store, Wiki};
use crate::web::Refusal;

const IDLE: Duration = Duration::from_secs(60);
const KEPT_FOR_WRITES: usize = 128;
/// Leaves most of the blocking threads to the database.
const MAX_RUNNING: usize = 32;

pub struct Pages {
    pub journal: Arc<Journal>,
    pub own_writes: broadcast::Sender<OwnWrite>,
    pub this: Weak<Self>,
    pub preferences: Arc<PreferenceCache>,
    pub excerpts: Excerpts,
    pub replicas: Replicas,
    pub loans: super::drafts::Loans,
    pub store: Store,
    pub directory: Arc<Directory>,
    /// Held while sketches are being made.
    pub sketching: Arc<tokio::sync::Mutex<()>>,
    config: RwLock<Arc<Config>>,
    git: Git,
    pub locks: Arc<Locks>,
    pub endpoint: Endpoint,
    pub slots: Slots,
    threads: Arc<Semaphore>,
}

type ErasedJob = Box<dyn FnMut(&JobContext<'_>) -> Result<Erased> + Send>;

/// What a job has to do with the wiki's write lock.
#[derive(Clone, Copy)]
pub enum Access<'a> {
    Read,
    Write(&'a Permit),
    /// It reads, for a caller who holds the lock.
    ForWriter,
}

impl Pages {
    pub fn start(
        config: Arc<Config>,
        store: Store,
        directory: Arc<Directory>,
        git: Git,
        locks: Arc<Locks>,
    ) -> Arc<Self> {
        let endpoint = Endpoint::default();
        let threads = Arc::new(Semaphore::new(MAX_RUNNING));
        let config = RwLock::new(config);
        let pages = Arc::new_cyclic(|this| Self {
            journal: Arc::default(),
            own_writes: broadcast::Sender::new(1024),
            this: this.clone(),
            preferences: Arc::default(),
            excerpts: Excerpts::default(),
            replicas: Replicas::new(),
            loans: Default::default(),
            directory,
            store,
            sketching: Arc::default(),
            config,
            git,
            locks,
            endpoint,
            slots: Slots::default(),
            threads,
        });
        let weak = Arc::downgrade(&pages);
        tokio::spawn(async move {
            while let Some(pages) = weak.upgrade() {
                pages.slots.close_idle_for(IDLE);
                let trim = move || {
                    let config = pages.config();
                    if config.data_dir.shared().is_some() {
                        pages.replicas.trim(&config.data_dir, config.replica_bytes, 0);
                    }
                    pages.excerpts.trim(config.excerpt_bytes);
                };
                let _ = spawn_blocking(trim).await;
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
        permit.served().folder(&self.config().data_dir)
    }

    /// A job that needs WRITE or UPLOAD holds the write lock, and finishes once it has begun. It
    /// is run again if the index or the working tree had to be mended.
    pub async fn run<T: Send + 'static>(
        &self,
        permit: &Permit,
        needs: Flags,
        consumer: Consumer,
        mut job: impl FnMut(&JobContext<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        permit.require(needs)?;
        let access = if needs.intersects(Flags::WRITE | Flags::UPLOAD) {
            Access::Write(permit)
        } else {
            Access::Read
        };
        let own = permit.clone();
        let job = move |wiki: &JobContext<'_>| {
            job(&JobContext {
                permit: Some(wiki.writer.map_or(&own, |writer| &writer.permit)),
                ..*wiki
            })
        };
        self.run_in(permit.served().clone(), access, consumer, job).await
    }

    pub async fn run_for_writer<T: Send + 'static>(
        &self,
        permit: &Permit,
        job: impl FnMut(&JobContext<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run_in(permit.served().clone(), Access::ForWriter, Consumer::Script, job).await
    }

    /// `guard` is that of what the permit is served from.
    pub async fn writer(&self, permit: &Permit, guard: WriteGuard) -> Result<WriteContext> {
        match Excerpt::of(permit.served()) {
            Some(excerpt) => Box::pin(self.writer_in(excerpt, permit, guard)).await,
            None => {
                let held = Box::pin(self.hold(guard)).await?;
                Ok(self.context(self.refreshed(permit, &held.0).await?, held, None))
            }
        }
    }

    pub fn context(
        &self,
        permit: Permit,
        (guard, hold): (WriteGuard, Option<Hold>),
        origin: Option<Origin>,
    ) -> WriteContext {
        WriteContext {
            git: self.git.clone(),
            guard,
            permit,
            origin,
            hold,
            outside: self.outside(),
            config: self.config(),
            journal: self.journal.clone(),
            own_writes: self.own_writes.clone(),
        }
    }

    fn outside(&self) -> Outside {
        Outside {
            store: self.store.clone(),
            config: self.config(),
            runtime: tokio::runtime::Handle::current(),
        }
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

    pub async fn recover(&self, folder: &Folder) -> Result<()> {
        let (git, guard) = (self.git.clone(), self.locks.write(folder).await?);
        let recover = spawn_blocking(move || repository::recover(&git, &guard));
        Ok(recover.await.map_err(anyhow::Error::from)??)
    }

    /// What a wiki holds. It tells nothing of the pages, so it takes no permit.
    pub async fn measure(&self, wiki: Arc<Wiki>) -> Result<Content> {
        self.run_in(Served::whole(wiki), Access::Read, Consumer::Script, |wiki| wiki.content(true))
            .await
    }

    pub async fn run_in<T: Send + 'static>(
        &self,
        wiki: Served,
        access: Access<'_>,
        consumer: Consumer,
        mut job: impl FnMut(&JobContext<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        restore_in(
            self.run_erased(
                wiki,
                access,
                consumer,
                Box::new(move |wiki| job(wiki).map(Erased::new)),
            )
            .await,
        )
    }

    async fn run_erased(
        &self,
        wiki: Served,
        access: Access<'_>,
        consumer: Consumer,
        job: ErasedJob,
    ) -> Result<Erased> {
        let job = Arc::new(Mutex::new(job));
        let attempt = async |may_take_long| {
            self.wait_for_build(wiki.id).await?;
            let job = job.clone();
            self.attempt(wiki.clone(), access, (consumer, may_take_long), move |wiki| {
                job.lock()(wiki)
            })
            .await
        };
        match attempt(false).await {
            Err(Error::FarBehind) => {
                self.start_build(wiki.clone());
                // If the build has failed, this meets the cause.
                attempt(true).await
            }
            // It lost its turn among the gateways, and changed nothing.
            Err(Error::Overtaken) => attempt(false).await,
            outcome => outcome,
        }
    }

    pub async fn attempt<T: Send + 'static>(
        &self,
        wiki: Served,
        access: Access<'_>,
        (consumer, may_take_long): (Consumer, bool),
        mut job: impl FnMut(&JobContext<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let is_here = wiki.replica.is_some()
            || wiki.id.is_an_excerpt()
            || matches!(access, Access::ForWriter);
        let replica = if is_here { None } else { Box::pin(self.fetch(&wiki, None)).await? };
        let slot = self.slots.of(wiki.id);
        let folder = wiki.folder(&self.config().data_dir);
        let is_read = matches!(access, Access::Read);
        // Reads leave some of the queue to writes.
        if is_read && slot.queue.available_permits() <= KEPT_FOR_WRITES {
            return Err(busy().into());
        }
        let _waiting = slot.queue.try_acquire().map_err(|_| busy())?;
        let turn = async {
            if !matches!(access, Access::ForWriter) && !slot.is_checked.load(Ordering::Relaxed) {
                self.repair_if_damaged(&folder).await;
                slot.is_checked.store(true, Ordering::Relaxed);
            }
            let writer = match access {
                Access::Write(permit) => {
                    Some(self.writer(permit, self.locks.write(&folder).await?).await?)
                }
                Access::Read | Access::ForWriter => None,
            };
            let _next = if is_read { Some(slot.next_read.lock().await) } else { None };
            let open_wiki = slot.open_wiki.clone().lock_owned().await;
            let thread = self.threads.clone().acquire_owned().await.map_err(anyhow::Error::from)?;
            Ok::<_, Error>((writer, open_wiki, thread))
        };
        let (writer, mut open_wiki, thread) =
            timeout(self.config().workers.timeout, turn).await.map_err(|_| busy())??;
        let (config, span) = (self.config(), tracing::Span::current());
        let (held, outside) = (slot.clone(), self.outside());

        let work = move || {
            let _held = (thread, held, replica, span.enter());
            let (data_dir, open_wiki) = (&config.data_dir, &mut *open_wiki);
            let indexes = data_dir.index(wiki.id);
            make_private_dir(&indexes)?;
            let sandbox = folder.sandbox().writing(&indexes).writing(data_dir.incoming(wiki.id));
            let outcome = sandbox.run(|| {
                with_repair(
                    open_wiki,
                    &folder,
                    (&indexes.join(INDEX_FILE), &index_builds::limit(may_take_long)),
                    writer.as_ref(),
                    |open_wiki| {
                        let (limits, plan) = (&config.limits, config.plan_of(&wiki));
                        job(&JobContext {
                            open_wiki,
                            writer: writer.as_ref(),
                            consumer,
                            permit: None,
                            outside: &outside,
                            proposed: &Default::default(),
                            policy: &writer
                                .as_ref()
                                .map_or(wiki.wiki(), |writer| writer.permit.wiki())
                                .policy,
                            limits,
                            plan,
                            folder: &folder,
                            indexes: &indexes,
                        })
                    },
                )
            });
            // The wiki was deleted or renamed meanwhile, and what was read may be its successor's.
            if !folder.is_a_replica() && !folder.is_ours() {
                *open_wiki = None;
                if wiki.id.is_an_excerpt() || data_dir.deleted_wiki(&wiki.slug, wiki.id).exists() {
                    data_dir.remove_index(wiki.id);
                }
                return Err(Refusal::UNKNOWN_HOST.into());
            }
            outcome
        };
        let outcome = spawn_blocking(work).await.map_err(anyhow::Error::from)?;
        if matches!(outcome, Err(Error::Failed(_))) {
            slot.is_checked.store(false, Ordering::Relaxed);
        }
        outcome
    }

    /// What cannot be repaired fails the job that needs it.
    async fn repair_if_damaged(&self, folder: &Folder) {
        let looked_at = folder.clone();
        let look = move || {
            looked_at.sandbox().run(|| anyhow::Ok(repository::seems_damaged(&looked_at.repo())))
        };
        if matches!(spawn_blocking(look).await, Ok(Ok(true)))
            && let Err(error) = self.recover(folder).await
        {
            tracing::error!(%error, folder = %folder.path().display(), "a damaged wiki was not repaired");
        }
    }
}

fn busy() -> Refusal {
    Refusal::BUSY.retry_after(Duration::from_secs(2))
}

/// Catches the wiki up and runs `job`; and once more if the index or the working tree was at fault.
fn with_repair<T>(
    open_wiki: &mut Option<OpenWiki>,
    folder: &Folder,
    (index, progress): (&Path, Progress<'_>),
    writer: Option<&WriteContext>,
    mut job: impl FnMut(&OpenWiki) -> Result<T>,
) -> Result<T> {
    let recover = |writer: &WriteContext| repository::recover(&writer.git, &writer.guard);
    if let Some(writer) = writer.filter(|_| repository::was_interrupted(&folder.repo())) {
        recover(writer)?;
    }
    let mut attempt = |open_wiki: &mut Option<OpenWiki>| {
        open_wiki.take_if(|open_wiki| {
            open_wiki.index.was_removed() || open_wiki.folder_path != folder.path()
        });
        let open_wiki = match open_wiki {
            Some(open_wiki) => open_wiki,
            None => open_wiki.insert(OpenWiki::open(folder, index)?),
        };
        open_wiki.catch_up(progress)?;
        job(open_wiki)
    };
    match (attempt(open_wiki), writer) {
        (Err(Error::DirtyWorktree), Some(writer)) => {
            recover(writer)?;
            attempt(open_wiki)
        }
        // On a full disk, the index that there is would be traded for none.
        (Err(Error::Store(error)), _) if !disk::is_cause_of(&error) => {
            tracing::warn!(%error, "building the wiki's index again");
            *open_wiki = None;
            Index::remove(index);
            attempt(open_wiki)
        }
        (outcome, _) => outcome,
    }
}
