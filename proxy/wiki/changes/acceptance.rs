//! The one way by which a wiki changes, whoever made the commits: a worker, REST, MCP, a push or a
//! mirror. `accept` judges a change, and then hands it to its destination.

use std::sync::Arc;

use git2::Oid;

use super::candidate::{Before, Candidate};
use super::judging::judge;
use super::replay::WikiBehindExcerpt;
use super::write_context::WriteContext;
use super::{branch, proposing};
use crate::access::Flags;
use crate::wiki::Result;

/// What became of a change that was not refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// The wiki was as the change would have left it, so nothing was done.
    Unchanged,
    Committed(Oid),
    /// The wiki is as it was, and the change waits for review as the proposal with this id.
    Proposed(i64),
}

impl Outcome {
    pub fn commit(self) -> Option<Oid> {
        match self {
            Self::Committed(commit) => Some(commit),
            Self::Unchanged | Self::Proposed(_) => None,
        }
    }

    pub fn is_proposed(self) -> bool {
        matches!(self, Self::Proposed(_))
    }
}

/// A repository whose write lock is held. Releasing the lock tells the background jobs, and the
/// index follows the branch by itself.
pub struct LockedRepository {
    pub writer: Arc<WriteContext>,
    /// This is set if the repository is an excerpt. The wiki's own lock is then held too.
    pub behind_excerpt: Option<WikiBehindExcerpt>,
}

enum Destination<'a> {
    Branch,
    WikiBehindExcerpt(&'a WikiBehindExcerpt),
    Proposal,
}

impl LockedRepository {
    pub fn accept(&self, before: &Before<'_>, candidate: impl Candidate) -> Result<Outcome> {
        let writer = &*self.writer;
        match self.destination() {
            Destination::Branch => {
                judge(writer, before, &candidate)?;
                branch::commit(writer, before, candidate).map(Outcome::Committed)
            }
            Destination::WikiBehindExcerpt(wiki) => {
                judge(writer, before, &candidate)?;
                wiki.commit(writer, before, candidate).map(Outcome::Committed)
            }
            Destination::Proposal => {
                self.judge_without_committing(before, &candidate)?;
                proposing::propose(writer, before, &candidate).map(Outcome::Proposed)
            }
        }
    }

    /// Refuses what `accept` would, as far as can be told without a commit. A change in an excerpt
    /// meets the wiki's quota when it is committed there, so here that is checked ahead.
    pub fn judge_without_committing(
        &self,
        before: &Before<'_>,
        candidate: &impl Candidate,
    ) -> Result<()> {
        let content = match &self.behind_excerpt {
            Some(wiki) => wiki.content,
            None => before.content,
        };
        judge(&self.writer, &Before { content, ..*before }, candidate)
    }

    /// Returns the context of the wiki's own lock, even if the write is to an excerpt.
    pub fn wiki_writer(&self) -> &Arc<WriteContext> {
        match &self.behind_excerpt {
            Some(wiki) => &wiki.writer,
            None => &self.writer,
        }
    }

    fn destination(&self) -> Destination<'_> {
        if self.writer.permit.flags().contains(Flags::PROPOSE) {
            return Destination::Proposal;
        }
        match &self.behind_excerpt {
            Some(wiki) => Destination::WikiBehindExcerpt(wiki),
            None => Destination::Branch,
        }
    }
}
