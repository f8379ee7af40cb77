//! Who may see a proposal, and who may decide it.

use crate::guard::permit::Permit;
use crate::store::{Proposal, ProposedFile};
use crate::wiki::changes::proposing::blob_of;
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

pub fn is_author(permit: &Permit, proposal: &Proposal) -> bool {
    permit.user().is_some_and(|user| user.id == proposal.user)
}

/// Keeps the proposals that the caller made or could review, and whose every file and version they
/// may read.
pub fn keep_visible(wiki: &WikiReader<'_>, mut proposals: Vec<Proposal>) -> Result<Vec<Proposal>> {
    let permit = wiki.permit;
    proposals.retain(|proposal| is_author(permit, proposal) || permit.may_review());
    let Some(read_limits) = permit.read_limits() else { return Ok(proposals) };
    let files = proposals.iter().flat_map(|proposal| &proposal.files);
    let seals = wiki.outside.seals_on(permit, files.map(|file| file.path.as_str()))?;
    let may_read = |file: &ProposedFile| {
        let is_shown = |blob| read_limits.shows_version(&file.path, blob, &seals);
        blob_of(&file.old).is_none_or(is_shown) && blob_of(&file.new).is_none_or(is_shown)
    };
    proposals.retain(|proposal| proposal.files.iter().all(may_read));
    Ok(proposals)
}

/// Returns the proposal with this id. One that the caller may not see is not found.
pub fn find_visible(wiki: &WikiReader<'_>, id: u64) -> Result<Proposal> {
    let wiki_id = wiki.permit.wiki().id;
    let found = wiki.outside.read(move |db| db.proposal(wiki_id, id as i64))?;
    let mut visible = keep_visible(wiki, found.into_iter().collect())?;
    visible.pop().ok_or_else(|| {
        Error::NotFound("There is no such proposal. List them to see their ids.".into())
    })
}

/// Returns why the caller may not accept or reject a proposal, or `None` if they may.
pub fn why_not_theirs_to_decide(permit: &Permit, proposal: &Proposal) -> Option<&'static str> {
    if !permit.has_session() {
        return Some("A token cannot decide a proposal. An editor does that, signed in.");
    }
    if !permit.may_review() {
        return Some("Only an editor can decide a proposal.");
    }
    // What an agent proposed is the agent's, so the person whom it acts for can review it.
    if is_author(permit, proposal) && proposal.via.is_none() {
        return Some("Nobody accepts their own proposal. Ask another editor.");
    }
    if !proposal.files.iter().all(|file| permit.may_change(&file.path)) {
        return Some("It changes a protected page that you may not.");
    }
    None
}

/// A person may withdraw any proposal that was made in their name, and a program only its own.
pub fn may_withdraw(permit: &Permit, proposal: &Proposal) -> bool {
    is_author(permit, proposal) && (permit.has_session() || permit.via() == proposal.via)
}
