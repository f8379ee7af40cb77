//! Puts a refusal into the form that its reader understands: a page for a person, plain text for
//! git, and JSON for any other program.

use std::sync::Arc;

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde_json::json;

use super::exchange::Exchange;
use crate::access::Scope;
use crate::base::disk;
use crate::base::names::PublicUrl;
use crate::config::Config;
use crate::guard::identity::Principal;
use crate::guard::route::{ALL_WIKIS, Action, RESOURCE_METADATA, Target, login_url};
use crate::otterwiki::unsaved::UnsavedEdit;
use crate::web::json::Json;
use crate::web::{NO_STORE, Refusal, redirect, render_holding};

/// A browser is shown this only after sending a form, since it is otherwise sent to sign in.
const SIGNED_OUT: Refusal = Refusal::fixed(
    StatusCode::UNAUTHORIZED,
    "Your session has ended",
    "Nothing was changed. Sign in, and try again.",
);

#[derive(Template)]
#[template(path = "refusal.html")]
struct RefusalPage<'a> {
    refusal: &'a Refusal,
    unsaved: Option<&'a UnsavedEdit>,
    /// The address to which the unsaved edit can be sent again.
    here: &'a str,
    principal: &'a Principal,
    request_id: &'a str,
    platform: &'a PublicUrl,
    on_our_host: bool,
    /// Whether to offer to ask the wiki's owners for access.
    can_ask: bool,
}

pub fn of(
    mut refusal: Refusal,
    unsaved: Option<UnsavedEdit>,
    exchange: &Exchange,
    config: &Config,
) -> Response {
    // Not every failure names its cause. On a disk with no room at all, that is the one to tell.
    if refusal.status.is_server_error() && disk::is_full(config.data_dir.path()) {
        refusal = Refusal::DISK_FULL;
    }
    let target = exchange.target.as_deref();
    let needs_sign_in = refusal.status == StatusCode::UNAUTHORIZED;
    let is_git = target.and_then(Target::action).is_some_and(Action::is_git);
    let mut response = if is_git {
        (refusal.status, format!("{refusal}\n")).into_response()
    } else if needs_sign_in && exchange.client_kind.can_sign_in_and_return() {
        return redirect_to_sign_in(target);
    } else if !exchange.client_kind.is_navigation() {
        as_json(&refusal, &exchange.request_id)
    } else if let Some(page) = refusal.page.take() {
        page.render(refusal.status)
    } else {
        as_page(&refusal, unsaved, exchange, config)
    };

    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, NO_STORE);
    // Only git is offered Basic: a browser would answer it with a password box.
    if is_git && needs_sign_in {
        headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"Ottergate\""));
    } else if let Some(challenge) = bearer_challenge(&refusal, target, config)
        && let Ok(challenge) = HeaderValue::try_from(challenge)
    {
        headers.insert(WWW_AUTHENTICATE, challenge);
    }
    if let Some(seconds) = refusal.retry_after {
        headers.insert(RETRY_AFTER, seconds.into());
    }
    response
}

fn redirect_to_sign_in(target: Option<&Target>) -> Response {
    let prefix = target.map_or("", |target| target.site.url.path());
    redirect(&login_url(&format!("{prefix}{}", path_and_query(target))))
}

fn path_and_query(target: Option<&Target>) -> &str {
    target.map_or("/", |target| target.path.with_query())
}

fn as_json(refusal: &Refusal, request_id: &str) -> Response {
    let Refusal { error, hint, .. } = refusal;
    let mut body = json!({ "error": error, "hint": hint, "request_id": request_id });
    if let Some(url) = refusal.upgrade_url() {
        body["upgrade_url"] = url.into();
    }
    (refusal.status, Json(body)).into_response()
}

fn as_page(
    refusal: &Refusal,
    unsaved: Option<UnsavedEdit>,
    exchange: &Exchange,
    config: &Config,
) -> Response {
    let target = exchange.target.as_deref();
    let is_in_a_wiki = target.and_then(Target::action).is_some();
    let unsaved = unsaved.map(Arc::new);
    let signed_out = SIGNED_OUT;
    let page = RefusalPage {
        refusal: if refusal.is(&Refusal::NOT_AUTHENTICATED) { &signed_out } else { refusal },
        unsaved: unsaved.as_deref(),
        here: path_and_query(target),
        principal: &exchange.principal,
        request_id: &exchange.request_id,
        platform: &config.public_url,
        on_our_host: target.is_some(),
        can_ask: refusal.is(&Refusal::NO_ACCESS) && is_in_a_wiki,
    };
    render_holding(unsaved.clone(), refusal.status, &page)
}

/// Tells an OAuth client where to get a token, as RFC 6750 and RFC 9728 have it.
fn bearer_challenge(refusal: &Refusal, target: Option<&Target>, config: &Config) -> Option<String> {
    let error = if refusal.is(&Refusal::NOT_AUTHENTICATED) {
        ""
    } else if refusal.is(&Refusal::INSUFFICIENT_SCOPE) {
        "error=\"insufficient_scope\", "
    } else if refusal.status == StatusCode::UNAUTHORIZED {
        "error=\"invalid_token\", "
    } else {
        return None;
    };
    let mut challenge = format!("Bearer {error}");
    if let Some(target) = target
        && (target.site.wiki.is_some() || target.is_for_all_wikis())
    {
        let site = &target.site.url;
        let resource = resource_path(target);
        challenge += &format!("resource_metadata=\"{site}{RESOURCE_METADATA}{resource}\", ");
        if config.oauth.advertises_scopes() || target.is_for_all_wikis() {
            challenge += &format!("scope=\"{}\", ", Scope::Write);
        }
    }
    Some(challenge + "realm=\"Ottergate\"")
}

/// Returns the path, within its site, of the OAuth resource that a request is for.
fn resource_path(target: &Target) -> &'static str {
    if target.is_for_all_wikis() {
        ALL_WIKIS
    } else if target.action() == Some(Action::Mcp) {
        "/mcp"
    } else {
        ""
    }
}
