//! The tab for a wiki's name, address and domains, and for giving it away or deleting it.

use askama::Template;
use axum::response::Response;

use crate::access::plans::{Feature, Plan};
use crate::dashboard::operations::domains::{Domains, ListDomains};
use crate::dashboard::operations::sharing::{GrantRow, ListGrants};
use crate::dashboard::operations::wikis::{GetSettings, Settings, Summary};
use crate::dashboard::pages::View;
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "settings.html")]
struct SettingsPage<'a> {
    view: &'a View,
    wiki: Summary,
    plan: Plan,
    domains: Domains,
    settings: Settings,
    /// The users to whom the wiki can be transferred.
    candidates: Vec<GrantRow>,
}

pub async fn show(view: &View) -> Result<Response, Refusal> {
    let (wiki, plan) = Summary::find_with_plan(&view.context, &view.slug()).await?;
    let mut candidates = view.get(ListGrants { slug: view.slug() }).await?.grants;
    candidates.retain(|grant| {
        let is_a_user = grant.name.is_some();
        is_a_user && grant.approved && !grant.is_first_owner
    });
    let domains = view.get(ListDomains { slug: view.slug() }).await?;
    let settings = view.get(GetSettings { slug: view.slug() }).await?;
    view.show(&SettingsPage { view, wiki, plan, domains, settings, candidates })
}
