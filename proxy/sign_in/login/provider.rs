//! Signing in through a provider: the way there, and the callback.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use http::header::SET_COOKIE;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use super::{Login, SignInOptions, browser};
use crate::base::clock::Time;
use crate::base::names::SessionId;
use crate::base::secret::{Digest, Secret};
use crate::guard::identity::csrf;
use crate::guard::own_routes::{Fields, Visit};
use crate::outbound::explanation;
use crate::platform::{ActorContext, sign_in};
use crate::sign_in::providers::{self, CALLBACK_PATH, Challenge, Provider, Start};
use crate::store::Ticket;
use crate::web::json::Json;
use crate::web::{Refusal, redirect};

const USED_UP: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This sign-in is used up",
    "A sign-in works once, and for ten minutes. Start it again.",
);
const OTHER_BROWSER: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This sign-in did not begin in this browser",
    "Start it again here. If this keeps happening, allow cookies for this site.",
);

#[derive(Serialize, Deserialize)]
struct Attempt {
    provider: String,
    browser: String,
    challenge: Challenge,
    /// Stored tickets have it under this name.
    #[serde(rename = "journey")]
    options: SignInOptions,
    /// The session that asked to link this account to its user.
    link_to: Option<SessionId>,
    /// The hash of the operator's link that says whose account this is to be.
    by_link: Option<String>,
}

impl Ticket for Attempt {
    const KIND: &str = "attempt";
    const LIFETIME: Duration = Duration::from_secs(10 * 60);
}

/// One request to go to a provider.
pub struct ProviderRequest<'a> {
    pub provider: &'a Provider,
    pub typed: Option<&'a str>,
    pub options: SignInOptions,
    pub link_to: Option<SessionId>,
    pub by_link: Option<Digest>,
}

/// `Ok(Err(_))` is a fault in what the person typed, for the form to show.
pub async fn depart(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    request: ProviderRequest<'_>,
) -> Result<Result<Response, String>, Refusal> {
    let ProviderRequest { provider, typed, options, link_to, by_link } = request;
    let (state, mut challenge) = (Secret::generate(), Challenge::new());
    let start = Start { state: &state, typed, choose_account: options.choose_account };
    let url = match provider.begin(&start, &mut challenge).await {
        Ok(url) => url,
        Err(providers::Error::Unknown(advice)) => return Ok(Err(advice)),
        Err(error) => return Err(failure(provider, &error).offering("Try again", options.url())),
    };
    let (browser, cookie) = browser::mark(&login.store, headers, &visit.site().url).await?;
    let attempt = Attempt {
        provider: provider.settings.id.clone(),
        browser,
        challenge,
        options,
        link_to,
        by_link: by_link.map(Digest::to_base64),
    };
    login.store.write(move |db| db.put_ticket(state.digest(), &attempt, Time::now())).await?;
    let mut response = redirect(url.as_str());
    response.headers_mut().append(SET_COOKIE, cookie);
    Ok(Ok(response))
}

/// Begins adding a provider's account to the user who is signed in.
pub async fn link(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let session = visit.principal.session().ok_or(Refusal::NOT_AUTHENTICATED)?;
    csrf::check_token(session, &headers, fields.get("csrf_token"))?;
    let request = ProviderRequest {
        provider: login.provider(fields.get("provider").unwrap_or_default())?,
        typed: fields.get("handle"),
        options: SignInOptions { choose_account: true, ..SignInOptions::of(&fields) },
        link_to: Some(session.id()),
        by_link: None,
    };
    depart_or_refuse(&login, &visit, &headers, request).await
}

/// For a form that has no place to show a fault in what was typed.
pub async fn depart_or_refuse(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    request: ProviderRequest<'_>,
) -> Result<Response, Refusal> {
    depart(login, visit, headers, request).await?.map_err(|advice| {
        Refusal::new(StatusCode::BAD_REQUEST, "That account was not found", advice)
    })
}

/// A provider's `form_post` is cross-site, so it brings no cookie. The GET that follows does.
pub async fn relay_post(fields: Fields) -> Response {
    let mut query = url::form_urlencoded::Serializer::new(String::new());
    for name in ["state", "code", "iss", "error", "error_description", "user"] {
        query.extend_pairs(fields.get(name).map(|value| (name, value)));
    }
    redirect(&format!("{CALLBACK_PATH}?{}", query.finish()))
}

