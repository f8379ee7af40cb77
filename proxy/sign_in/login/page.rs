//! The platform host's sign-in page, which also starts a sign-in at the provider that is chosen.

use askama::Template;
use axum::response::Response;
use http::header::USER_AGENT;
use http::{HeaderMap, StatusCode};

use super::provider::{self, ProviderRequest, StartOutcome};
use super::{Login, SignInOptions, dev};
use crate::config::Auth;
use crate::guard::own_routes::{Fields, Visit};
use crate::guard::route::ReturnTo;
use crate::sign_in::providers::Provider;
use crate::web::{Refusal, render};

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    options: SignInOptions,
    /// The host and path of the wiki that the person is going to. The wiki's name may be private,
    /// so it is not shown.
    destination: Option<String>,
    providers: &'a [Provider],
    auth: &'a Auth,
    dev_people: Option<Vec<dev::Person>>,
    /// Whether the page's script goes on by itself, to the only provider.
    goes_straight: bool,
    /// The ATProto handle that the form is filled in with.
    typed: &'a str,
    /// Why that handle led to no account.
    advice: Option<String>,
}

pub async fn answer(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    fields: &Fields,
    return_to: &ReturnTo,
) -> Result<Response, Refusal> {
    let options =
        SignInOptions { return_to: return_to.seen_from(visit.site()), ..SignInOptions::of(fields) };
    let typed_handle = fields.get("handle");
    let mut advice = None;
    if let Some(provider) = provider_to_start(login, headers, fields)? {
        let options = options.clone();
        let request =
            ProviderRequest { provider, typed_handle, options, link_to: None, by_link: None };
        advice = match provider::start(login, visit, headers, request).await? {
            StartOutcome::Redirect(response) => return Ok(response),
            StartOutcome::UnknownAccount { advice } => Some(advice),
        };
    }
    let status = if advice.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK };
    let site = &return_to.site;
    let page = LoginPage {
        options,
        destination: (!site.is_platform).then(|| [site.url.host(), site.url.path()].concat()),
        providers: &login.providers,
        auth: &login.config.auth,
        dev_people: dev::people(login, visit).await?,
        goes_straight: only_choice(login).is_some(),
        typed: typed_handle.unwrap_or_default(),
        advice,
    };
    Ok(render(status, &page))
}

/// Returns the provider to send this request to, or `None` if it should be shown the page.
fn provider_to_start<'a>(
    login: &'a Login,
    headers: &HeaderMap,
    fields: &Fields,
) -> Result<Option<&'a Provider>, Refusal> {
    let Some(id) = fields.get("provider") else {
        // A browser passes through the page, whose script alone can see the link's #fragment.
        let is_browser =
            headers.get(USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"));
        return Ok(if is_browser { None } else { only_choice(login) });
    };
    let provider = login.provider(id)?;
    // An ATProto handle names the server that answers, so a link from elsewhere could sign this
    // browser in as the link's author. Such a link only fills the form in.
    let is_from_elsewhere = headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin");
    if is_from_elsewhere && provider.atproto().is_some() {
        return Ok(None);
    }
    Ok(Some(provider))
}

/// Returns the provider that is the only way to sign in, unless it needs a handle to be typed.
fn only_choice(login: &Login) -> Option<&Provider> {
    let auth = &login.config.auth;
    match &login.providers[..] {
        [only] if !auth.dev_mode && !auth.has_own_accounts() && only.atproto().is_none() => {
            Some(only)
        }
        _ => None,
    }
}
