//! A change that is made in an excerpt is accepted there only once the wiki has accepted it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::Context;
use git2::Oid;

use super::Excerpt;
use crate::access::plans::Content;
use crate::base::erased::spawn_blocking;
use crate::guard::permit::Permit;
use crate::operations::{Consumer, JobContext, WriteContext};
use crate::repository::excerpt::{Filter, Missing, Parcel};
use crate::repository::{self, Change, Entry, Objects, WriteGuard};
use crate::wiki::changes::acceptance::{Before, Candidate, accept};
use crate::wiki::changes::protection::Intent;
use crate::wiki::job_runner::Access;
use crate::wiki::{Error, MAX_PAGE_BYTES, Pages, Result};

/// The wiki behind an excerpt that is being written to, with its write lock.
pub struct Origin {
    pub writer: Arc<WriteContext>,
    excerpt: Arc<Excerpt>,
    /// Measured only where the plan limits it.
    pub content: Option<Content>,
}

impl Pages {
    /// `guard` is the excerpt's. On return the excerpt is at the wiki's commit, and stays so.
    pub async fn writer_in(
        &self,
        excerpt: Arc<Excerpt>,
        permit: &Permit,
        guard: WriteGuard,
    ) -> Result<WriteContext> {
        let (mut own, hold) = self.hold(self.locks.write(&excerpt.source).await?).await?;
        if repository::was_interrupted(&excerpt.source.repo()) {
            let git = self.git().clone();
            let recover = move || repository::recover(&git, &own).map(|()| own);
            own = spawn_blocking(recover).await.map_err(anyhow::Error::from)??;
        }
        let permit = self.refreshed(permit, &own).await?;
        let guard = self.catch_up(&excerpt, guard).await?;
        let writer = Arc::new(self.context(permit.on_the_wiki(), (own, hold), None));
        let content = match writer.config.plan_of(permit.wiki()).limits_content() {
            true => {
                let (wiki, measure) =
                    (writer.permit.served().clone(), |wiki: &JobContext<'_>| wiki.content(false));
                Some(
                    Box::pin(self.run_in(wiki, Access::ForWriter, Consumer::Script, measure))
                        .await?,
                )
            }
            false => None,
        };
        Ok(self.context(permit, (guard, None), Some(Origin { writer, excerpt, content })))
    }
}

impl Origin {
    /// In the excerpt's sandbox. `objects` has the commits from `before` to `tip`.
    pub fn replay(
        &self,
        objects: &Objects,
        before: &Before<'_>,
        tip: Oid,
        candidate: &impl Candidate,
    ) -> Result<()> {
        let (writer, excerpt, content) = (self.writer.clone(), self.excerpt.clone(), self.content);
        let most_bytes = writer.config.limits.upload_bytes + MAX_PAGE_BYTES;
        let parcel = Parcel::of(objects, (before.head, tip), &excerpt.scratch, most_bytes)?;
        let from = before.head;
        let changes = candidate.changes().to_vec();
        let intent = candidate.intent().clone();
        let replay = move || {
            let (folder, filter) = (writer.guard.folder(), &mut *excerpt.filter.lock());
            let outcome = folder.sandbox().run(|| {
                let objects = &Objects::open(&folder.repo())?;
                let before = Before { objects, head: objects.head()?, content };
                if (filter.head, filter.tip) != (before.head, from) {
                    excerpt.is_spoiled.store(true, SeqCst);
                    return Err(Error::Outdated);
                }
                let (sizes, history_bytes) = (parcel.sizes(), parcel.history_bytes(objects));
                let head = accept(
                    &writer,
                    &before,
                    Replay { parcel, filter, changes, intent, sizes, history_bytes },
                )?;
                // It differs after a push of what no wiki stores as it is, such as an empty folder.
                let is_same = filter
                    .run(objects, Some(head), &mut Missing::default())
                    .is_ok_and(|made| made == tip);
                excerpt.is_spoiled.fetch_or(!is_same, SeqCst);
                Ok(())
            });
            match outcome {
                Err(Error::DirtyWorktree) => repository::recover(&writer.git, &writer.guard)
                    .map_err(Error::from)
                    .and(Err(Error::Outdated)),
                outcome => outcome,
            }
        };
        self.writer.outside.run(replay)?
    }

    /// After a failure that may have left the excerpt behind what its filter has seen.
    pub fn spoil(&self) {
        self.excerpt.is_spoiled.store(true, SeqCst);
    }
}

struct Replay<'a> {
    parcel: Parcel,
    filter: &'a Filter,
    changes: Vec<Change>,
    intent: Intent,
    sizes: HashMap<Oid, u64>,
    history_bytes: u64,
}

impl Replay<'_> {
    /// Makes the excerpt's commits in the wiki, and returns the last.
    fn unpack(&mut self, before: &Before<'_>) -> Result<Oid> {
        let tip = self.parcel.unpack(before.objects, self.filter)?;
        if !repository::is_clear_for(before.objects, &self.changes)? {
            return Err(Error::DirtyWorktree);
        }
        // Nothing of the excerpt's is taken on trust.
        if repository::examine(before.objects, before.head, tip)? != self.changes {
            return Err(anyhow::anyhow!("an excerpt's commits do not do what it said").into());
        }
        Ok(tip)
    }
}

impl Candidate for Replay<'_> {
    fn changes(&self) -> &[Change] {
        &self.changes
    }

    fn intent(&self) -> &Intent {
        &self.intent
    }

    fn size(&self, file: Entry) -> anyhow::Result<u64> {
        self.sizes.get(&file.id).copied().context("a file that no commit brings")
    }

    fn history_bytes(&self) -> Option<u64> {
        Some(self.history_bytes)
    }

    fn stage(&mut self, _: &WriteContext, before: &Before<'_>) -> Result<Oid> {
        self.unpack(before).inspect_err(|_| self.parcel.discard(before.objects))
    }

    fn discard(&self, before: &Before<'_>, _: Oid) {
        self.parcel.discard(before.objects);
    }

    fn apply(self, writer: &WriteContext, before: &Before<'_>, tip: Oid) -> Result<()> {
        writer.advance(before, tip, &self.changes)
    }
}
