//! The session that a browser has: looking at it, and ending it.

use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use http::header::{REFERER, SET_COOKIE};
use http::{HeaderMap, StatusCode};
use serde_json::json;

use super::Login;
use crate::access::{self, Visibility};
use crate::guard::identity::{SignedIn, cookies, csrf};
use crate::guard::own_routes::{Fields, Visit};
use crate::web::json::Json;
use crate::web::{Refusal, redirect, render};

pub async fn me(visit: Visit) -> Json {
    let mut answer = json!({ "authenticated": visit.principal.user().is_some(), "user": null });
    if let Some(user) = visit.principal.user() {
        answer["user"] = json!({
            "id": user.id, "email": user.email, "handle": user.handle(), "name": user.name(),
            "operator": user.status.is_operator(),
        });
        if let Some(wiki) = &visit.site().wiki {
            answer["permissions"] = json!(access::decide(&wiki.policy, visit.principal.caller()));
        }
    }
    if let Some(session) = visit.principal.session() {
        answer["csrf_token"] = session.csrf_token().expose().into();
    }
    Json(answer)
}

#[derive(Template)]
#[template(path = "logout.html")]
struct LogoutPage<'a> {
    session: Option<&'a SignedIn>,
    /// The page that they came from.
    back: String,
    /// Whether they can read that without signing in.
    is_public: bool,
}

/// Asks first, since any site can link here. Once signed out, it says so and stays put.
pub async fn sign_out_page(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let referer = headers.get(REFERER).and_then(|value| value.to_str().ok());
    let mut back =
        login.resolve(visit.site(), fields.get("return_to").or(referer).unwrap_or("/")).await?;
    if back.rest.starts_with("/auth/") {
        back.rest = "/".into();
    }
    let is_dashboard = back.site.is_platform && back.rest.split(['/', '?']).nth(1) == Some("app");
    let is_public = !is_dashboard
        && back.site.wiki.as_ref().is_some_and(|wiki| wiki.visibility() == Visibility::Public);
    let page = LogoutPage {
        session: visit.principal.session(),
        back: back.seen_from(visit.site()),
        is_public,
    };
    Ok(render(StatusCode::OK, &page))
}

pub async fn sign_out(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let mut next = "/auth/logout".to_owned();
    if let Some(page) = fields.get("return_to").filter(|page| *page != "/") {
        next.push_str("?return_to=");
        next.extend(url::form_urlencoded::byte_serialize(page.as_bytes()));
    }
    let mut response = redirect(&next);
    if let Some(session) = visit.principal.session() {
        csrf::check_token(session, &headers, fields.get("csrf_token"))?;
        let id = session.id();
        login.store.write(move |db| db.delete_session(id)).await?;
        tracing::info!(user = session.user().id.0, "signed out");
        let removal = cookies::set(&visit.site().url, cookies::SESSION, "", Duration::ZERO)?;
        response.headers_mut().append(SET_COOKIE, removal);
    }
    Ok(response)
}
