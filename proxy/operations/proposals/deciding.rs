//! Accepting, rejecting and withdrawing a proposal.

use std::collections::BTreeSet;

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::rights::{find_visible, may_withdraw, why_not_theirs_to_decide};
use super::staging::{Clash, stage};
use super::summary::Summary;
use crate::access::Flags;
use crate::guard::permit::Permit;
use crate::operations::WikiCall;
use crate::operations::arguments::given;
use crate::platform::proposals;
use crate::repository::Author;
use crate::store::{Proposal, ProposalStatus};
use crate::web::Refusal;
use crate::web::operation::Operation;
use crate::wiki::changes::WikiWriter;
use crate::wiki::changes::change_set::{ChangeSet, Credit};
use crate::wiki::changes::intent::Publishing;
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

const MAX_REASON_BYTES: usize = 4096;

#[derive(Deserialize, JsonSchema)]
pub struct AcceptProposal {
    pub id: u64,
    /// What reading it gave. It is then accepted only if it does just what that showed.
    pub preview: Option<String>,
    /// An owner's word that the files in `would_publish` may be read by more. It needs `preview`.
    pub publish: Option<bool>,
}

impl Operation<WikiCall> for AcceptProposal {
    type Output = Summary;
    const NEEDS: Flags = Flags::WRITE;

    async fn run(self, call: &WikiCall) -> Result<Summary> {
        call.write(Self::NEEDS, move |wiki| self.write(wiki)).await
    }
}

impl AcceptProposal {
    fn write(&self, wiki: &WikiWriter<'_>) -> Result<Summary> {
        let permit = wiki.permit;
        let proposal = find_open(wiki, self.id)?;
        if let Some(why) = why_not_theirs_to_decide(permit, &proposal) {
            return Err(not_allowed(why));
        }
        let mut changes = ChangeSet::new(wiki);
        if let Some(Clash { file, why, .. }) = stage(&mut changes, &proposal)?.first() {
            return Err(Error::conflict(format!(
                "It clashes in {file:?}: {why}. Nothing was changed. Reject it, or make the change \
                 yourself."
            )));
        }
        if let Some(digest) = given(&self.preview) {
            changes.require_preview(digest)?;
        }
        let would_publish = changes.would_publish(&proposal)?;
        changes.intent.publishing = self.confirm_publishing(permit, would_publish)?;
        changes.intent.accepts = Some(proposal.id);
        let reviewer = permit.author();
        changes.credit = Some(credit_for(&proposal, &reviewer));

        let outcome = wiki.commit(changes, Some(&proposal.message), "Update")?;
        let status = ProposalStatus::Accepted;
        // The decision is stored together with the commit, but there is no commit if the wiki has
        // all of the proposal already.
        if outcome.commit().is_none() {
            return store_decision(wiki, proposal, status, None);
        }
        Ok(Summary::of(wiki, Proposal { status, reviewer: Some(reviewer.name), ..proposal }))
    }

    /// Refuses to publish `files` unless an owner has seen them, and has said so.
    fn confirm_publishing(&self, permit: &Permit, files: BTreeSet<String>) -> Result<Publishing> {
        let asks_to_publish = self.publish == Some(true);
        if asks_to_publish && !permit.may_publish() {
            return Err(not_allowed("Only an owner can publish what a rule protects."));
        }
        if asks_to_publish && given(&self.preview).is_none() {
            let why = "publish needs the preview that reading the proposal gave.";
            return Err(Error::Invalid(why.into()));
        }
        let Some(file) = files.first() else { return Ok(Publishing::Nothing) };
        if !asks_to_publish {
            return Err(Error::conflict(format!(
                "It removes a file from under a rule, and writes {file:?}, where more people read. \
                 Nothing was changed. An owner can accept it with publish."
            )));
        }
        Ok(Publishing::Files(files))
    }
}

/// The commit of an accepted proposal is its author's, and its trailers name the reviewer and any
/// program that made the proposal.
fn credit_for(proposal: &Proposal, reviewer: &Author) -> Credit {
    let mut trailer = format!("Reviewed-by: {} <{}>", reviewer.name, reviewer.email);
    if let Some(via) = &proposal.via {
        trailer.push_str(&format!("\nVia: {via}"));
    }
    let author = Author { name: proposal.author.clone(), email: proposal.email.clone() };
    Credit { author, trailer: Some(trailer) }
}

#[derive(Deserialize, JsonSchema)]
pub struct RejectProposal {
    pub id: u64,
    /// For its author to read.
    pub reason: Option<String>,
}

impl Operation<WikiCall> for RejectProposal {
    type Output = Summary;
    const NEEDS: Flags = Flags::WRITE;

    async fn run(self, call: &WikiCall) -> Result<Summary> {
        call.write(Self::NEEDS, move |wiki| self.write(wiki)).await
    }
}

impl RejectProposal {
    /// An author who may not decide their proposal withdraws it by this operation.
    fn write(&self, wiki: &WikiWriter<'_>) -> Result<Summary> {
        let proposal = find_open(wiki, self.id)?;
        let status = match why_not_theirs_to_decide(wiki.permit, &proposal) {
            None => ProposalStatus::Rejected,
            Some(_) if may_withdraw(wiki.permit, &proposal) => ProposalStatus::Withdrawn,
            Some(why) => return Err(not_allowed(why)),
        };
        if self.reason.as_ref().is_some_and(|reason| reason.len() > MAX_REASON_BYTES) {
            return Err(Error::Invalid("reason may hold 4,096 bytes. Shorten it.".into()));
        }
        let reason = given(&self.reason).map(|reason| reason.trim().to_owned());
        store_decision(wiki, proposal, status, reason)
    }
}

fn find_open(wiki: &WikiReader<'_>, id: u64) -> Result<Proposal> {
    let proposal = find_visible(wiki, id)?;
    if proposal.status != ProposalStatus::Open {
        return Err(Error::conflict(format!("The proposal has been {} already.", proposal.status)));
    }
    Ok(proposal)
}

fn store_decision(
    wiki: &WikiReader<'_>,
    proposal: Proposal,
    status: ProposalStatus,
    reason: Option<String>,
) -> Result<Summary> {
    let reviewer = Some(wiki.permit.author().name);
    let decided = Proposal { status, reason, reviewer, ..proposal };
    let to_store = decided.clone();
    wiki.outside
        .write(wiki.permit, move |act, permit| proposals::decide(act, permit.wiki(), &to_store))?;
    Ok(Summary::of(wiki, decided))
}

fn not_allowed(why: &'static str) -> Error {
    Refusal::fixed(StatusCode::FORBIDDEN, "Not allowed", why).into()
}
