//! Listing a wiki's proposals, and showing what one would do.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rights::{find_visible, is_author, keep_visible, why_not_theirs_to_decide};
use super::staging::{Clash, diff_as_proposed, stage};
use super::summary::Summary;
use crate::operations::{More, Pagination, WikiCall};
use crate::store::ProposalStatus;
use crate::web::operation::Operation;
use crate::wiki::Result;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::reading::WikiReader;

#[derive(Default, Deserialize, JsonSchema)]
pub struct ListProposals {
    status: Option<ProposalStatus>,
    #[serde(flatten)]
    pagination: Pagination,
}

#[derive(Serialize, JsonSchema)]
pub struct Proposals {
    /// The newest first: all for an editor, and their own for others.
    pub proposals: Vec<Summary>,
    total: usize,
    #[serde(flatten)]
    more: More,
}

impl Operation<WikiCall> for ListProposals {
    type Output = Proposals;

    async fn run(self, call: &WikiCall) -> Result<Proposals> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl ListProposals {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Proposals> {
        let wiki_id = wiki.permit.wiki().id;
        let stored = wiki.outside.read(move |db| db.proposals(wiki_id))?;
        let mut proposals = keep_visible(wiki, stored)?;
        if let Some(status) = self.status {
            proposals.retain(|proposal| proposal.status == status);
        }
        let total = proposals.len();
        let (proposals, more) = self.pagination.window(wiki.consumer).cut(proposals);
        let proposals = proposals.into_iter().map(|proposal| Summary::of(wiki, proposal)).collect();
        Ok(Proposals { proposals, total, more })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ReadProposal {
    pub id: u64,
}

#[derive(Serialize, JsonSchema)]
pub struct Details {
    #[serde(flatten)]
    pub summary: Summary,
    /// What accepting it would do. If it cannot be accepted, what its author changed.
    pub diff: String,
    /// Stands for this very diff, when it is accepted. Null if it cannot be.
    pub preview: Option<String>,
    /// The files that it writes where more people read than read a file that it removes. Only an
    /// owner can accept it then, with `publish`.
    pub would_publish: BTreeSet<String>,
    /// What keeps it from being accepted.
    pub clashes: Vec<Clash>,
    pub can_accept: bool,
    pub can_reject: bool,
    pub is_mine: bool,
}

impl Operation<WikiCall> for ReadProposal {
    type Output = Details;

    async fn run(self, call: &WikiCall) -> Result<Details> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl ReadProposal {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Details> {
        let permit = wiki.permit;
        let proposal = find_visible(wiki, self.id)?;
        let is_open = proposal.status == ProposalStatus::Open;
        // A reader who is kept from the history lacks the text that the proposal was made against.
        let can_be_staged =
            is_open && permit.read_limits().is_none_or(|read_limits| !read_limits.hides_history);
        let mut changes = ChangeSet::new(wiki);
        let clashes = if can_be_staged { stage(&mut changes, &proposal)? } else { Vec::new() };
        let applies_cleanly = can_be_staged && clashes.is_empty();

        let mut digest = None;
        let mut would_publish = BTreeSet::new();
        let diff = if applies_cleanly {
            let preview = changes.preview()?;
            digest = Some(preview.digest);
            would_publish = changes.would_publish(&proposal)?;
            preview.diff
        } else {
            diff_as_proposed(wiki, &proposal)?
        };

        let may_decide = why_not_theirs_to_decide(permit, &proposal).is_none();
        let may_show_it_to_its_readers = would_publish.is_empty() || permit.may_publish();
        let is_mine = is_author(permit, &proposal);
        Ok(Details {
            summary: Summary::of(wiki, proposal),
            diff,
            preview: digest,
            would_publish,
            clashes,
            can_accept: may_decide && applies_cleanly && may_show_it_to_its_readers,
            can_reject: is_open && (may_decide || is_mine),
            is_mine,
        })
    }
}
