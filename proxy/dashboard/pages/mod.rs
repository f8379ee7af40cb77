//! `/app`: pages that are rendered here, and work without script.

mod account;
mod following;
mod forms;
mod import;
mod operator;
mod review;
mod view;
mod wiki;
mod wikis;

use std::sync::Arc;

use askama::Template;
use axum::extract::RawPathParams;
use axum::response::Response;
use axum::routing::{get, post};
use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, StatusCode};
use view::View;

use super::operations::sharing::AskForAccess;
use super::operations::{Context, Services};
use crate::guard::identity::Principal;
use crate::guard::own_routes::{Fields, On, OwnRoutes, Visit};
use crate::guard::route::Credentials;
use crate::web::operation::Operation;
use crate::web::{Refusal, redirect, render};

type Page = for<'a> fn(&'a View) -> BoxFuture<'a, Result<Response, Refusal>>;

pub fn add_routes(routes: &mut OwnRoutes, services: &Arc<Services>) -> anyhow::Result<()> {
    let pages: [(&str, Page); 21] = [
        ("/app", |view| Box::pin(wikis::list(view))),
        ("/app/new", |view| Box::pin(wikis::new(view))),
        ("/app/import", |view| Box::pin(import::form(view))),
        ("/app/account", |view| Box::pin(account::show(view))),
        ("/app/wikis/{slug}", |view| Box::pin(wiki::overview(view))),
        ("/app/wikis/{slug}/sharing", |view| Box::pin(wiki::sharing(view))),
        ("/app/wikis/{slug}/protection", |view| Box::pin(wiki::protection(view))),
        ("/app/search", |view| Box::pin(following::search(view))),
        ("/app/watching", |view| Box::pin(following::watching(view))),
        ("/app/wikis/{slug}/proposals", |view| Box::pin(review::proposals(view))),
        ("/app/wikis/{slug}/activity", |view| Box::pin(review::activity(view))),
        ("/app/wikis/{slug}/webhooks", |view| Box::pin(following::webhooks(view))),
        ("/app/wikis/{slug}/tokens", |view| Box::pin(wiki::tokens(view))),
        ("/app/wikis/{slug}/mirror", |view| Box::pin(wiki::mirror(view))),
        ("/app/wikis/{slug}/settings", |view| Box::pin(wiki::settings(view))),
        ("/app/wikis/{slug}/audit", |view| Box::pin(wiki::audit(view))),
        ("/app/operator", |view| Box::pin(operator::wikis(view))),
        ("/app/operator/users", |view| Box::pin(operator::users(view))),
        ("/app/operator/teams", |view| Box::pin(operator::teams(view))),
        ("/app/operator/plans", |view| Box::pin(operator::plans(view))),
        ("/app/operator/audit", |view| Box::pin(operator::audit(view))),
    ];
    for (path, page) in pages {
        let (services, for_upload) = (services.clone(), services.clone());
        let handler = async move |visit: Visit,
                                  method: Method,
                                  headers: HeaderMap,
                                  in_path: RawPathParams,
                                  fields: Fields| {
            if method == Method::POST && matches!(visit.principal, Principal::Anonymous) {
                return Err(forms::signed_out(&fields));
            }
            let slug = in_path.iter().next().map(|(_, slug)| slug.to_owned());
            let view =
                View::new(Context::of(&services, &visit)?, visit.target.clone(), slug, fields);
            if method == Method::POST {
                forms::submit(view, &headers, page).await
            } else {
                page(&view).await
            }
        };
        let upload = async move |visit, headers, body| {
            import::submit(&for_upload, visit, headers, body).await
        };
        let shown = get(handler.clone());
        routes.add(
            On::Platform,
            path,
            if path == "/app/import" { shown.post(upload) } else { shown.post(handler) },
        )?;
    }
    routes.add(On::Platform, "/app/", get(async || redirect("/app")))?;
    let own = services.clone();
    let unwatch = async move |method, fields| following::unwatch(&own, method, fields).await;
    routes.add_with(
        Credentials::Ignored,
        On::Platform,
        "/app/unwatch",
        get(unwatch.clone()).post(unwatch),
    )?;
    let services = services.clone();
    let ask =
        async move |visit, headers, fields| ask_for_access(&services, visit, headers, fields).await;
    routes.add(On::EveryHost, "/auth/request-access", post(ask))
}

#[derive(Template)]
#[template(path = "asked.html")]
struct AskedPage<'a> {
    platform: &'a crate::base::names::PublicUrl,
}

/// The form on a wiki's 403 page.
async fn ask_for_access(
    services: &Arc<Services>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let context = Context::of(services, &visit)?;
    context.check_csrf_token(&headers, fields.get("csrf_token"))?;
    let wiki = visit.site().wiki.as_ref().ok_or(Refusal::NOT_FOUND)?.slug.to_string();
    AskForAccess { wiki, message: fields.get("message").map(str::to_owned) }.run(&context).await?;
    Ok(render(StatusCode::OK, &AskedPage { platform: &services.config.public_url }))
}

/// For the templates, whose macros compare values of several types.
fn same(one: impl std::fmt::Display, other: impl std::fmt::Display) -> bool {
    let [one, other] = [one.to_string(), other.to_string()];
    one == other
}
