//! The operator's pages.

use askama::Template;
use axum::response::Response;

use super::View;
use crate::access::plans::{self, Feature, Plan};
use crate::dashboard::operations::audit::{Log, PlatformAudit};
use crate::dashboard::operations::operator::{AllPlans, AllUsers, AllWikis, Filter, Users, Wikis};
use crate::dashboard::operations::teams::{AllTeams, Teams};
use crate::web::Refusal;

fn filter(view: &View) -> Filter {
    Filter { search: Some(view.field("search").into()), offset: view.field("offset").parse().ok() }
}

#[derive(Template)]
#[template(path = "operator-wikis.html")]
struct WikisPage<'a> {
    view: &'a View,
    list: Wikis,
}

pub async fn wikis(view: &View) -> Result<Response, Refusal> {
    view.show(&WikisPage { view, list: view.get(AllWikis(filter(view))).await? })
}

#[derive(Template)]
#[template(path = "operator-users.html")]
struct UsersPage<'a> {
    view: &'a View,
    list: Users,
    plans: Vec<Plan>,
}

pub async fn users(view: &View) -> Result<Response, Refusal> {
    let list = view.get(AllUsers(filter(view))).await?;
    let plans = view.get(AllPlans {}).await?.plans;
    view.show(&UsersPage { view, list, plans })
}

#[derive(Template)]
#[template(path = "operator-teams.html")]
struct TeamsPage<'a> {
    view: &'a View,
    list: Teams,
}

pub async fn teams(view: &View) -> Result<Response, Refusal> {
    view.show(&TeamsPage { view, list: view.get(AllTeams {}).await? })
}

#[derive(Template)]
#[template(path = "operator-plans.html")]
struct PlansPage<'a> {
    view: &'a View,
    plans: &'a [Plan],
    rows: Vec<PlansRow>,
}

/// One limit or feature, with a cell for each plan.
struct PlansRow {
    heading: &'static str,
    cells: Vec<String>,
}

impl PlansRow {
    fn of_limit(
        heading: &'static str,
        plans: &[Plan],
        limit_of: fn(&Plan) -> Option<u64>,
        in_words: fn(u64) -> String,
    ) -> Self {
        let cell = |plan| limit_of(plan).map_or("No limit".into(), in_words);
        Self { heading, cells: plans.iter().map(cell).collect() }
    }

    fn of_feature(feature: Feature, plans: &[Plan]) -> Self {
        let cell = |plan: &Plan| String::from(if plan.has(feature) { "Yes" } else { "No" });
        Self { heading: feature.title(), cells: plans.iter().map(cell).collect() }
    }
}

pub async fn plans(view: &View) -> Result<Response, Refusal> {
    let plans = view.get(AllPlans {}).await?.plans;
    let number = |count: u64| count.to_string();
    let mut rows = vec![
        PlansRow::of_limit("Wikis for each user", &plans, |plan| plan.wikis, number),
        PlansRow::of_limit("Pages", &plans, |plan| plan.pages, number),
        PlansRow::of_limit("Collaborators", &plans, |plan| plan.collaborators, number),
        PlansRow::of_limit(
            "Attachments",
            &plans,
            |plan| plan.attachments_bytes,
            plans::format_size,
        ),
        PlansRow::of_limit(
            "One attachment",
            &plans,
            |plan| plan.attachment_bytes,
            plans::format_size,
        ),
        PlansRow::of_limit(
            "Disk, with history",
            &plans,
            |plan| plan.disk_bytes,
            plans::format_size,
        ),
    ];
    for feature in Feature::ALL {
        rows.push(PlansRow::of_feature(*feature, &plans));
    }
    view.show(&PlansPage { view, plans: &plans, rows })
}

#[derive(Template)]
#[template(path = "operator-audit.html")]
struct AuditPage<'a> {
    view: &'a View,
    log: Log,
}

pub async fn audit(view: &View) -> Result<Response, Refusal> {
    let log = view.get(PlatformAudit { before: view.field("before").parse().ok() }).await?;
    view.show(&AuditPage { view, log })
}
