//! The routes that show a browser its session, and end it.

use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use http::header::{REFERER, SET_COOKIE};
use http::{HeaderMap, StatusCode};
use serde_json::json;
use url::form_urlencoded;

use super::Login;
use crate::access::{self, Visibility};
use crate::guard::identity::{ActiveSession, cookies, csrf};
use crate::guard::own_routes::{Fields, Visit};
use crate::web::json::Json;
use crate::web::{Refusal, redirect, render};

/// Answers `/auth/me`, which tells a script who it is signed in as, and gives it the CSRF token.
pub async fn me(visit: Visit) -> Json {
    let mut answer = json!({ "authenticated": visit.principal.user().is_some(), "user": null });
    if let Some(user) = visit.principal.user() {
        answer["user"] = json!({
            "id": user.id,
            "email": user.email,
            "handle": user.handle(),
            "name": user.name(),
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
    session: Option<&'a ActiveSession>,
    /// The address of the page that the person came from.
    back: String,
    /// Whether that page can be read without signing in.
    is_public: bool,
}

/// Asks whether to sign out, since any site can link here. To someone who is signed out, the page
/// says so, and does not redirect.
pub async fn sign_out_page(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let referer = headers.get(REFERER).and_then(|value| value.to_str().ok());
    let came_from = fields.get("return_to").or(referer).unwrap_or("/");
    let mut back = login.resolve(visit.site(), came_from).await?;
    if back.rest.starts_with("/auth/") {
        back.rest = "/".into();
    }
    let first_segment = back.rest.split(['/', '?']).nth(1);
    let is_dashboard = back.site.is_platform && first_segment == Some("app");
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
    if let Some(page) = fields.get("return_to")
        && page != "/"
    {
        next.push_str("?return_to=");
        next.extend(form_urlencoded::byte_serialize(page.as_bytes()));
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
