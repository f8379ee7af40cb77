//! The pages for keeping up with wikis: search across them, and watches.

use askama::Template;
use axum::response::Response;
use http::{Method, StatusCode};
use serde_json::Value;

use super::{View, json_fields};
use crate::dashboard::operations::Services;
use crate::dashboard::operations::review::SearchMyWikis;
use crate::dashboard::operations::watches::{ListWatches, Watches};
use crate::guard::own_routes::Fields;
use crate::web::{Refusal, render};

#[derive(Template)]
#[template(path = "search.html")]
struct SearchPage<'a> {
    view: &'a View,
    /// The search's output. It is null if nothing was searched for.
    found: Value,
}

pub async fn search(view: &View) -> Result<Response, Refusal> {
    let query = view.field("search").trim();
    let found = if query.is_empty() {
        Value::Null
    } else {
        let offset = view.field("offset").parse().ok();
        view.get(SearchMyWikis { q: query.into(), offset }).await?.into()
    };
    view.show(&SearchPage { view, found })
}

#[derive(Template)]
#[template(path = "watching.html")]
struct WatchingPage<'a> {
    view: &'a View,
    list: Watches,
}

pub async fn watching(view: &View) -> Result<Response, Refusal> {
    view.show(&WatchingPage { view, list: view.get(ListWatches {}).await? })
}

#[derive(Template)]
#[template(path = "unwatch.html")]
struct UnwatchPage {
    is_done: bool,
}

/// Answers the link in a watch's mail, which needs no sign-in. A GET changes nothing, since mail
/// scanners open links.
pub async fn unwatch(
    services: &Services,
    method: Method,
    fields: Fields,
) -> Result<Response, Refusal> {
    let is_posted = method == Method::POST;
    if is_posted {
        let code = fields.get("code").unwrap_or_default().to_owned();
        services.store.write(move |db| db.delete_watches_mailed_with(&code)).await?;
    }
    Ok(render(StatusCode::OK, &UnwatchPage { is_done: is_posted }))
}
