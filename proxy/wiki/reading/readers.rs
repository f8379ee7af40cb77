//! The ways to read a repository: for a caller with a permit, or for the gateway's own work.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;

use super::index_builds::IndexBuilds;
use super::job_runner::{JobKind, JobRunner, SharedJob};
use super::{Consumer, Snapshot, WikiReader};
use crate::access::Flags;
use crate::base::erased::{Erased, restore_in};
use crate::repository::Transaction;
use crate::wiki::{Error, PreparedPermit, Result, ServedRepository};

/// A job may be run more than once, so it must do nothing that cannot be done again.
#[derive(Clone)]
pub struct Readers {
    index_builds: IndexBuilds,
}

impl Readers {
    pub(in crate::wiki) fn new(runner: JobRunner) -> Self {
        Self { index_builds: IndexBuilds { runner: Arc::new(runner) } }
    }

    pub fn index_builds(&self) -> &IndexBuilds {
        &self.index_builds
    }

    pub(in crate::wiki) fn runner(&self) -> &JobRunner {
        &self.index_builds.runner
    }

    /// Runs `job` on what the permit may read.
    pub async fn read<T: Send + 'static>(
        &self,
        permit: &PreparedPermit,
        consumer: Consumer,
        mut job: impl FnMut(&WikiReader<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        permit.require(Flags::READ)?;
        let reader = permit.clone();
        let read = move |snapshot: &Snapshot<'_>| {
            job(&WikiReader { snapshot: *snapshot, permit: &reader, consumer })
        };
        self.inspect(permit.served(), read).await
    }

    /// Runs `job` for the gateway's own work, which needs no permit.
    pub async fn inspect<T: Send + 'static>(
        &self,
        served: &ServedRepository,
        job: impl FnMut(&Snapshot<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        restore_in(self.run(served, JobKind::Read, erase(job)).await)
    }

    /// Does what `inspect` does, for a caller who holds the repository's write lock.
    pub(in crate::wiki) async fn inspect_under_lock<T: Send + 'static>(
        &self,
        served: &ServedRepository,
        job: impl FnMut(&Snapshot<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        restore_in(self.run(served, JobKind::ReadUnderLock, erase(job)).await)
    }

    /// Brings the index up to date, for a writer that should not wait for that with the write lock.
    pub async fn require_index(&self, served: &ServedRepository) -> Result<()> {
        self.inspect(served, |_| Ok(())).await
    }

    /// Waits for the writers ahead, and keeps later ones out until `job` is done. The branch is
    /// then at the last commit that was accepted, which matters to a program that reads it for
    /// itself.
    pub async fn between_writes<T>(
        &self,
        permit: &PreparedPermit,
        job: impl Future<Output = T>,
    ) -> Result<T> {
        let runner = self.runner();
        let folder = permit.folder();
        let lock = runner.locks.of(folder.id());
        let keep_writers_out = async {
            loop {
                let guard = lock.read().await;
                if !Transaction::is_open(&folder.repo()) {
                    return Ok::<_, Error>(guard);
                }
                // A write was cut short, and its commit may be on the branch.
                drop(guard);
                runner.recover(folder).await?;
            }
        };
        let waited = timeout(runner.config.get().workers.timeout, keep_writers_out).await;
        let _guard = waited.map_err(|_| Error::busy(Duration::from_secs(2)))??;
        Ok(job.await)
    }

    async fn run(
        &self,
        served: &ServedRepository,
        kind: JobKind,
        job: SharedJob,
    ) -> Result<Erased> {
        let attempt = |patience| self.runner().read(served, kind, patience, job.clone());
        self.index_builds.with_second_try(served, attempt).await
    }
}

fn erase<T: Send + 'static>(
    mut job: impl FnMut(&Snapshot<'_>) -> Result<T> + Send + 'static,
) -> SharedJob {
    Arc::new(Mutex::new(move |snapshot: &Snapshot<'_>| job(snapshot).map(Erased::new)))
}
