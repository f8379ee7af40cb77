//! What every answer about a proposal says of it.

use schemars::JsonSchema;
use serde::Serialize;

use crate::base::clock::Time;
use crate::operations::touched::Touched;
use crate::platform::proposals::address_of;
use crate::store::{Proposal, ProposalStatus};
use crate::wiki::reading::WikiReader;

const MAX_PAGES_LISTED: usize = 20;

#[derive(Serialize, JsonSchema)]
pub struct Summary {
    pub id: i64,
    pub status: ProposalStatus,
    pub author: String,
    /// The token or the client that made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub via: Option<String>,
    pub message: String,
    pub created_at: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reviewer: Option<String>,
    /// Why it was rejected.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    pub url: String,
    pages: Vec<Touched>,
}

impl Summary {
    pub(super) fn of(wiki: &WikiReader<'_>, proposal: Proposal) -> Self {
        let paths = wiki.pages_of(proposal.files.iter().map(|file| &file.path));
        Self {
            id: proposal.id,
            status: proposal.status,
            author: proposal.author,
            via: proposal.via,
            message: proposal.message,
            created_at: proposal.created_at,
            reviewer: proposal.reviewer,
            reason: proposal.reason,
            url: address_of(wiki.config, wiki.permit.wiki(), proposal.id),
            pages: Touched::all(paths.into_iter().take(MAX_PAGES_LISTED)),
        }
    }

    /// Returns the paths of the proposal's pages, with commas between them.
    pub fn paths(&self) -> String {
        let paths: Vec<&str> = self.pages.iter().map(|page| page.path.as_str()).collect();
        paths.join(", ")
    }
}
