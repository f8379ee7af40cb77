//! A write by one of Otterwiki's workers: Otterwiki proposes, and the gateway accepts.

use std::sync::Arc;

use git2::Oid;

use super::acceptance::LockedRepository;
use super::candidate::{Before, Candidate};
use super::intent::{Intent, Publishing, Rename};
use super::protection::{self, old_text};
use super::write_context::WriteContext;
use super::{Outcome, Writers};
use crate::access::plans::Content;
use crate::base::clock::Time;
use crate::base::erased::spawn_blocking;
use crate::guard::permit::Permit;
use crate::markdown::page_path::PagePath;
use crate::platform::drafts::move_out_of_folder;
use crate::repository::{self, Change, Entry, Objects, Transaction, WriteGuard, WriterRights};
use crate::store::DraftAuthor;
use crate::web::Refusal;
use crate::wiki::reading::Snapshot;
use crate::wiki::{PreparedPermit, Result, Served};

/// It holds the wiki's write lock. Until it is accepted, no reader sees what the worker does.
pub struct WorkerWrite {
    locked: Arc<LockedRepository>,
    served: Served,
    transaction: Arc<Transaction>,
    /// This is set if the plan limits what the wiki holds.
    usage_before: Option<Usage>,
    request: WorkerRequest,
}

/// What a wiki held before a write.
#[derive(Clone, Copy)]
struct Usage {
    content: Content,
    /// The size of the wiki's git objects. It is measured only if the plan limits the disk.
    history_bytes: Option<u64>,
}

/// What the request that a worker is to carry out says of itself.
#[derive(Clone, Default)]
pub struct WorkerRequest {
    /// Its path, decoded.
    pub address: String,
    /// Whether an owner has ticked the box that lets more people read.
    pub publishes: bool,
}

impl WorkerRequest {
    /// The revision that it reverts.
    pub fn reverts(&self) -> Option<&str> {
        self.address.strip_prefix("/-/revert/")
    }

    /// Whose rights its files have if a crash leaves them behind. Those do not tell that they came
    /// of a revert, and a contributor's were never to be published.
    fn rights(&self, permit: &Permit) -> WriterRights {
        let may_be_old_text = self.reverts().is_some() && !permit.wiki().policy.rules.is_empty();
        match permit.user() {
            _ if may_be_old_text || !permit.may_review() => WriterRights::Nobody,
            Some(user) if permit.bound().is_none() => WriterRights::User(user.id),
            Some(_) => WriterRights::Nobody,
            None => WriterRights::Unknown,
        }
    }
}

impl WorkerWrite {
    /// `guard` is the write lock of the repository that answers the permit.
    pub async fn begin(
        writers: &Writers,
        permit: &PreparedPermit,
        guard: WriteGuard,
        request: WorkerRequest,
    ) -> Result<Self> {
        let locked = Arc::new(writers.begin(permit, guard).await?);
        let rights = request.rights(&locked.writer.permit);
        let begin = move |writer: &WriteContext| {
            Ok(Transaction::begin(&writer.git, &writer.guard, rights)?)
        };
        let transaction = Arc::new(in_sandbox(&locked.writer, begin).await?);
        let served = permit.served().clone();
        let mut write = Self { locked, served, transaction, usage_before: None, request };
        // Only a quota needs the index, which may have yet to be built.
        if write.locked.writer.has_a_quota() {
            match writers.readers.inspect_under_lock(&write.served, measure_usage).await {
                Ok(usage) => write.usage_before = Some(usage),
                Err(error) => {
                    write.roll_back().await?;
                    return Err(error);
                }
            }
        }
        Ok(write)
    }

    pub(super) fn served(&self) -> &Served {
        &self.served
    }

    /// The repository's commit when the write began.
    pub fn base(&self) -> Option<Oid> {
        self.transaction.base
    }

    /// The writer's, under the rules as they are now.
    pub fn permit(&self) -> &Permit {
        &self.locked.writer.permit
    }

