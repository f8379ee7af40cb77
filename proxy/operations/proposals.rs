//! Listing, reading and deciding proposals.

use std::collections::BTreeSet;

use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::batch::Touched;
use super::editing::given;
use super::proposed::{Clash, diff_as_proposed, stage};
use super::{More, Pagination, WikiCall};
use crate::access::Flags;
use crate::base::clock::Time;
use crate::guard::permit::Permit;
use crate::platform::proposals::{self, address_of};
use crate::repository::Author;
use crate::store::{Proposal, ProposalStatus, ProposedFile};
use crate::web::Refusal;
use crate::web::operation::Operation;
use crate::wiki::changes::WikiWriter;
use crate::wiki::changes::change_set::{ChangeSet, Credit};
use crate::wiki::changes::intent::Publishing;
use crate::wiki::changes::proposing::blob_of;
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

fn is_own(permit: &Permit, proposal: &Proposal) -> bool {
    permit.user().is_some_and(|user| user.id == proposal.user)
}

/// Those that are theirs or that they could review, and whose every file and version they may read.
fn visible(wiki: &WikiReader<'_>, mut proposals: Vec<Proposal>) -> Result<Vec<Proposal>> {
    let permit = wiki.permit;
    proposals.retain(|one| is_own(permit, one) || permit.may_review());
    let Some(cut) = permit.cut() else { return Ok(proposals) };
    let files = proposals.iter().flat_map(|one| &one.files);
    let seals = wiki.outside.seals_on(permit, files.map(|file| &*file.path))?;
    let shows = |file: &ProposedFile| {
        let mut versions = [&file.old, &file.new].into_iter().filter_map(blob_of);
        versions.all(|blob| cut.shows_version(&file.path, blob, &seals))
    };
    proposals.retain(|one| one.files.iter().all(shows));
    Ok(proposals)
}

fn find(wiki: &WikiReader<'_>, id: u64) -> Result<Proposal> {
    let own = wiki.permit.wiki().id;
    let found = wiki.outside.read(move |db| db.proposal(own, id as i64))?;
    visible(wiki, found.into_iter().collect())?.pop().ok_or_else(|| {
        Error::NotFound("There is no such proposal. List them to see their ids.".into())
    })
}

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
    fn of(wiki: &WikiReader<'_>, proposal: Proposal) -> Result<Self> {
        let Proposal {
            id, status, author, via, message, created_at, reviewer, reason, files, ..
        } = proposal;
        let paths: BTreeSet<String> =
            files.iter().filter_map(|file| wiki.page_of(&file.path)).collect();
        let (url, pages) = (
            address_of(wiki.config, wiki.permit.wiki(), id),
            paths.into_iter().take(20).map(|path| Touched { path }).collect(),
        );
        Ok(Self { id, status, author, via, message, created_at, reviewer, reason, url, pages })
    }

    pub fn paths(&self) -> String {
        self.pages.iter().map(|page| &*page.path).collect::<Vec<_>>().join(", ")
    }
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct ListProposals {
    status: Option<ProposalStatus>,
    #[serde(flatten)]
    window: Pagination,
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
        let own = wiki.permit.wiki().id;
        let mut all = visible(wiki, wiki.outside.read(move |db| db.proposals(own))?)?;
        all.retain(|one| self.status.is_none_or(|status| status == one.status));
        let total = all.len();
        let (all, more) = self.window.cut(wiki.consumer, usize::MAX, all);
        Ok(Proposals {
            proposals: all.into_iter().map(|one| Summary::of(wiki, one)).collect::<Result<_>>()?,
            total,
            more,
        })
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

/// What an agent proposed is the agent's, so the person whom it acts for can review it.
fn why_not_theirs_to_decide(permit: &Permit, proposal: &Proposal) -> Option<&'static str> {
    match () {
        _ if !permit.is_a_person() => {
            Some("A token cannot decide a proposal. An editor does that, signed in.")
        }
        _ if !permit.may_review() => Some("Only an editor can decide a proposal."),
        _ if is_own(permit, proposal) && proposal.via.is_none() => {
            Some("Nobody accepts their own proposal. Ask another editor.")
        }
        _ if !proposal.files.iter().all(|file| permit.may_change(&file.path)) => {
            Some("It changes a protected page that you may not.")
        }
        _ => None,
    }
}

impl Operation<WikiCall> for ReadProposal {
    type Output = Details;

