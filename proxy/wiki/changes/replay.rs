//! The destination of a change that is made in an excerpt. It is made again in the wiki, where it
//! is judged a second time, and the excerpt takes it only once the wiki has.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use git2::Oid;

use super::branch;
use super::candidate::{Before, Candidate};
use super::intent::Intent;
use super::judging::judge;
use super::write_context::WriteContext;
use crate::access::plans::Content;
use crate::markdown::MAX_PAGE_BYTES;
use crate::repository::excerpt::{ExcerptCommits, Filter, Missing};
use crate::repository::{self, Change, Entry, Objects};
use crate::wiki::excerpts::Excerpt;
use crate::wiki::{Error, Result};

/// The wiki behind an excerpt that is being written to, with the wiki's own write lock.
#[derive(Clone)]
pub struct WikiBehindExcerpt {
    pub writer: Arc<WriteContext>,
    pub excerpt: Arc<Excerpt>,
    /// What the wiki holds. It is measured only if the plan limits it.
    pub content: Option<Content>,
}

/// What is carried from the excerpt's sandbox to the wiki's.
struct ExcerptChange {
    excerpt_commits: ExcerptCommits,
    /// The excerpt's commits before and after the change.
    head: Option<Oid>,
    tip: Oid,
    changes: Vec<Change>,
    intent: Intent,
}

impl WikiBehindExcerpt {
    /// Commits a candidate that has been judged in the excerpt, whose sandbox this runs in. Returns
    /// the last commit, by its id in the excerpt.
    pub fn commit(
        &self,
        excerpt_writer: &WriteContext,
        before: &Before<'_>,
        mut candidate: impl Candidate,
    ) -> Result<Oid> {
        let tip = candidate.stage(excerpt_writer, before)?;
        let objects = candidate.objects().unwrap_or(before.objects);
        let max_bytes = self.writer.config.limits.upload_bytes + MAX_PAGE_BYTES;
        let change = ExcerptChange {
            excerpt_commits: ExcerptCommits::of(
                objects,
                before.head,
                tip,
                &self.excerpt.scratch,
                max_bytes,
            )?,
            head: before.head,
            tip,
            changes: candidate.changes().to_vec(),
            intent: candidate.intent().clone(),
        };
        let wiki = self.clone();
        self.writer.outside.run(move || wiki.replay(change))??;

        // The wiki has the change, so a failure here is no failure of the write. It may leave the
        // excerpt behind what its filter has seen.
        if let Err(error) = candidate.apply(excerpt_writer, before, tip) {
            tracing::warn!(%error, "making an excerpt again");
            self.excerpt.spoil();
        }
        excerpt_writer.journal.note_write(excerpt_writer.folder().id(), before.objects);
        Ok(tip)
    }

    fn replay(&self, change: ExcerptChange) -> Result<()> {
        let filter = &mut *self.excerpt.filter.lock();
        let sandbox = self.writer.folder().sandbox();
        match sandbox.run(|| self.replay_in_sandbox(change, filter)) {
            Err(Error::DirtyWorktree) => {
                self.writer.recover()?;
                Err(Error::Outdated)
            }
            outcome => outcome,
        }
    }

    fn replay_in_sandbox(&self, change: ExcerptChange, filter: &mut Filter) -> Result<()> {
        let objects = &Objects::open(&self.writer.folder().repo())?;
        let before = Before { objects, head: objects.head()?, content: self.content };
        if filter.wiki_head != before.head || filter.excerpt_head != change.head {
            self.excerpt.spoil();
            return Err(Error::Outdated);
        }
        let excerpt_tip = change.tip;
        let sizes = change.excerpt_commits.sizes();
        let history_bytes = change.excerpt_commits.history_bytes(objects);
        let replay = Replay { change, filter, sizes, history_bytes };
        judge(&self.writer, &before, &replay)?;
        let head = branch::commit(&self.writer, &before, replay)?;

        // The two differ after a push of what no wiki stores as it is, such as an empty folder.
        let filtered_head = filter.run(objects, Some(head), &mut Missing::default());
        if filtered_head.ok() != Some(excerpt_tip) {
            self.excerpt.spoil();
        }
        Ok(())
    }
}

/// An excerpt's change, as a candidate for the wiki.
struct Replay<'a> {
    change: ExcerptChange,
    filter: &'a Filter,
    sizes: HashMap<Oid, u64>,
    history_bytes: u64,
}

impl Replay<'_> {
    /// Makes the excerpt's commits in the wiki, and returns the last.
    fn unpack(&mut self, before: &Before<'_>) -> Result<Oid> {
        let tip = self.change.excerpt_commits.unpack(before.objects, self.filter)?;
        if !repository::is_clear_for(before.objects, self.changes())? {
            return Err(Error::DirtyWorktree);
        }
        // Nothing that comes from the excerpt is taken on trust.
        if repository::check_new_commits(before.objects, before.head, tip)? != self.changes() {
            return Err(anyhow!("an excerpt's commits do not do what it said").into());
        }
        Ok(tip)
    }
}

impl Candidate for Replay<'_> {
    fn changes(&self) -> &[Change] {
        &self.change.changes
    }

    fn intent(&self) -> &Intent {
        &self.change.intent
    }

    fn size(&self, file: Entry) -> anyhow::Result<u64> {
        self.sizes.get(&file.id).copied().context("a file that no commit brings")
    }

    fn history_bytes(&self) -> Option<u64> {
        Some(self.history_bytes)
    }

    fn stage(&mut self, _: &WriteContext, before: &Before<'_>) -> Result<Oid> {
        self.unpack(before).inspect_err(|_| self.change.excerpt_commits.discard(before.objects))
    }

    fn discard(&self, before: &Before<'_>, _: Oid) {
        self.change.excerpt_commits.discard(before.objects);
    }

    fn apply(self, writer: &WriteContext, before: &Before<'_>, tip: Oid) -> Result<()> {
        writer.advance(before.objects, before.head, tip, self.changes())
    }
}
