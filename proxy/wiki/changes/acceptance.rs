//! The one way by which a wiki changes, whoever made the commits: a worker, REST, MCP, a push or a
//! mirror. It judges what they do to the files, and never what was asked for.

use std::collections::HashMap;

use git2::Oid;

use super::proposing::propose;
use super::protection::{self, BranchUpdate, Intent, late_writes};
use super::quota;
use crate::access::Flags;
use crate::access::plans::{self, Content};
#[cfg(test)]
use crate::base::simulation::{Moment, crash_point};
use crate::markdown::page_path::check_storable;
use crate::operations::{JobContext, WriteContext};
use crate::repository::{Change, Entry, Objects};
use crate::wiki::{Error, MAX_PAGE_BYTES, Result};

/// A move of the branch that has yet to be accepted.
pub trait Candidate {
    /// The whole difference that it makes.
    fn changes(&self) -> &[Change];

    fn intent(&self) -> &Intent;

    /// Of a file that it brings.
    fn size(&self, file: Entry) -> anyhow::Result<u64>;

    /// For a proposal.
    fn content(&self, file: Entry, before: &Before<'_>) -> anyhow::Result<Vec<u8>> {
        Ok(before.objects.blob(file.id)?.content().into())
    }

    /// For a proposal, which a push cannot be.
    fn message(&self, _: &Before<'_>) -> Result<String> {
        Err(crate::web::Refusal::CONTRIBUTORS_PUSH.into())
    }

    /// The room that its objects take on disk, unless they have yet to be written.
    fn history_bytes(&self) -> Option<u64>;

    /// Makes its commits, if they have yet to be made, and returns the last.
    fn stage(&mut self, writer: &WriteContext, before: &Before<'_>) -> Result<Oid>;

    /// Removes the commits that `stage` wrote among the wiki's objects, since they were refused.
    /// Recovery from damage could otherwise take one for the wiki's last.
    fn discard(&self, _: &Before<'_>, _tip: Oid) {}

    /// Where those are, if not with the wiki's.
    fn objects(&self) -> Option<&Objects> {
        None
    }

    /// If it gives the branch another name.
    fn new_branch(&self) -> Option<String> {
        None
    }

    /// Makes it the wiki's state. Everything is on disk on return.
    fn apply(self, writer: &WriteContext, before: &Before<'_>, tip: Oid) -> Result<()>;
}

/// The wiki as the candidate found it.
pub struct Before<'a> {
    pub objects: &'a Objects,
    pub head: Option<Oid>,
    /// Measured only where the plan limits it.
    pub content: Option<Content>,
}

/// What a candidate does to one file.
pub struct Effect<'a> {
    pub path: &'a str,
    pub old_size: Option<u64>,
    pub new_size: Option<u64>,
    /// Whether its content only comes from another name.
    pub is_moved: bool,
}

impl Effect<'_> {
    pub fn is_page(&self) -> bool {
        self.path.ends_with(".md")
    }

    /// Its size, if it brings bytes that the wiki did not have.
    pub fn brings(&self) -> Option<u64> {
        self.new_size.filter(|_| !self.is_moved)
    }
}

/// `writer` holds the write lock. Releasing that tells the background jobs, and the index
/// follows the branch.
pub fn accept(
    writer: &WriteContext,
    before: &Before<'_>,
    mut candidate: impl Candidate,
) -> Result<Oid> {
    judge(writer, before, &candidate)?;
    if writer.permit.flags().contains(Flags::PROPOSE) {
        let content = writer.origin.as_ref().and_then(|origin| origin.content);
        judge(writer, &Before { content, ..*before }, &candidate)?;
        return Err(Error::Proposed(propose(writer, before, &candidate)?));
    }
    let tip = candidate.stage(writer, before)?;
    let objects = candidate.objects().unwrap_or(before.objects);
    match &writer.origin {
        Some(origin) => {
            origin.replay(objects, before, tip, &candidate)?;
            // The wiki has it, so this is no failure of the write.
            if let Err(error) = candidate.apply(writer, before, tip) {
                tracing::warn!(%error, "making an excerpt again");
                origin.spoil();
            }
        }
        None => {
            let update =
                BranchUpdate { objects, head: before.head, tip, changes: candidate.changes() };
            let discard = |_: &Error| candidate.discard(before, tip);
            let consequences =
                protection::review(writer, update, candidate.intent()).inspect_err(discard)?;
            match &writer.hold {
                None => {
                    let rest = consequences.store_before_commit(writer).inspect_err(discard)?;
                    #[cfg(test)]
                    crash_point(Moment::BeforeCommit)?;
                    candidate.apply(writer, before, tip)?;
                    #[cfg(test)]
                    crash_point(Moment::AfterCommit)?;
                    rest.carry_out(writer);
                }
                Some(hold) => {
                    let step = (
                        (before.head, tip),
                        candidate.new_branch().map_or_else(|| before.objects.branch(), Ok)?,
                    );
                    #[cfg(test)]
                    crash_point(Moment::BeforeCommit)?;
                    let published = hold.publish(writer, objects, step, consequences)?;
                    #[cfg(test)]
                    crash_point(Moment::AfterCommit)?;
                    // No failure either: the replica catches up like any other.
                    match candidate.apply(writer, before, tip) {
                        Ok(()) => hold.settle(published),
                        Err(error) => tracing::warn!(%error, "a replica is behind its own write"),
                    }
                }
            }
        }
    }
    writer.journal.note_write(writer.guard.folder().id(), before.objects);
    Ok(tip)
}