    async fn run(self, call: &WikiCall) -> Result<Details> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl ReadProposal {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Details> {
        let (permit, proposal) = (wiki.permit, find(wiki, self.id)?);
        let is_open = proposal.status == ProposalStatus::Open;
        // Such a reader lacks the text that it was made against.
        let can_be_staged = is_open && permit.cut().is_none_or(|cut| !cut.lacks_history);
        let mut changes = ChangeSet::new(wiki);
        let clashes = if can_be_staged { stage(&mut changes, &proposal)? } else { Vec::new() };
        let (diff, preview, would_publish) = if can_be_staged && clashes.is_empty() {
            let preview = changes.preview()?;
            (preview.diff, Some(preview.digest), changes.would_publish(&proposal)?)
        } else {
            (diff_as_proposed(wiki, &proposal)?, None, BTreeSet::new())
        };
        let may_decide = why_not_theirs_to_decide(permit, &proposal).is_none();
        let is_mine = is_own(permit, &proposal);
        Ok(Details {
            can_accept: may_decide
                && preview.is_some()
                && (would_publish.is_empty() || permit.may_publish()),
            can_reject: is_open && (may_decide || is_mine),
            summary: Summary::of(wiki, proposal)?,
            diff,
            preview,
            would_publish,
            clashes,
            is_mine,
        })
    }
}

fn open(wiki: &WikiReader<'_>, id: u64) -> Result<Proposal> {
    match find(wiki, id)? {
        open if open.status == ProposalStatus::Open => Ok(open),
        other => Err(Error::Conflict {
            message: format!("The proposal has been {} already.", other.status),
            current_revision: None,
        }),
    }
}

fn refused(why: &'static str) -> Error {
    Refusal::fixed(StatusCode::FORBIDDEN, "Not allowed", why).into()
}

fn decide(
    wiki: &WikiReader<'_>,
    proposal: Proposal,
    status: ProposalStatus,
    reason: Option<String>,
) -> Result<Summary> {
    let permit = wiki.permit;
    let decided = Proposal { status, reason, reviewer: Some(permit.author().name), ..proposal };
    let stored = decided.clone();
    wiki.outside
        .write(permit, move |act, permit| proposals::decide(act, permit.wiki(), &stored))?;
    Summary::of(wiki, decided)
}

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
        let (permit, proposal) = (wiki.permit, open(wiki, self.id)?);
        why_not_theirs_to_decide(permit, &proposal).map_or(Ok(()), |why| Err(refused(why)))?;
        let mut changes = ChangeSet::new(wiki);
        if let Some(Clash { file, why, .. }) = stage(&mut changes, &proposal)?.first() {
            let message = format!(
                "It clashes in {file:?}: {why}. Nothing was changed. Reject it, or make the change yourself."
            );
            return Err(Error::Conflict { message, current_revision: None });
        }
        given(&self.preview).map(|digest| changes.require_preview(digest)).transpose()?;
        changes.intent.publishing = self.confirmed(permit, changes.would_publish(&proposal)?)?;
        changes.intent.accepts = Some(proposal.id);

        let Author { name, email } = permit.author();
        let via = proposal.via.as_ref().map(|via| format!("\nVia: {via}")).unwrap_or_default();
        changes.credit = Some(Credit {
            author: Author { name: proposal.author.clone(), email: proposal.email.clone() },
            trailer: Some(format!("Reviewed-by: {name} <{email}>{via}")),
        });
        // A commit records the decision with itself. There is none if the wiki has it all already.
        match wiki.commit(changes, Some(&proposal.message), "Update")?.commit() {
            None => decide(wiki, proposal, ProposalStatus::Accepted, None),
            Some(_) => {
                let status = ProposalStatus::Accepted;
                Summary::of(wiki, Proposal { status, reviewer: Some(name), ..proposal })
            }
        }
    }
}

impl AcceptProposal {
    /// Refuses to publish `files` unless an owner has seen them, and said so.
    fn confirmed(&self, permit: &Permit, files: BTreeSet<String>) -> Result<Publishing> {
        let is_asked = self.publish == Some(true);
        if is_asked && !permit.may_publish() {
            return Err(refused("Only an owner can publish what a rule protects."));
        }
        if is_asked && given(&self.preview).is_none() {
            return Err(Error::Invalid(
                "publish needs the preview that reading the proposal gave.".into(),
            ));
        }
        match files.first() {
            None => Ok(Publishing::Nothing),
            Some(_) if is_asked => Ok(Publishing::Files(files)),
            Some(file) => Err(Error::Conflict {
                message: format!(
                    "It removes a file from under a rule, and writes {file:?}, where more people read. \
                     Nothing was changed. An owner can accept it with publish."
                ),
                current_revision: None,
            }),
        }
    }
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
    /// Its author withdraws it so.
    fn write(&self, wiki: &WikiWriter<'_>) -> Result<Summary> {
        let (permit, proposal) = (wiki.permit, open(wiki, self.id)?);
        let status = match why_not_theirs_to_decide(permit, &proposal) {
            None => ProposalStatus::Rejected,
            Some(_)
                if is_own(permit, &proposal)
                    && (permit.is_a_person() || permit.via() == proposal.via) =>
            {
                ProposalStatus::Withdrawn
            }
            Some(why) => return Err(refused(why)),
        };
        if self.reason.as_ref().is_some_and(|reason| reason.len() > 4096) {
            return Err(Error::Invalid("reason may hold 4,096 bytes. Shorten it.".into()));
        }
        decide(wiki, proposal, status, given(&self.reason).map(|reason| reason.trim().into()))
    }
}
