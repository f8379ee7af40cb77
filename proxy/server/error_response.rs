//! Puts a refusal into the form that its reader understands: a page for a person, plain text for
//! git, and JSON for any other program.

use std::sync::Arc;

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};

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

/// A browser comes here only with a form, since it is otherwise sent to sign in.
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
    let Exchange { request_id, audience, principal, .. } = exchange;
    let (status, target) = (refusal.status, exchange.target.as_deref());
    let needs_sign_in = status == StatusCode::UNAUTHORIZED;
    let is_git = target.and_then(Target::action).is_some_and(Action::is_git);
    let here = target.map_or("/", |target| target.path.with_query());
    let mut response = if is_git {
        (status, format!("{refusal}\n")).into_response()
    } else if needs_sign_in && audience.can_sign_in_and_return() {
        let prefix = target.map_or("", |target| target.site.url.path());
        return redirect(&login_url(&format!("{prefix}{here}")));
    } else if !audience.is_navigation() {
        let Refusal { error, hint, .. } = &refusal;
        let mut body =
            serde_json::json!({ "error": error, "hint": hint, "request_id": request_id });
        if let Some(url) = refusal.upgrade_url() {
            body["upgrade_url"] = url.into();
        }
        (status, Json(body)).into_response()
    } else if let Some(page) = refusal.page.take() {
        page.render(status)
    } else {
        let unsaved = unsaved.map(Arc::new);
        let for_a_person = refusal.is(&Refusal::NOT_AUTHENTICATED).then_some(SIGNED_OUT);
        let page = RefusalPage {
            refusal: for_a_person.as_ref().unwrap_or(&refusal),
            unsaved: unsaved.as_deref(),
            here,
            principal,
            request_id,
            platform: &config.public_url,
            on_our_host: target.is_some(),
            can_ask: refusal.is(&Refusal::NO_ACCESS) && target.and_then(Target::action).is_some(),
        };
        render_holding(unsaved.clone(), status, &page)
    };
    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, NO_STORE);
    // Only git is offered Basic: a browser would answer it with a password box.
    let challenge = match bearer_challenge(&refusal, target, config) {
        Some(_) if is_git && needs_sign_in => Some("Basic realm=\"Ottergate\"".into()),
        challenge => challenge,
    };
    if let Some(Ok(challenge)) = challenge.map(HeaderValue::try_from) {
        headers.insert(WWW_AUTHENTICATE, challenge);
    }
    if let Some(seconds) = refusal.retry_after {
        headers.insert(RETRY_AFTER, seconds.into());
    }
    response
}

/// Tells an OAuth client where to get a token, as RFC 6750 and RFC 9728 have it.
fn bearer_challenge(refusal: &Refusal, target: Option<&Target>, config: &Config) -> Option<String> {
    let mut challenge = match refusal.status {
        _ if refusal.is(&Refusal::NOT_AUTHENTICATED) => "",
        _ if refusal.is(&Refusal::INSUFFICIENT_SCOPE) => "error=\"insufficient_scope\", ",
        StatusCode::UNAUTHORIZED => "error=\"invalid_token\", ",
        _ => return None,
    }
    .to_owned();
    if let Some(target) =
        target.filter(|target| target.site.wiki.is_some() || target.is_for_all_wikis())
    {
        let path = match target.action() {
            _ if target.is_for_all_wikis() => ALL_WIKIS,
            Some(Action::Mcp) => "/mcp",
            _ => "",
        };
        challenge +=
            &format!("resource_metadata=\"{}{RESOURCE_METADATA}{path}\", ", target.site.url);
        if config.oauth.names_scopes() || target.is_for_all_wikis() {
            challenge += &format!("scope=\"{}\", ", Scope::Write);
        }
    }
    Some(format!("Bearer {challenge}realm=\"Ottergate\""))
}
