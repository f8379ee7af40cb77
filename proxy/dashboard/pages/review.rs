//! The pages on which changes are looked at: proposals, activity and undo.

use askama::Template;
use axum::response::Response;

use super::View;
use crate::base::clock::Time;
use crate::dashboard::operations::wikis::Summary;
use crate::operations::activity::{Activity, Actor, GetActivity};
use crate::operations::proposals;
use crate::operations::proposals::{Details, ListProposals, ReadProposal};
use crate::operations::undoing::{Undo, Undone};
use crate::store::ProposalStatus;
use crate::web::Refusal;
use crate::wiki::changes::previews::NOT_SHOWN;

/// One line of a diff. Of a line that replaces another, `text[1]` is the part that differs.
struct Line<'a> {
    class: &'static str,
    text: [&'a str; 3],
}

fn hides_some(diff: &str) -> bool {
    diff.contains(&format!("\n@@ {NOT_SHOWN}"))
}

fn lines(diff: &str) -> Vec<Line<'_>> {
    let line = |line| {
        let kinds =
            [("=== ", "file"), ("@@ -", "gap"), ("+", "added"), ("-", "removed"), (" ", "same")];
        let found = kinds
            .into_iter()
            .find_map(|(mark, class)| Some((class, str::strip_prefix(line, mark)?)));
        let (class, text) = found.unwrap_or(("note", line.trim_matches(['@', ' '])));
        Line { class, text: [if class == "gap" { "" } else { text }, "", ""] }
    };
    let mut lines: Vec<Line<'_>> = diff.lines().map(line).collect();
    for at in 1..lines.len() {
        if let [old, new] = &mut lines[at - 1..=at]
            && (old.class, new.class) == ("removed", "added")
        {
            let (a, b) = (old.text[0], new.text[0]);
            let shared = |pairs: &mut dyn Iterator<Item = (&str, &str)>| {
                pairs.take_while(|(a, b)| a == b).map(|(a, _)| a.len()).sum::<usize>()
            };
            let start = shared(&mut a.split_inclusive(' ').zip(b.split_inclusive(' ')));
            let end = shared(
                &mut a[start..]
                    .split_inclusive(' ')
                    .rev()
                    .zip(b[start..].split_inclusive(' ').rev()),
            );
            if start + end > 0 {
                [old.text, new.text] = [a, b].map(|text| {
                    [&text[..start], &text[start..text.len() - end], &text[text.len() - end..]]
                });
            }
        }
    }
    lines
}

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
    let (context, slug) = (&view.context, view.slug());
    let (wiki, _) = Summary::with_plan(context, &slug).await?;
    let all = context.in_wiki(&slug, ListProposals::default()).await?.proposals;
    let (open, decided) = all.into_iter().partition(|one| one.status == ProposalStatus::Open);
    let chosen = match view.query("id").parse() {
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
    /// With the time that it goes back to.
    preview: Option<(String, Undone)>,
}

/// The height of each day's bar, from 1 to 24.
fn bars(actor: &Actor) -> Vec<(u32, u32)> {
    let most = actor.by_day.iter().copied().max().unwrap_or(0).max(1);
    actor
        .by_day
        .iter()
        .map(|count| (*count, if *count == 0 { 1 } else { 3 + count * 21 / most }))
        .collect()
}

pub async fn activity(view: &View) -> Result<Response, Refusal> {
    let (context, slug) = (&view.context, view.slug());
    let wiki = Summary::find(context, &slug).await?;
    let mut preview = None;
    if let Some(who) = view.fields.get("who").filter(|_| view.fields.get("do").is_none()) {
        let hours_ago = || {
            Time(Time::now().0 - 3600 * view.query("hours").parse().unwrap_or(1_u16) as i64)
                .to_string()
        };
        let since = view.fields.get("since").map_or_else(hours_ago, str::to_owned);
        let undo = Undo {
            who: who.into(),
            via: Some(view.query("via").into()),
            since: since.clone(),
            dry_run: Some(true),
            preview: None,
        };
        preview = Some((since, context.in_wiki(&slug, undo).await?));
    }
    view.show(&ActivityPage {
        view,
        wiki,
        activity: context.in_wiki(&slug, GetActivity { days: None }).await?,
        preview,
    })
}
