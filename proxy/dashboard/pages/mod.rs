//! `/app`: pages that are rendered here, and work without script.

mod access_request;
mod account;
mod confirmations;
mod connecting;
mod diff;
mod following;
mod forms;
mod import;
mod json_fields;
mod operator;
mod report;
mod review;
mod view;
mod wiki;
mod wikis;

use std::fmt::Display;
use std::sync::Arc;

use axum::extract::RawPathParams;
use axum::routing::{MethodRouter, get, post};
use http::{HeaderMap, Method};
use view::{Page, View};

use super::operations::{Context, Services};
use crate::guard::identity::Principal;
use crate::guard::own_routes::{Fields, Hosts, OwnRoutes, Visit};
use crate::guard::route::CredentialUse;
use crate::web::redirect;

pub fn add_routes(routes: &mut OwnRoutes, services: &Arc<Services>) -> anyhow::Result<()> {
    let mut add =
        |path: &str, page: Page| routes.add(Hosts::PlatformOnly, path, handler(services, page));
    add("/app", |view| Box::pin(wikis::list(view)))?;
    add("/app/new", |view| Box::pin(wikis::new(view)))?;
    add("/app/account", |view| Box::pin(account::show(view)))?;
    add("/app/search", |view| Box::pin(following::search(view)))?;
    add("/app/watching", |view| Box::pin(following::watching(view)))?;
    add("/app/wikis/{slug}", |view| Box::pin(wiki::overview::show(view)))?;
    add("/app/wikis/{slug}/sharing", |view| Box::pin(wiki::sharing::show(view)))?;
    add("/app/wikis/{slug}/protection", |view| Box::pin(wiki::protection::show(view)))?;
    add("/app/wikis/{slug}/proposals", |view| Box::pin(review::proposals(view)))?;
    add("/app/wikis/{slug}/activity", |view| Box::pin(review::activity(view)))?;
    add("/app/wikis/{slug}/webhooks", |view| Box::pin(wiki::webhooks::show(view)))?;
    add("/app/wikis/{slug}/tokens", |view| Box::pin(wiki::tokens::show(view)))?;
    add("/app/wikis/{slug}/mirror", |view| Box::pin(wiki::mirror::show(view)))?;
    add("/app/wikis/{slug}/settings", |view| Box::pin(wiki::settings::show(view)))?;
    add("/app/wikis/{slug}/audit", |view| Box::pin(wiki::audit::show(view)))?;
    add("/app/operator", |view| Box::pin(operator::wikis(view)))?;
    add("/app/operator/users", |view| Box::pin(operator::users(view)))?;
    add("/app/operator/teams", |view| Box::pin(operator::teams(view)))?;
    add("/app/operator/plans", |view| Box::pin(operator::plans(view)))?;
    add("/app/operator/audit", |view| Box::pin(operator::audit(view)))?;

    routes.add(Hosts::PlatformOnly, "/app/", get(async || redirect("/app")))?;
    routes.add(Hosts::PlatformOnly, "/app/import", import_handler(services))?;
    routes.add_with(
        CredentialUse::Ignored,
        Hosts::PlatformOnly,
        "/app/unwatch",
        unwatch_handler(services),
    )?;
    routes.add(Hosts::All, "/auth/request-access", access_request_handler(services))
}

/// Shows `page` for a GET, and carries out the form on it for a POST.
fn handler(services: &Arc<Services>, page: Page) -> MethodRouter {
    let services = services.clone();
    let answer = async move |visit: Visit,
                             method: Method,
                             headers: HeaderMap,
                             in_path: RawPathParams,
                             fields: Fields| {
        if method == Method::POST && matches!(visit.principal, Principal::Anonymous) {
            return Err(forms::signed_out(&fields));
        }
        let slug = in_path.iter().next().map(|(_, slug)| slug.to_owned());
        let view = View::new(Context::of(&services, &visit)?, visit.target.clone(), slug, fields);
        if method == Method::POST {
            forms::submit(view, &headers, page).await
        } else {
            page(&view).await
        }
    };
    get(answer.clone()).post(answer)
}

/// The import's form carries a file, so `forms::submit` cannot read it.
fn import_handler(services: &Arc<Services>) -> MethodRouter {
    let show = {
        let services = services.clone();
        async move |visit: Visit, fields: Fields| {
            let context = Context::of(&services, &visit)?;
            import::form(&View::new(context, visit.target.clone(), None, fields))
        }
    };
    let services = services.clone();
    let submit =
        async move |visit, headers, body| import::submit(&services, visit, headers, body).await;
    get(show).post(submit)
}

fn unwatch_handler(services: &Arc<Services>) -> MethodRouter {
    let services = services.clone();
    let unwatch = async move |method, fields| following::unwatch(&services, method, fields).await;
    get(unwatch.clone()).post(unwatch)
}

fn access_request_handler(services: &Arc<Services>) -> MethodRouter {
    let services = services.clone();
    post(async move |visit, headers, fields| {
        access_request::submit(&services, visit, headers, fields).await
    })
}

/// Whether two values are displayed alike. The templates' macros compare values of several types.
fn same(left: impl Display, right: impl Display) -> bool {
    let left = left.to_string();
    let right = right.to_string();
    left == right
}
