//! Listing, reading and deciding proposals.

use git2::Oid;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::batch::Touched;
use super::editing::given;
use super::{More, Operation, Pagination};
use crate::access::{Flags, Key, Rule, Sight};
use crate::base::clock::Time;
use crate::guard::permit::Permit;
use crate::platform;
use crate::repository::Author;
use crate::store::{Proposal, ProposalStatus, ProposedFile};
use crate::web::Refusal;
use crate::wiki::changes::applying::{Obstacle, Wish};
use crate::wiki::changes::change_set::{ChangeSet, Credit};
use crate::wiki::changes::proposing::{address_of, announce};
use crate::wiki::{Error, JobContext, Result};

fn is_own(permit: &Permit, proposal: &Proposal) -> bool {
    permit.user().is_some_and(|user| user.id == proposal.user)
}

/// It may have been made before a protected page moved, so a rule's former names count too.
fn may_see(permit: &Permit, proposal: &Proposal) -> bool {
    let is_own = is_own(permit, proposal);
    let shows = |file: &ProposedFile| {
        permit.cut().is_none_or(|cut| cut.sight(&file.path, false, |_| is_own) == Sight::All)
    };
    (is_own || permit.may_review()) && proposal.files.iter().all(shows)
}

fn find(wiki: &JobContext<'_>, id: u64) -> Result<Proposal> {
    let (permit, own) = (wiki.permit()?, wiki.permit()?.wiki().id);
    let found = wiki
        .outside
        .read(move |db| db.proposal(own, id as i64))?
        .filter(|one| may_see(permit, one));
    found.ok_or_else(|| {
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
    fn of(wiki: &JobContext<'_>, proposal: Proposal) -> Result<Self> {
        let Proposal {
            id, status, author, via, message, created_at, reviewer, reason, files, ..
        } = proposal;
        let paths: std::collections::BTreeSet<String> =
            files.iter().filter_map(|file| wiki.page_of(&file.path)).collect();
        let (url, pages) = (
            address_of(&wiki.outside.config, wiki.permit()?.wiki(), id),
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

impl Operation for ListProposals {
    type Output = Proposals;

    fn run(&self, wiki: &JobContext<'_>) -> Result<Proposals> {
        let (permit, own) = (wiki.permit()?, wiki.permit()?.wiki().id);
        let mut all = wiki.outside.read(move |db| db.proposals(own))?;
        all.retain(|one| {
            self.status.is_none_or(|status| status == one.status) && may_see(permit, one)
        });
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
    /// What its author changed.
    pub diff: String,
    /// What keeps it from being accepted.
    pub clashes: Vec<Clash>,
    pub can_accept: bool,
    pub can_reject: bool,
    pub is_mine: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct Clash {
    pub file: String,
    pub why: &'static str,
    /// The lines as proposed, and as they are now.
    pub lines: Vec<[String; 2]>,
}

/// Stages it on the wiki as that is now. Returns what its author changed, and what is in its way.
fn stage(changes: &mut ChangeSet<'_>, proposal: &mut Proposal) -> Result<(String, Vec<Clash>)> {
    for content in proposal.files.iter_mut().filter_map(|file| file.content.take()) {
        changes.hold(content)?;
    }
    let id = |text: &Option<String>| text.as_ref().and_then(|text| text.parse::<Oid>().ok());
    let mut wishes: Vec<Wish<'_>> = proposal
        .files
        .iter()
        .map(|file| Wish {
            from: &file.path,
            to: &file.path,
            old: id(&file.old),
            new: id(&file.new),
        })
        .collect();
    for (old, new) in &proposal.renames {
        let (old, new) = (Key::of_folder(old), Key::of_folder(new));
        let rest = |wish: &Wish<'_>, root: &Key| {
            Key::of(wish.to).within(root).map(|rest| (rest.to_owned(), wish.to.ends_with(".md")))
        };
        pair_up(&mut wishes, |gone| rest(gone, &old), |added| rest(added, &new));
    }
    let (wiki, diff, mut clashes) = (changes.wiki, changes.diff_of_all(&wishes)?, Vec::new());
    // Such a reader lacks the text that it was made against.
    if wiki.permit()?.cut().is_some_and(|cut| cut.lacks_history) {
        return Ok((diff, clashes));
    }
    changes.renames.extend(proposal.renames.clone());
    for wish in &wishes {
        let (then, now) = (Key::of(wish.from), Key::of(&changes.places_of(wish)?.0));
        let differs = |rule: &Rule| {
            rule.reach.covers(&now) != rule.reach.places.iter().any(|one| one.area.covers(&then))
        };
        let obstacle = match then != now && wiki.policy.rules.iter().any(differs) {
            true => Some(Obstacle {
                why: "it has moved since, to where other rules hold",
                clashes: Vec::new(),
            }),
            false => changes.apply(wish)?,
        };
        if let Some(Obstacle { why, clashes: found }) = obstacle {
            let lines = found.into_iter().take(20).map(|one| [one.ours, one.theirs]).collect();
            clashes.push(Clash { file: wish.to.into(), why, lines });
        }
    }
    Ok((diff, clashes))
}

/// Makes one wish of each removal and addition that have the same mark.
pub(in crate::wiki) fn pair_up<'a, M: Eq + std::hash::Hash>(
    wishes: &mut Vec<Wish<'a>>,
    of_gone: impl Fn(&Wish<'a>) -> Option<M>,
    of_added: impl Fn(&Wish<'a>) -> Option<M>,
) {
    let gone = wishes.iter().filter(|wish| wish.new.is_none());
    let mut gone: std::collections::HashMap<M, _> =
        gone.filter_map(|wish| Some((of_gone(wish)?, (wish.from, wish.old)))).collect();
    let mut paired = std::collections::HashSet::new();
    for wish in wishes.iter_mut().filter(|wish| wish.old.is_none()) {
        if let Some(source) = of_added(wish).and_then(|mark| gone.remove(&mark)) {
            (wish.from, wish.old) = source;
            paired.insert(wish.from);
        }
    }
    wishes.retain(|wish| wish.new.is_some() || !paired.contains(wish.from));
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

impl Operation for ReadProposal {
    type Output = Details;

    fn run(&self, wiki: &JobContext<'_>) -> Result<Details> {
        let (permit, mut proposal) = (wiki.permit()?, find(wiki, self.id)?);
        let (diff, mut clashes) = stage(&mut ChangeSet::new(wiki), &mut proposal)?;
        let (is_open, is_mine) =
            (proposal.status == ProposalStatus::Open, is_own(permit, &proposal));
        let may_decide = why_not_theirs_to_decide(permit, &proposal).is_none();
        clashes.retain(|_| is_open);
        Ok(Details {
            can_accept: is_open && may_decide && clashes.is_empty(),
            can_reject: is_open && (may_decide || is_mine),
            summary: Summary::of(wiki, proposal)?,
            diff: wiki.cut_short(diff),
            clashes,
            is_mine,
        })
    }
}

fn open(wiki: &JobContext<'_>, id: u64) -> Result<Proposal> {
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
    wiki: &JobContext<'_>,
    proposal: Proposal,
    status: ProposalStatus,
    reason: Option<String>,
) -> Result<Summary> {
    let permit = wiki.permit()?;
    let decided = Proposal { status, reason, reviewer: Some(permit.author().name), ..proposal };
    let stored = decided.clone();
    wiki.outside.write(permit, move |act, permit| {
        if !act.db.decide_proposal(permit.wiki().id, &stored, act.now)? {
            return Err(platform::Error::Conflict("The proposal has been decided already.".into()));
        }
        announce(act, permit.wiki(), &stored)
    })?;
    Summary::of(wiki, decided)
}

#[derive(Deserialize, JsonSchema)]
pub struct AcceptProposal {
    pub id: u64,
}

impl Operation for AcceptProposal {
    type Output = Summary;
    const NEEDS: Flags = Flags::WRITE;

    fn run(&self, wiki: &JobContext<'_>) -> Result<Summary> {
        let (permit, mut proposal, mut changes) =
            (wiki.permit()?, open(wiki, self.id)?, ChangeSet::new(wiki));
        why_not_theirs_to_decide(permit, &proposal).map_or(Ok(()), |why| Err(refused(why)))?;
        if let Some(Clash { file, why, .. }) = stage(&mut changes, &mut proposal)?.1.first() {
            let message = format!(
                "It clashes in {file:?}: {why}. Nothing was changed. Reject it, or make the change yourself."
            );
            return Err(Error::Conflict { message, current_revision: None });
        }
        if let ([(old, new)], None) = (&proposal.renames[..], &proposal.via) {
            super::renaming::mend_staged_links(&mut changes, old, new)?;
        }
        let (Author { name, email }, via) =
            (permit.author(), proposal.via.as_ref().map(|via| format!("\nVia: {via}")));
        changes.credit = Some(Credit {
            author: Author { name: proposal.author.clone(), email: proposal.email.clone() },
            trailer: format!("Reviewed-by: {name} <{email}>{}", via.unwrap_or_default()),
        });
        changes.commit(Some(&proposal.message), "Update")?;
        decide(wiki, proposal, ProposalStatus::Accepted, None)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RejectProposal {
    pub id: u64,
    /// For its author to read.
    pub reason: Option<String>,
}

impl Operation for RejectProposal {
    type Output = Summary;
    const NEEDS: Flags = Flags::WRITE;

    /// Its author withdraws it so.
    fn run(&self, wiki: &JobContext<'_>) -> Result<Summary> {
        let (permit, proposal) = (wiki.permit()?, open(wiki, self.id)?);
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
