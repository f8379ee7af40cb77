//! The commits that one of Otterwiki's workers has made, as a candidate for the wiki.

use git2::Oid;

use super::acceptance::{LockedRepository, Outcome};
use super::candidate::{Before, Candidate};
use super::intent::{AskedRename, Intent, Publishing};
use super::protection::{self, old_text};
use super::worker_request::WorkerRequest;
use super::write_context::WriteContext;
use crate::access::plans::Content;
use crate::repository::{self, Change, Entry, Objects, Rejection, Transaction};
use crate::web::Refusal;
use crate::wiki::Result;
use crate::wiki::reading::Snapshot;

/// A proposal keeps this much of the message of a worker's commit.
const MAX_MESSAGE_BYTES: usize = 4000;

/// What a wiki holds, measured before a worker writes to it.
#[derive(Clone, Copy)]
pub struct Usage {
    content: Content,
    /// The size of the wiki's git objects. It is measured only if the plan limits the disk.
    history_bytes: Option<u64>,
}

impl Usage {
    pub fn measure(wiki: &Snapshot<'_>) -> Result<Self> {
        let content = wiki.content_under_quota()?;
        let history_bytes = wiki.plan.disk_bytes.is_some().then(|| wiki.folder.history_size());
        Ok(Self { content, history_bytes })
    }
}

/// Passes what a worker did during `transaction` through `accept`. `rename` is the rename that the
/// worker says it has made. This must run in the repository's sandbox.
pub fn accept_commits(
    locked: &LockedRepository,
    transaction: &Transaction,
    usage_before: Option<Usage>,
    request: &WorkerRequest,
    rename: Option<AskedRename>,
) -> Result<Outcome> {
    let writer = &*locked.writer;
    let folder = writer.folder();
    let head = transaction.base;
    let objects = &Objects::open(&folder.repo())?;
    // A cache that is being emptied must not pass for an edit.
    if folder.may_vanish() && transaction.has_lost_files(objects).map_err(Rejection::from)? {
        repository::replica::spoil(folder);
        return Err(Refusal::WRITE_INTERRUPTED.into());
    }
    let outcome = transaction.outcome(&writer.git, objects, &writer.permit.author());
    let Some(tip) = outcome.map_err(Rejection::from)? else {
        transaction.end(&folder.repo())?;
        return Ok(Outcome::Unchanged);
    };
    let changes = repository::examine(objects, head, tip)?;

    if let Some(revision) = request.reverts()
        && !request.publishes
    {
        old_text::check_revert(writer, objects, revision, &changes)?;
    }
    if let Some(head) = head {
        let intended_page = rename.as_ref().map_or(&request.address, |rename| &rename.new);
        protection::check_write_through_symlinks(writer, objects, head, intended_page, &changes)?;
    }

    let intent = Intent {
        renames: rename.into_iter().collect(),
        publishing: what_is_published(request, &changes),
        ..Intent::default()
    };
    let history_before = usage_before.and_then(|usage| usage.history_bytes);
    let history_bytes = history_before.map(|before| folder.history_size().saturating_sub(before));
    let before = Before { objects, head, content: usage_before.map(|usage| usage.content) };
    let commits = WorkerCommits { objects, transaction, tip, changes, intent, history_bytes };
    locked.accept(&before, commits)
}

/// Only the forms for a revert and for a rename have the box with which an owner publishes.
fn what_is_published(request: &WorkerRequest, changes: &[Change]) -> Publishing {
    if !request.publishes {
        return Publishing::Nothing;
    }
    if request.reverts().is_none() {
        return Publishing::Renamed;
    }
    Publishing::Files(changes.iter().map(|change| change.path.clone()).collect())
}

/// Unlike other candidates, these commits are on the branch already. The open transaction keeps
/// readers from seeing them.
struct WorkerCommits<'a> {
    objects: &'a Objects,
    transaction: &'a Transaction,
    tip: Oid,
    changes: Vec<Change>,
    intent: Intent,
    history_bytes: Option<u64>,
}

impl Candidate for WorkerCommits<'_> {
    fn changes(&self) -> &[Change] {
        &self.changes
    }

    fn intent(&self) -> &Intent {
        &self.intent
    }

    fn message(&self) -> Result<String> {
        let commit = self.objects.commit(self.tip)?;
        let message = String::from_utf8_lossy(commit.message_bytes());
        Ok(message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].into())
    }

    fn size(&self, file: Entry) -> anyhow::Result<u64> {
        self.objects.size(file.id)
    }

    fn history_bytes(&self) -> Option<u64> {
        self.history_bytes
    }

    fn stage(&mut self, writer: &WriteContext, _: &Before<'_>) -> Result<Oid> {
        match writer.trailer() {
            Some(trailer) => Ok(self.transaction.add_trailer(self.objects, self.tip, &trailer)?),
            None => Ok(self.tip),
        }
    }

    fn apply(self, _: &WriteContext, _: &Before<'_>, tip: Oid) -> Result<()> {
        Ok(self.transaction.commit(self.objects, tip)?)
    }
}
