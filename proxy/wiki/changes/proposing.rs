//! A contributor's change is judged as any other, and then stored as a proposal and not made.

use std::collections::HashSet;

use git2::Oid;
use http::StatusCode;

use super::candidate::{Before, Candidate};
use super::write_context::WriteContext;
use crate::platform::proposals::announce;
use crate::platform::{self, ActorContext};
use crate::store::{Proposal, ProposalStatus, ProposedFile};
use crate::web::Refusal;
use crate::wiki::{Error, Result};

const MOST_FILES: usize = 1000;
const MOST_BYTES: u64 = 8 << 20;
/// What a file costs beside its name and its content.
const ROW_BYTES: u64 = 128;
/// How many may be open, and their bytes.
const FOR_AN_AUTHOR: (u32, i64) = (50, 32 << 20);
const FOR_A_WIKI: (u32, i64) = (500, 128 << 20);

/// Reads the id of a blob, as a proposal's file stores it.
pub fn blob_of(id: &Option<String>) -> Option<Oid> {
    id.as_ref()?.parse().ok()
}

/// Returns its id. One that its author has made already is not made again.
pub(super) fn propose(
    writer: &WriteContext,
    before: &Before<'_>,
    candidate: &impl Candidate,
) -> Result<i64> {
    let (changes, permit) = (candidate.changes(), &writer.permit);
    let had: HashSet<_> = changes.iter().filter_map(|one| one.old).map(|old| old.id).collect();
    let brought = || changes.iter().filter_map(|one| one.new).filter(|new| !had.contains(&new.id));
    let bytes = brought().map(|new| candidate.size(new)).sum::<anyhow::Result<u64>>()?;
    let bytes = bytes + changes.iter().map(|one| one.path.len() as u64 + ROW_BYTES).sum::<u64>();
    if changes.len() > MOST_FILES || bytes > MOST_BYTES {
        return Err(Error::TooLarge(
            "A proposal may hold 1,000 files, and 8 MiB. Propose less at a time.".into(),
        ));
    }
    let mut files = Vec::new();
    for change in changes {
        let id = |entry: Option<crate::repository::Entry>| entry.map(|entry| entry.id.to_string());
        let content = change
            .new
            .filter(|new| !had.contains(&new.id))
            .map(|new| candidate.content(new, before));
        files.push(ProposedFile {
            path: change.path.clone(),
            old: id(change.old),
            new: id(change.new),
            content: content.transpose()?,
        });
    }
    files.sort_by(|a, b| a.path.cmp(&b.path));
    let (message, renames) = (candidate.message()?, candidate.intent().renames.clone());
    let store = move |act: &ActorContext<'_>, permit: &crate::guard::permit::Permit| {
        let (wiki, author) = (permit.wiki(), permit.author());
        let user = act.actor.ok_or_else(|| anyhow::anyhow!("a contributor has no user"))?.id;
        // Among several gateways, a name may have been freed since, and this would miss its seals.
        let rules = act.db.rules(wiki.id)?;
        if !rules.iter().map(|rule| &rule.names).eq(wiki
            .policy
            .rules
            .iter()
            .map(|rule| &rule.names))
        {
            return Err(platform::Error::Overtaken);
        }
        let is_the_same = |one: &Proposal| {
            let key = |file: &ProposedFile| (file.path.clone(), file.old.clone(), file.new.clone());
            one.files.iter().map(key).eq(files.iter().map(key))
        };
        if let Some(same) =
            act.db.proposals_like(wiki.id, user, bytes as i64)?.into_iter().find(is_the_same)
        {
            return Ok(Some(same.id));
        }
        for (whose, (most, most_bytes)) in [(Some(user), FOR_AN_AUTHOR), (None, FOR_A_WIKI)] {
            let (count, used) = act.db.open_proposals(wiki.id, whose)?;
            if count >= most || used + bytes as i64 > most_bytes {
                return Ok(None);
            }
        }
        let mut proposal = Proposal {
            id: 0,
            user,
            author: author.name,
            email: author.email,
            via: permit.via(),
            message: message.trim().into(),
            renames,
            status: ProposalStatus::Open,
            reviewer: None,
            reason: None,
            created_at: act.now,
            files,
        };
        proposal.id = act.db.insert_proposal(wiki.id, &proposal, bytes as i64)?;
        announce(act, wiki, &proposal).map(|()| Some(proposal.id))
    };
    let hint = "Nothing was changed. Each person may have 50 open, of 32 MiB in all, and a wiki 500. Withdraw some, or wait for a review.";
    let too_many =
        Refusal::fixed(StatusCode::TOO_MANY_REQUESTS, "Too many proposals are waiting", hint);
    Ok(writer.outside.write(permit, store)?.ok_or(too_many)?)
}
