//! Takes the locks that a write needs, and runs a job under them.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::broadcast;

use super::acceptance::LockedRepository;
use super::replay::WikiBehindExcerpt;
use super::write_context::WriteContext;
use super::{GatewayWrite, WikiWriter};
use crate::access::Flags;
use crate::base::erased::{Erased, restore_in, spawn_blocking};
use crate::guard::permit::Permit;
use crate::repository::{self, Git, Locks, WriteGuard};
use crate::store::Store;
use crate::wiki::excerpts::{Excerpt, ExcerptUpdater};
use crate::wiki::heads::Heads;
use crate::wiki::journal::Journal;
use crate::wiki::live_config::LiveConfig;
use crate::wiki::outside_sandbox::OutsideSandbox;
use crate::wiki::reading::{Consumer, JobKind, Patience, Readers, Snapshot, WikiReader};
use crate::wiki::replicas::WriteLease;
use crate::wiki::settling::Settler;
use crate::wiki::{PreparedPermit, Result, ServedRepository};

/// A job that can be tried several times. Its type is erased, for the reason in `base::erased`.
type WriteJob = Arc<Mutex<dyn FnMut(&WikiWriter<'_>) -> Result<Erased> + Send>>;

pub struct Writers {
    pub(in crate::wiki) config: LiveConfig,
    pub(in crate::wiki) store: Store,
    pub(in crate::wiki) git: Git,
    pub(in crate::wiki) locks: Arc<Locks>,
    pub(in crate::wiki) heads: Heads,
    pub(in crate::wiki) settler: Settler,
    pub(in crate::wiki) readers: Readers,
    pub(in crate::wiki) updater: Arc<ExcerptUpdater>,
    pub(in crate::wiki) journal: Arc<Journal>,
    pub(in crate::wiki) own_writes: broadcast::Sender<GatewayWrite>,
}

impl Writers {
    /// Runs `job` under the write lock, if the permit has the flags that it `needs`. The job
    /// finishes once it has begun. It is run again if a try changed nothing and may do better, as
    /// when the index had to be mended.
    pub async fn write<T: Send + 'static>(
        &self,
        permit: &PreparedPermit,
        needs: Flags,
        consumer: Consumer,
        mut job: impl FnMut(&WikiWriter<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        permit.require(needs)?;
        let job = Arc::new(Mutex::new(move |wiki: &WikiWriter<'_>| job(wiki).map(Erased::new)));
        restore_in(self.write_erased(permit, consumer, job).await)
    }

    /// Tells of each write that the gateway makes itself from now on.
    pub fn subscribe(&self) -> broadcast::Receiver<GatewayWrite> {
        self.own_writes.subscribe()
    }

    async fn write_erased(
        &self,
        permit: &PreparedPermit,
        consumer: Consumer,
        job: WriteJob,
    ) -> Result<Erased> {
        let attempt = |patience| self.attempt(permit, consumer, patience, job.clone());
        self.readers.index_builds().with_second_try(permit.served(), attempt).await
    }

    async fn attempt(
        &self,
        permit: &PreparedPermit,
        consumer: Consumer,
        patience: Patience,
        job: WriteJob,
    ) -> Result<Erased> {
        let runner = self.readers.runner();
        let place = runner.join_queue(permit.served(), JobKind::Write).await?;
        let take_locks = async {
            let guard = self.locks.write(permit.folder()).await?;
            self.begin(permit, guard).await
        };
        let locked = place.wait_for(take_locks).await?;

        let writer = locked.writer.clone();
        let repairer = Box::new(move || writer.recover());
        let write = move |snapshot: &Snapshot<'_>| {
            // The rules may have changed while the job waited for the lock.
            let permit = &locked.writer.permit;
            let mut snapshot = *snapshot;
            snapshot.policy = &permit.wiki().policy;
            let reader = WikiReader { snapshot, permit, consumer };
            job.lock()(&WikiWriter { reader, locked: &locked })
        };
        runner.run(place, patience, Some(repairer), Arc::new(Mutex::new(write))).await
    }

    /// Begins a write under `guard`, which is the lock of the repository that answers the permit.
    /// The rules are read again now that no other write can change them.
    pub(super) async fn begin(
        &self,
        permit: &PreparedPermit,
        guard: WriteGuard,
    ) -> Result<LockedRepository> {
        if let Some(excerpt) = permit.served().excerpt() {
            return Box::pin(self.begin_in_excerpt(permit, excerpt, guard)).await;
        }
        let (guard, lease) = Box::pin(self.heads.begin_write(guard)).await?;
        let permit = self.settler.refresh(permit, &guard).await?;
        Ok(LockedRepository { writer: self.context(permit, guard, lease), behind_excerpt: None })
    }

    /// Takes the wiki's lock too. On return the excerpt is at the wiki's commit, and stays so.
    async fn begin_in_excerpt(
        &self,
        prepared: &PreparedPermit,
        excerpt: &Arc<Excerpt>,
        excerpt_guard: WriteGuard,
    ) -> Result<LockedRepository> {
        let wiki_guard = self.locks.write(&excerpt.wiki_folder).await?;
        let (mut wiki_guard, lease) = self.heads.begin_write(wiki_guard).await?;
        if repository::was_interrupted(&excerpt.wiki_folder.repo()) {
            let git = self.git.clone();
            let recover = move || {
                repository::recover(&git, &wiki_guard)?;
                anyhow::Ok(wiki_guard)
            };
            wiki_guard = spawn_blocking(recover).await??;
        }
        let permit = self.settler.refresh(prepared, &wiki_guard).await?;
        let excerpt_guard = self.updater.catch_up(excerpt, excerpt_guard).await?;

        let wiki_writer = self.context(permit.clone(), wiki_guard, lease);
        let mut content = None;
        if wiki_writer.has_a_quota() {
            let whole_wiki =
                ServedRepository::whole(permit.wiki().clone(), &wiki_writer.config.data_dir);
            let measure = |wiki: &Snapshot<'_>| wiki.content_under_quota();
            content = Some(Box::pin(self.readers.inspect_under_lock(&whole_wiki, measure)).await?);
        }
        let wiki = WikiBehindExcerpt { writer: wiki_writer, excerpt: excerpt.clone(), content };
        let writer = self.context(permit, excerpt_guard, None);
        Ok(LockedRepository { writer, behind_excerpt: Some(wiki) })
    }

    fn context(
        &self,
        permit: Permit,
        guard: WriteGuard,
        lease: Option<WriteLease>,
    ) -> Arc<WriteContext> {
        let config = self.config.get();
        Arc::new(WriteContext {
            git: self.git.clone(),
            guard,
            permit,
            outside: OutsideSandbox::new(self.store.clone(), config.clone()),
            config,
            journal: self.journal.clone(),
            own_writes: self.own_writes.clone(),
            lease,
        })
    }
}
