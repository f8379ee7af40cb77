//! The pages on which changes are looked at: proposals, activity and undo.

use askama::Template;
use axum::response::Response;

use super::{View, diff};
use crate::access::Flags;
use crate::base::clock::{HOUR, Time};
use crate::dashboard::operations::wikis::Summary;
use crate::operations::activity::{Activity, Actor, GetActivity};
use crate::operations::proposals::{self, Details, ListProposals, ReadProposal};
use crate::operations::undoing::{Undo, Undone};
use crate::store::ProposalStatus;
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "proposals.html")]
struct ProposalsPage<'a> {
    view: &'a View,
    wiki: Summary,
    open: Vec<proposals::Summary>,
    decided: Vec<proposals::Summary>,
    chosen: Option<Details>,
}

pub async fn proposals(view: &View) -> Result<Response, Refusal> {
    let context = &view.context;
    let slug = view.slug();
    let (wiki, _plan) = Summary::find_with_plan(context, &slug).await?;
    let listed = context.in_wiki(&slug, ListProposals::default()).await?.proposals;
    let (open, decided) =
        listed.into_iter().partition(|proposal| proposal.status == ProposalStatus::Open);
    let chosen = match view.field("id").parse() {
        Ok(id) => Some(context.in_wiki(&slug, ReadProposal { id }).await?),
        Err(_) => None,
    };
    view.show(&ProposalsPage { view, wiki, open, decided, chosen })
}

#[derive(Template)]
#[template(path = "activity.html")]
struct ActivityPage<'a> {
    view: &'a View,
    wiki: Summary,
    activity: Activity,
    preview: Option<UndoPreview>,
}

/// What an undo would do.
struct UndoPreview {
    /// The time that the undo goes back to.
    since: String,
    undone: Undone,
}

/// One day in the chart of an actor's changes.
struct Bar {
    count: u32,
    /// The bar's height, from 1 for a day with no change to 24 for the busiest day.
    height: u32,
}

fn bars(actor: &Actor) -> Vec<Bar> {
    let busiest = actor.by_day.iter().copied().max().unwrap_or(0);
    let bar = |&count: &u32| {
        let height = if count == 0 { 1 } else { 3 + count * 21 / busiest };
        Bar { count, height }
    };
    actor.by_day.iter().map(bar).collect()
}

pub async fn activity(view: &View) -> Result<Response, Refusal> {
    let slug = view.slug();
    let wiki = Summary::find_managed(&view.context, &slug).await?;
    let preview = preview_undo(view).await?;
    let activity = view.context.in_wiki(&slug, GetActivity { days: None }).await?;
    view.show(&ActivityPage { view, wiki, activity, preview })
}

/// Returns `None` unless the page was asked for a preview. The form that carries out the undo has
/// the same fields, and is told apart by its `do`.
async fn preview_undo(view: &View) -> Result<Option<UndoPreview>, Refusal> {
    let Some(who) = view.fields.get("who") else { return Ok(None) };
    if view.fields.get("do").is_some() {
        return Ok(None);
    }
    let since = match view.fields.get("since") {
        Some(since) => since.to_owned(),
        None => {
            let hours: u16 = view.field("hours").parse().unwrap_or(1);
            (Time::now() - HOUR * u32::from(hours)).to_string()
        }
    };
    let undo = Undo {
        who: who.into(),
        via: Some(view.field("via").into()),
        since: since.clone(),
        dry_run: Some(true),
        preview: None,
    };
    let undone = view.context.in_wiki(&view.slug(), undo).await?;
    Ok(Some(UndoPreview { since, undone }))
}
