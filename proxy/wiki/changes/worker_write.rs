//! A write by one of Otterwiki's workers. The worker commits inside a transaction, and the gateway
//! then accepts those commits or rolls them back.

use std::sync::Arc;

use git2::Oid;

use super::acceptance::LockedRepository;
use super::intent::AskedRename;
use super::worker_commits::{Usage, accept_commits};
pub use super::worker_request::WorkerRequest;
use super::write_context::WriteContext;
use super::{Outcome, Writers};
use crate::base::clock::Time;
use crate::base::erased::spawn_blocking;
use crate::guard::permit::Permit;
use crate::markdown::page_path::PagePath;
use crate::platform::drafts::move_out_of_folder;
use crate::repository::{Objects, Transaction, WriteGuard};
use crate::store::DraftAuthor;
use crate::wiki::{PreparedPermit, Result, ServedRepository};

/// A write in progress, which holds the repository's write lock. No reader sees what the worker
/// does until the write has been accepted.
pub struct WorkerWrite {
    locked: Arc<LockedRepository>,
    served: ServedRepository,
    transaction: Arc<Transaction>,
    /// This is set if the plan limits what the wiki holds.
    usage_before: Option<Usage>,
    request: WorkerRequest,
}

impl WorkerWrite {
    /// Opens the transaction. `guard` is the write lock of the repository that answers the permit.
    pub async fn begin(
        writers: &Writers,
        permit: &PreparedPermit,
        guard: WriteGuard,
        request: WorkerRequest,
    ) -> Result<Self> {
        let locked = Arc::new(writers.begin(permit, guard).await?);
        let rights = request.rights_after_a_crash(&locked.writer.permit);
        let begin = move |writer: &WriteContext| {
            Ok(Transaction::begin(&writer.git, &writer.guard, rights)?)
        };
        let transaction = Arc::new(in_sandbox(&locked.writer, begin).await?);
        let served = permit.served().clone();
        let mut write = Self { locked, served, transaction, usage_before: None, request };
        // Only a quota needs the index, which may have yet to be built.
        if write.locked.writer.has_a_quota() {
            match writers.readers.inspect_under_lock(&write.served, Usage::measure).await {
                Ok(usage) => write.usage_before = Some(usage),
                Err(error) => {
                    write.roll_back().await?;
                    return Err(error);
                }
            }
        }
        Ok(write)
    }

    pub(super) fn served(&self) -> &ServedRepository {
        &self.served
    }

    /// Returns the commit that the repository was at when the write began.
    pub fn base(&self) -> Option<Oid> {
        self.transaction.base
    }

    /// Returns the writer's permit, under the rules as they were once the lock was held.
    pub fn permit(&self) -> &Permit {
        &self.locked.writer.permit
    }

    /// Runs `job` with the repository's objects, and with the commit that the write began at.
    pub(super) async fn read_base<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Objects, Option<Oid>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let base = self.transaction.base;
        in_sandbox(&self.locked.writer, move |writer| {
            job(&Objects::open(&writer.folder().repo())?, base)
        })
        .await
    }

    /// Judges what the worker did. Whatever is refused, or only proposed, is rolled back.
    pub async fn finish(&self, rename: Option<AskedRename>) -> Result<Outcome> {
        let locked = self.locked.clone();
        let transaction = self.transaction.clone();
        let usage_before = self.usage_before;
        let request = self.request.clone();
        let accept = move |_: &WriteContext| {
            accept_commits(&locked, &transaction, usage_before, &request, rename)
        };
        let outcome = in_sandbox(&self.locked.writer, accept).await;
        if matches!(outcome, Err(_) | Ok(Outcome::Proposed(_))) {
            self.roll_back().await?;
        }
        outcome
    }

    pub async fn roll_back(&self) -> Result<()> {
        let transaction = self.transaction.clone();
        in_sandbox(&self.locked.writer, move |writer| {
            Ok(transaction.roll_back(&writer.git, &writer.guard)?)
        })
        .await
    }

    /// Discards the writer's draft of a page, once their save has been accepted. Otterwiki would do
    /// that before it is, so the worker is kept from it.
    pub async fn discard_draft(&self, page: &str) -> Result<()> {
        let page = PagePath::parse(page)?;
        let writer = self.locked.wiki_writer().clone();
        let Some(user) = writer.permit.user() else { return Ok(()) };
        let author = DraftAuthor::of(user);
        let discard = move || {
            let store = &writer.outside.store;
            let wiki = writer.permit.wiki();
            move_out_of_folder(store, wiki, writer.folder())?;
            // A save that has no draft does not wait for the database's writer.
            if !store.read_drafts(|db| db.has_draft(wiki.id, &author, page.as_str()))? {
                return Ok(());
            }
            let began = writer.lease.as_ref().map_or_else(Time::now, |lease| lease.began);
            store.write_drafts(|db| db.discard_draft(wiki.id, &author, page.as_str(), began))
        };
        Ok(spawn_blocking(discard).await??)
    }

    /// Gives the other gateways the preferences that the worker has left.
    pub async fn share_preferences(&self) -> Result<()> {
        if self.locked.writer.lease.is_none() {
            return Ok(());
        }
        let share = |writer: &WriteContext| match &writer.lease {
            Some(lease) => lease.publish_preferences(),
            None => Ok(()),
        };
        in_sandbox(&self.locked.writer, share).await
    }

    /// Hands back the write lock, for another try. Returns `None` if a job still holds the write.
    pub fn into_guard(self) -> Option<WriteGuard> {
        let locked = Arc::into_inner(self.locked)?;
        Some(Arc::into_inner(locked.writer)?.guard)
    }
}

async fn in_sandbox<T: Send + 'static>(
    writer: &Arc<WriteContext>,
    job: impl FnOnce(&WriteContext) -> Result<T> + Send + 'static,
) -> Result<T> {
    let writer = writer.clone();
    let span = tracing::Span::current();
    let folder = writer.folder();
    let sandbox = folder.sandbox().writing(writer.config.data_dir.incoming(folder.id()));
    let run = move || span.in_scope(|| sandbox.run(|| job(&writer)));
    spawn_blocking(run).await?
}