    /// Reads the wiki's objects, and its commit, as they were before.
    pub async fn look<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Objects, Option<Oid>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let base = self.transaction.base;
        in_sandbox(&self.locked.writer, move |writer| {
            job(&Objects::open(&writer.guard.folder().repo())?, base)
        })
        .await
    }

    /// Judges what the worker did. Whatever is refused, or only proposed, is rolled back.
    pub async fn finish(&self, renamed: Option<Rename>) -> Result<Outcome> {
        let locked = self.locked.clone();
        let transaction = self.transaction.clone();
        let usage_before = self.usage_before;
        let request = self.request.clone();
        let accept = move |_: &WriteContext| {
            accept_commits(&locked, &transaction, usage_before, &request, renamed)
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
        in_sandbox(&self.locked.writer, |writer| {
            writer.lease.as_ref().map_or(Ok(()), |lease| lease.publish_preferences())
        })
        .await
    }

    /// The lock, for another try.
    pub fn into_guard(self) -> Option<WriteGuard> {
        let locked = Arc::into_inner(self.locked)?;
        Some(Arc::into_inner(locked.writer)?.guard)
    }
}

async fn in_sandbox<T: Send + 'static>(
    writer: &Arc<WriteContext>,
    job: impl FnOnce(&WriteContext) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (writer, span) = (writer.clone(), tracing::Span::current());
    let folder = writer.guard.folder();
    let sandbox = folder.sandbox().writing(writer.config.data_dir.incoming(folder.id()));
    let run = move || span.in_scope(|| sandbox.run(|| job(&writer)));
    spawn_blocking(run).await.map_err(anyhow::Error::from)?
}

fn measure_usage(wiki: &Snapshot<'_>) -> Result<Usage> {
    let content = wiki.content_under_quota()?;
    let history_bytes = wiki.plan.disk_bytes.map(|_| wiki.folder.history_size());
    Ok(Usage { content, history_bytes })
}

fn accept_commits(
    locked: &LockedRepository,
    transaction: &Transaction,
    usage_before: Option<Usage>,
    request: &WorkerRequest,
    renamed: Option<Rename>,
) -> Result<Outcome> {
    let writer = &*locked.writer;
    let folder = writer.folder();
    let head = transaction.base;
    let objects = &Objects::open(&folder.repo())?;
    // A cache that is being emptied must not pass for an edit.
    if folder.is_a_replica() && transaction.has_lost_files(objects)? {
        repository::replica::spoil(folder);
        return Err(Refusal::WRITE_INTERRUPTED.into());
    }
    let Some(tip) = transaction.outcome(&writer.git, objects, &writer.permit.author())? else {
        transaction.end(&folder.repo())?;
        return Ok(Outcome::Unchanged);
    };
    let changes = repository::examine(objects, head, tip)?;
    let mut intent = Intent { renames: renamed.into_iter().collect(), ..Intent::default() };
    match request.reverts() {
        Some(_) if request.publishes => {
            intent.publishing =
                Publishing::Files(changes.iter().map(|one| one.path.clone()).collect());
        }
        Some(revision) => old_text::check_revert(writer, objects, revision, &changes)?,
        None if request.publishes => intent.publishing = Publishing::Renamed,
        None => {}
    }
    if let Some(head) = head {
        let aim = intent.renames.first().map_or(&request.address, |(_, new)| new);
        protection::check_aim(writer, objects, head, aim, &changes)?;
    }
    let history_before = usage_before.and_then(|usage| usage.history_bytes);
    let history_bytes = history_before.map(|before| folder.history_size().saturating_sub(before));
    let before = Before { objects, head, content: usage_before.map(|usage| usage.content) };
    locked.accept(&before, Commits { objects, transaction, tip, changes, intent, history_bytes })
}

/// They are on the branch already.
struct Commits<'a> {
    objects: &'a Objects,
    transaction: &'a Transaction,
    tip: Oid,
    changes: Vec<Change>,
    intent: Intent,
    history_bytes: Option<u64>,
}

impl Candidate for Commits<'_> {
    fn changes(&self) -> &[Change] {
        &self.changes
    }

    fn intent(&self) -> &Intent {
        &self.intent
    }

    fn message(&self) -> Result<String> {
        let message =
            String::from_utf8_lossy(self.objects.commit(self.tip)?.message_bytes()).into_owned();
        Ok(message[..message.floor_char_boundary(4000)].into())
    }

    fn size(&self, file: Entry) -> anyhow::Result<u64> {
        self.objects.size(file.id)
    }

    fn history_bytes(&self) -> Option<u64> {
        self.history_bytes
    }

    fn stage(&mut self, writer: &WriteContext, _: &Before<'_>) -> Result<Oid> {
        let with = |trailer: String| self.transaction.add_trailer(self.objects, self.tip, &trailer);
        Ok(writer.trailer().map_or(Ok(self.tip), with)?)
    }

    fn apply(self, _: &WriteContext, _: &Before<'_>, tip: Oid) -> Result<()> {
        Ok(self.transaction.commit(self.objects, tip)?)
    }
}