fn judge(writer: &WriteContext, before: &Before<'_>, candidate: &impl Candidate) -> Result<()> {
    let effects = effects_of(candidate, before.objects)?;
    for effect in &effects {
        writer.permit.require(needs(effect, before)?)?;
        writer.permit.require_to_change(effect.path)?;
        check_name(effect)?;
        check_size(effect, writer.config.limits.upload_bytes)?;
    }
    super::root_names::check(writer, before, &effects)?;
    late_writes::check_result(writer, before, &effects, candidate.intent())?;
    if let Some(content) = before.content {
        let plan = writer.config.plan_of(writer.permit.wiki());
        quota::check(plan, content, &effects, candidate.history_bytes())?;
    }
    Ok(())
}

impl JobContext<'_> {
    pub fn accept(&self, candidate: impl Candidate) -> Result<Oid> {
        let (writer, before) = self.before()?;
        accept(writer, &before, candidate)
    }

    /// Refuses what `accept` would, as far as can be told without making it.
    pub fn judge(&self, candidate: &impl Candidate) -> Result<()> {
        let (writer, before) = self.before()?;
        let content = before.content.or(writer.origin.as_ref().and_then(|origin| origin.content));
        judge(writer, &Before { content, ..before }, candidate)
    }

    fn before(&self) -> Result<(&WriteContext, Before<'_>)> {
        let writer = self.writer.ok_or_else(|| anyhow::anyhow!("a read tried to write"))?;
        let content = writer.has_a_quota().then(|| self.content(false)).transpose()?;
        Ok((writer, Before { objects: &self.objects, head: self.head, content }))
    }
}

fn effects_of<'a>(candidate: &'a impl Candidate, objects: &Objects) -> Result<Vec<Effect<'a>>> {
    let key = |change: &Change, entry: Entry| (entry.id, change.path.ends_with(".md"));
    let mut removed = HashMap::new();
    for change in candidate.changes().iter().filter(|change| change.new.is_none()) {
        change.old.inspect(|old| *removed.entry(key(change, *old)).or_insert(0) += 1);
    }
    let effect = |change: &'a Change| {
        // A submodule has no size.
        let old_size = |old: Entry| objects.size(old.id).unwrap_or(0);
        let source = change.new.and_then(|new| removed.get_mut(&key(change, new)));
        Ok(Effect {
            path: &change.path,
            old_size: change.old.map(old_size),
            new_size: change.new.map(|new| candidate.size(new)).transpose()?,
            is_moved: source.filter(|left| **left > 0).map(|left| *left -= 1).is_some(),
        })
    };
    candidate.changes().iter().map(effect).collect()
}

/// As in Otterwiki, only bringing an attachment takes UPLOAD, and all else takes WRITE.
fn needs(effect: &Effect<'_>, before: &Before<'_>) -> Result<Flags> {
    if effect.is_page() || effect.brings().is_none() {
        return Ok(Flags::WRITE);
    }
    // Otterwiki would show this attachment in place of the page that has its name.
    let has_page = |stem: &str| match before.head {
        Some(head) => before.objects.entry(head, &format!("{stem}.md")).map(|page| page.is_some()),
        None => Ok(false),
    };
    let is_page_name = !effect.path.rsplit('/').next().is_some_and(|name| name.contains('.'));
    let hides = is_page_name && (has_page(effect.path)? || has_page(&effect.path.to_lowercase())?);
    Ok(if hides { Flags::UPLOAD | Flags::WRITE } else { Flags::UPLOAD })
}

/// A page that the operator put there can still be edited, whatever its name.
fn check_name(effect: &Effect<'_>) -> Result<()> {
    let stays = effect.is_page() && effect.old_size.is_some();
    if stays || effect.new_size.is_none() { Ok(()) } else { check_storable(effect.path) }
}

/// What is over a limit already may move, and may shrink.
fn check_size(effect: &Effect<'_>, upload_bytes: u64) -> Result<()> {
    let (most, kind, remedy) = match effect.is_page() {
        true => (MAX_PAGE_BYTES, "A page", "Split it into several"),
        false => (upload_bytes, "An attachment", "Make it smaller"),
    };
    if effect.brings().is_some_and(|size| size > most.max(effect.old_size.unwrap_or(0))) {
        let (most, path) = (plans::size(most), effect.path);
        return Err(Error::TooLarge(format!(
            "{kind} may hold {most}, and {path:?} has more. {remedy}."
        )));
    }
    Ok(())
}
