//! Tells a contributor that their change was proposed, and not made.

use serde::Serialize;

use crate::platform::proposals::address_of;
use crate::store::ProposalStatus;
use crate::wiki::changes::Outcome;
use crate::wiki::reading::WikiReader;

/// The answer of every write has these fields too, if its outcome was a proposal.
#[derive(Serialize)]
pub struct ProposalNotice {
    proposal: NewProposal,
    message: String,
}

#[derive(Serialize)]
struct NewProposal {
    id: i64,
    status: ProposalStatus,
    url: String,
}

impl ProposalNotice {
    /// Returns `None` unless the outcome is a proposal.
    pub fn of(wiki: &WikiReader<'_>, outcome: Outcome) -> Option<Self> {
        let Outcome::Proposed(id) = outcome else { return None };
        let url = address_of(wiki.config, wiki.permit.wiki(), id);
        Some(Self {
            proposal: NewProposal { id, status: ProposalStatus::Open, url },
            message: format!(
                "Not published. The wiki is unchanged until an editor accepts proposal {id}."
            ),
        })
    }
}
