//! A contributor's change is judged as any other, and then stored as a proposal and not made.

use std::collections::HashSet;

use anyhow::anyhow;
use git2::Oid;
use http::StatusCode;

use super::candidate::{Before, Candidate};
use super::intent::AskedRename;
use super::write_context::WriteContext;
use crate::base::names::UserId;
use crate::guard::permit::Permit;
use crate::platform::proposals::announce;
use crate::platform::{self, ActorContext};
use crate::repository::Change;
use crate::store::{self, Db, Proposal, ProposalStatus, ProposedFile, StoredRename, Wiki};
use crate::web::Refusal;
use crate::wiki::{Error, Result};

const MAX_FILES: usize = 1000;
const MAX_BYTES: u64 = 8 << 20;
/// The bytes that a proposal's file is taken to cost, beside its name and its content.
const ROW_BYTES: u64 = 128;
const MAX_OPEN_FOR_AN_AUTHOR: OpenLimit = OpenLimit { count: 50, bytes: 32 << 20 };
const MAX_OPEN_FOR_A_WIKI: OpenLimit = OpenLimit { count: 500, bytes: 128 << 20 };

const TOO_MANY: Refusal = Refusal::fixed(
    StatusCode::TOO_MANY_REQUESTS,
    "Too many proposals are waiting",
    "Nothing was changed. Each person may have 50 open, of 32 MiB in all, and a wiki 500. \
     Withdraw some, or wait for a review.",
);

/// A limit on the proposals that are open at one time.
struct OpenLimit {
    count: u32,
    bytes: i64,
}

/// A proposal that has yet to be stored.
struct NewProposal {
    files: Vec<ProposedFile>,
    message: String,
    renames: Vec<StoredRename>,
    /// The size by which the proposal counts against the limits.
    bytes: i64,
}

/// Reads the id of a blob, as a proposal's file stores it.
pub fn blob_of(id: &Option<String>) -> Option<Oid> {
    id.as_ref()?.parse().ok()
}

/// Stores the candidate as a proposal, and returns its id. If its author has an open proposal of
/// just these changes already, that one's id is returned.
pub(super) fn propose(
    writer: &WriteContext,
    before: &Before<'_>,
    candidate: &impl Candidate,
) -> Result<i64> {
    let proposal = NewProposal::of(candidate, before)?;
    let stored = writer.outside.write(&writer.permit, |act, permit| proposal.store(act, permit))?;
    Ok(stored.ok_or(TOO_MANY)?)
}

impl NewProposal {
    fn of(candidate: &impl Candidate, before: &Before<'_>) -> Result<Self> {
        let changes = candidate.changes();
        // The wiki has the content of a file that only moves, so the proposal does not keep it.
        let old_blobs: HashSet<Oid> =
            changes.iter().filter_map(|change| change.old).map(|old| old.id).collect();
        let new_content = |change: &Change| change.new.filter(|new| !old_blobs.contains(&new.id));

        let mut bytes = 0;
        for change in changes {
            bytes += change.path.len() as u64 + ROW_BYTES;
            if let Some(file) = new_content(change) {
                bytes += candidate.size(file)?;
            }
        }
        if changes.len() > MAX_FILES || bytes > MAX_BYTES {
            return Err(Error::TooLarge(
                "A proposal may hold 1,000 files, and 8 MiB. Propose less at a time.".into(),
            ));
        }

        let mut files = Vec::new();
        for change in changes {
            let content = match new_content(change) {
                Some(file) => Some(candidate.content(file, before)?),
                None => None,
            };
            files.push(ProposedFile {
                path: change.path.clone(),
                old: change.old.map(|old| old.id.to_string()),
                new: change.new.map(|new| new.id.to_string()),
                content,
            });
        }
        files.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(Self {
            files,
            message: candidate.message()?,
            renames: candidate.intent().renames.iter().map(AskedRename::to_stored).collect(),
            bytes: bytes as i64,
        })
    }

    /// Returns the proposal's id, or `None` if too many proposals are open.
    fn store(self, act: &ActorContext<'_>, permit: &Permit) -> platform::Result<Option<i64>> {
        let wiki = permit.wiki();
        let user = act.actor.ok_or_else(|| anyhow!("a contributor has no user"))?.id;
        // Among several gateways, a name may have been freed since, and this would miss its seals.
        if have_rule_names_changed(act.db, wiki)? {
            return Err(platform::Error::Overtaken);
        }
        let of_the_same_size = act.db.open_proposals_of_size(wiki.id, user, self.bytes)?;
        if let Some(duplicate) = of_the_same_size.iter().find(|open| self.has_the_files_of(open)) {
            return Ok(Some(duplicate.id));
        }
        if !self.fits(act.db, wiki, Some(user), MAX_OPEN_FOR_AN_AUTHOR)?
            || !self.fits(act.db, wiki, None, MAX_OPEN_FOR_A_WIKI)?
        {
            return Ok(None);
        }

        let author = permit.author();
        let mut proposal = Proposal {
            id: 0,
            user,
            author: author.name,
            email: author.email,
            via: permit.via(),
            message: self.message.trim().into(),
            renames: self.renames,
            status: ProposalStatus::Open,
            reviewer: None,
            reason: None,
            created_at: act.now,
            files: self.files,
        };
        proposal.id = act.db.insert_proposal(wiki.id, &proposal, self.bytes)?;
        announce(act, wiki, &proposal)?;
        Ok(Some(proposal.id))
    }

    fn has_the_files_of(&self, other: &Proposal) -> bool {
        self.files.len() == other.files.len()
            && self.files.iter().zip(&other.files).all(|(ours, theirs)| {
                ours.path == theirs.path && ours.old == theirs.old && ours.new == theirs.new
            })
    }

    /// Whether `limit` leaves room for this proposal beside the open ones of `author`, or of
    /// everyone if that is `None`.
    fn fits(
        &self,
        db: &Db<'_>,
        wiki: &Wiki,
        author: Option<UserId>,
        limit: OpenLimit,
    ) -> store::Result<bool> {
        let open = db.open_proposals(wiki.id, author)?;
        Ok(open.count < limit.count && open.bytes + self.bytes <= limit.bytes)
    }
}

/// Whether the rules in the database have other names than those by which the change was judged.
fn have_rule_names_changed(db: &Db<'_>, wiki: &Wiki) -> store::Result<bool> {
    let stored_rules = db.rules(wiki.id)?;
    let stored_names = stored_rules.iter().map(|rule| &rule.names);
    let judged_names = wiki.policy.rules.iter().map(|rule| &rule.names);
    Ok(stored_names.ne(judged_names))
}