pub async fn callback(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let state = Digest::of(fields.get("state").unwrap_or_default());
    let attempt =
        login.store.write(move |db| db.redeem_ticket::<Attempt>(state, Time::now())).await?;
    let attempt = attempt.ok_or_else(|| USED_UP.offering("Sign in", "/auth/login".into()))?;
    if !browser::bears(&attempt.browser, &headers, &visit.site().url) {
        return Err(OTHER_BROWSER.offering("Sign in", attempt.options.url()));
    }
    // Trying again must not silently repeat the account that was just refused.
    let again = SignInOptions { choose_account: true, ..attempt.options.clone() }.url();
    let outcome = arrive(&login, &visit, &headers, &fields, attempt).await;
    outcome.map_err(|refusal| refusal.offering("Try again", again))
}

async fn arrive(
    login: &Arc<Login>,
    visit: &Visit,
    headers: &HeaderMap,
    fields: &Fields,
    attempt: Attempt,
) -> Result<Response, Refusal> {
    let provider = login.provider(&attempt.provider)?;
    if let Some(code) = fields.get("error") {
        let code: String =
            code.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '_').take(64).collect();
        let said =
            explanation::for_the_log(fields.get("error_description").unwrap_or_default(), &[]);
        tracing::warn!(provider = attempt.provider, code, said, "the provider ended a sign-in");
        let hint = format!("{} did not sign you in ({code}).", provider.settings.name);
        return Err(Refusal::new(StatusCode::FORBIDDEN, "Sign-in was not completed", hint));
    }
    let vouched = provider
        .finish(&attempt.challenge, fields)
        .await
        .map_err(|error| failure(provider, &error))?;
    for doubt in vouched.doubts.iter().chain(&vouched.unknown_groups) {
        tracing::warn!(
            provider = attempt.provider,
            who = vouched.identity.label(),
            doubt,
            "a sign-in proved less than it might"
        );
    }
    let Some(asker) = attempt.link_to else {
        let link = attempt.by_link.as_deref().and_then(Digest::from_base64);
        return login
            .admit(visit, headers, vouched, &attempt.provider, link, &attempt.options)
            .await;
    };
    let session =
        visit.principal.session().filter(|session| session.id() == asker).ok_or(OTHER_BROWSER)?;
    let (user, linker, config) = (session.user().id, session.user().clone(), login.config.clone());
    login
        .store
        .write(move |db| {
            let act = ActorContext::new(db, &config, Some(&linker));
            sign_in::link(&act, user, &vouched)?;
            let detail = format!("Linked {}", vouched.identity.label());
            act.note(None, false, "account.link", detail).map_err(crate::platform::Error::from)
        })
        .await?;
    tracing::info!(user = user.0, provider = attempt.provider, "linked an account");
    login.send_on(visit.site(), asker, &attempt.options).await
}

pub fn failure(provider: &Provider, error: &providers::Error) -> Refusal {
    let name = &provider.settings.name;
    tracing::warn!(provider = provider.settings.id, error = error.to_string(), "a sign-in failed");
    match error {
        providers::Error::Unavailable(_) => Refusal::new(
            StatusCode::BAD_GATEWAY,
            format!("Sign-in with {name} is not working right now"),
            "It is down, slow or not set up right. Try again soon; if it keeps happening, give the \
             operator the request id.",
        ),
        providers::Error::Unproven(why) | providers::Error::Unknown(why) => Refusal::new(
            StatusCode::FORBIDDEN,
            format!("The answer from {name} could not be trusted"),
            format!("You were not signed in: {why}."),
        ),
    }
}

pub async fn atproto_metadata(State(login): State<Arc<Login>>) -> Result<Json, Refusal> {
    Ok(Json(
        login.providers.iter().find_map(Provider::atproto).ok_or(Refusal::NOT_FOUND)?.metadata(),
    ))
}

pub async fn atproto_jwks(State(login): State<Arc<Login>>) -> Result<Json, Refusal> {
    Ok(Json(
        login
            .providers
            .iter()
            .find_map(Provider::atproto)
            .ok_or(Refusal::NOT_FOUND)?
            .jwks()
            .await?,
    ))
}
