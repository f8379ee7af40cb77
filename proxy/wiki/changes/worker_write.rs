//! A write by one of Otterwiki's workers: Otterwiki proposes, and the gateway accepts.

use std::sync::Arc;

use git2::Oid;

use super::acceptance::{Before, Candidate, accept};
use super::protection::{self, Intent, Publishing, Rename, old_text};
use crate::access::plans::Content;
use crate::base::erased::spawn_blocking;
use crate::guard::permit::Permit;
use crate::markdown::page_path::PagePath;
use crate::operations::{JobContext, WriteContext};
use crate::repository::{self, Change, Entry, Objects, Transaction, WriteGuard, WriterRights};
use crate::store::{DraftAuthor, Drafts};
use crate::wiki::{Pages, Result};

/// It holds the wiki's write lock. Until it is accepted, no reader sees what the worker does.
pub struct WorkerWrite {
    writer: Arc<WriteContext>,
    transaction: Arc<Transaction>,
    /// What the wiki held, and the size of its history, where the plan limits those.
    measured: Option<(Content, u64)>,
    request: WorkerRequest,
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

impl Pages {
    pub async fn begin_worker_write(
        &self,
        permit: &Permit,
        guard: WriteGuard,
        request: WorkerRequest,
    ) -> Result<WorkerWrite> {
        let writer = Arc::new(self.writer(permit, guard).await?);
        let rights = request.rights(&writer.permit);
        let begin = move |writer: &WriteContext| {
            Ok(Transaction::begin(&writer.git, &writer.guard, rights)?)
        };
        let transaction = confined(&writer, begin).await?.into();
        let mut write = WorkerWrite { writer, transaction, measured: None, request };
        // Only this needs the index, which may have yet to be built.
        if write.writer.has_a_quota() {
            let measure = |wiki: &JobContext<'_>| {
                let has_limit = wiki.plan.disk_bytes.is_some();
                Ok((wiki.content(false)?, if has_limit { wiki.folder.history_size() } else { 0 }))
            };
            match self.run_for_writer(permit, measure).await {
                Ok(measured) => write.measured = Some(measured),
                Err(error) => return write.roll_back().await.and(Err(error)),
            }
        }
        Ok(write)
    }
}

impl WorkerWrite {
    /// The writer's, under the rules as they are now.
    pub fn permit(&self) -> &Permit {
        &self.writer.permit
    }

    /// Reads the wiki's objects, and its commit, as they were before.
    pub async fn look<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Objects, Option<Oid>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let base = self.transaction.base;
        confined(&self.writer, move |writer| {
            job(&Objects::open(&writer.guard.folder().repo())?, base)
        })
        .await
    }

    /// Judges what the worker did. What is refused is rolled back. Returns the wiki's commit.
    pub async fn settle(&self, renamed: Option<Rename>) -> Result<Option<Oid>> {
        let (transaction, measured) = (self.transaction.clone(), self.measured);
        let request = self.request.clone();
        let judge =
            move |writer: &WriteContext| judge(writer, &transaction, measured, &request, renamed);
        let outcome = confined(&self.writer, judge).await;
        if outcome.is_err() {
            self.roll_back().await?;
        }
        outcome
    }

    pub async fn roll_back(&self) -> Result<()> {
        let transaction = self.transaction.clone();
        confined(&self.writer, move |writer| Ok(transaction.roll_back(&writer.git, &writer.guard)?))
            .await
    }

    /// Otterwiki would discard it before the save had been accepted, so it is kept from that.
    pub async fn discard_draft(&self, page: &str) -> Result<()> {
        let page = PagePath::parse(page)?;
        let discard = move |writer: &WriteContext| {
            let (address, user) =
                (writer.permit.author().email, writer.permit.user().map(|user| user.id));
            if let Some(hold) = &writer.hold {
                let (wiki, author) = (
                    writer.permit.wiki().id,
                    DraftAuthor { address, user, last_saved: hold.began },
                );
                return Ok(hold
                    .shared
                    .ask_blocking(|db| db.discard_draft(wiki, &author, page.as_str()))?);
            }
            let drafts = Drafts::open(&writer.guard.folder().path().join("wiki.db"))?;
            Ok(drafts.map_or(Ok(()), |drafts| drafts.discard(&address, page.as_str()))?)
        };
        confined(self.writer.origin.as_ref().map_or(&self.writer, |origin| &origin.writer), discard)
            .await
    }

    /// Gives the other gateways the preferences that the worker has left.
    pub async fn share_preferences(&self) -> Result<()> {
        if self.writer.hold.is_none() {
            return Ok(());
        }
        confined(&self.writer, |writer| {
            writer.hold.as_ref().map_or(Ok(()), |hold| hold.publish_preferences())
        })
        .await
    }

    /// The lock, for another try.
    pub fn into_guard(self) -> Option<WriteGuard> {
        Arc::into_inner(self.writer).map(|writer| writer.guard)
    }
}

async fn confined<T: Send + 'static>(
    writer: &Arc<WriteContext>,
    job: impl FnOnce(&WriteContext) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (writer, span) = (writer.clone(), tracing::Span::current());
    let folder = writer.guard.folder();
    let sandbox = folder.sandbox().writing(writer.config.data_dir.incoming(folder.id()));
    let run = move || span.in_scope(|| sandbox.run(|| job(&writer)));
    spawn_blocking(run).await.map_err(anyhow::Error::from)?
}

fn judge(
    writer: &WriteContext,
    transaction: &Transaction,
    measured: Option<(Content, u64)>,
    request: &WorkerRequest,
    renamed: Option<Rename>,
) -> Result<Option<Oid>> {
    let (folder, head) = (writer.guard.folder(), transaction.base);
    let objects = &Objects::open(&folder.repo())?;
    // A cache that is being emptied must not pass for an edit.
    if folder.is_a_replica() && transaction.has_lost_files(objects)? {
        repository::replica::spoil(folder);
        return Err(crate::web::Refusal::WRITE_INTERRUPTED.into());
    }
    let Some(tip) = transaction.outcome(&writer.git, objects, &writer.permit.author())? else {
        return Ok(transaction.end(&folder.repo()).map(|()| head)?);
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
    let counts_history = writer.config.plan_of(writer.permit.wiki()).disk_bytes.is_some();
    let grown = |(_, before)| folder.history_size().saturating_sub(before);
    let history_bytes = measured.filter(|_| counts_history).map(grown);
    let before = Before { objects, head, content: measured.map(|(content, _)| content) };
    accept(writer, &before, Commits { objects, transaction, tip, changes, intent, history_bytes })
        .map(Some)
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

    fn message(&self, _: &Before<'_>) -> Result<String> {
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
