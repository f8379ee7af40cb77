//! The platform host's sign-in page, and the ways on from it.

use askama::Template;
use axum::response::Response;
use http::header::USER_AGENT;
use http::{HeaderMap, StatusCode};

use super::provider::{self, ProviderRequest};
use super::{Login, SignInOptions, dev};
use crate::guard::own_routes::{Fields, Visit};
use crate::guard::route::ReturnTo;
use crate::sign_in::providers::Provider;
use crate::web::{Refusal, render};

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    options: SignInOptions,
    /// The host of the wiki that they are on their way to. Its name may be private.
    destination: Option<String>,
    providers: &'a [Provider],
    auth: &'a crate::config::Auth,
    dev_people: Option<Vec<dev::Person>>,
    /// Whether the page's script goes on by itself, to the only provider.
    goes_straight: bool,
    typed: &'a str,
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
    let auth = &login.config.auth;
    let only = match &login.providers[..] {
        [only] if !auth.dev_mode && !auth.has_own_accounts() && only.atproto().is_none() => {
            Some(only)
        }
        _ => None,
    };
    // A browser passes through the page, whose script alone can see the link's #fragment.
    let is_browser =
        headers.get(USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"));
    let chosen = match fields.get("provider") {
        Some(id) => Some(login.provider(id)?),
        None => only.filter(|_| !is_browser),
    };
    // A handle names the server that answers, so a link from elsewhere could sign this browser in
    // as its author. Such a link only fills the form in.
    let is_ours = headers.get("sec-fetch-site").is_none_or(|site| site == "same-origin");
    let chosen = chosen.filter(|provider| is_ours || provider.atproto().is_none());
    let (typed, mut advice) = (fields.get("handle"), None);
    if let Some(provider) = chosen {
        let options = options.clone();
        let request = ProviderRequest { provider, typed, options, link_to: None, by_link: None };
        match provider::depart(login, visit, headers, request).await? {
            Ok(response) => return Ok(response),
            Err(fault) => advice = Some(fault),
        }
    }
    let status = if advice.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK };
    let page = LoginPage {
        options,
        destination: (!return_to.site.is_platform)
            .then(|| [return_to.site.url.host(), return_to.site.url.path()].concat()),
        providers: &login.providers,
        auth,
        dev_people: dev::people(login, visit).await?,
        goes_straight: only.is_some(),
        typed: typed.unwrap_or_default(),
        advice,
    };
    Ok(render(status, &page))
}
