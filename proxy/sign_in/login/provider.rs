//! Signing in through a provider: sending the browser there, and answering the callback.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use http::header::SET_COOKIE;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use url::form_urlencoded;

use super::{Login, SignInOptions, browser};
use crate::base::clock::Time;
use crate::base::names::SessionId;
use crate::base::secret::{Digest, Secret};
use crate::guard::identity::csrf;
use crate::guard::own_routes::{Fields, Visit};
use crate::outbound::explanation;
use crate::platform::sign_in::{self, VerifiedIdentity};
use crate::platform::{self, ActorContext};
use crate::sign_in::providers::{self, CALLBACK_PATH, Challenge, Provider, Start};
use crate::store::{Db, Ticket};
use crate::web::json::Json;
use crate::web::{Refusal, redirect};

const MAX_ERROR_CODE_CHARS: usize = 64;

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

/// A sign-in that is under way at a provider. It is stored under the hash of its OAuth `state`.
#[derive(Serialize, Deserialize)]
struct Attempt {
    provider: String,
    /// The mark of the browser that began the sign-in.
    browser: String,
    challenge: Challenge,
    /// Stored tickets have the options under the name `journey`.
    #[serde(rename = "journey")]
    options: SignInOptions,
    /// The session that asked to link this account to its user.
    link_to: Option<SessionId>,
    /// The hash, in base64, of the operator's link that says whose account this is to be.
    by_link: Option<String>,
}

impl Ticket for Attempt {
    const KIND: &str = "attempt";
    const LIFETIME: Duration = Duration::from_secs(10 * 60);
}

/// A request to send a browser to a provider.
pub struct ProviderRequest<'a> {
    pub provider: &'a Provider,
    /// The handle or DID that the person typed, which only ATProto uses.
    pub typed_handle: Option<&'a str>,
    pub options: SignInOptions,
    /// The session that asks to link the provider's account to its user.
    pub link_to: Option<SessionId>,
    /// The hash of the operator's link that says whose account this is to be.
    pub by_link: Option<Digest>,
}

pub enum StartOutcome {
    /// The sign-in has begun, and this response sends the browser to the provider.
    Redirect(Response),
    /// What the person typed leads to no account. The form should show them the advice.
    UnknownAccount { advice: String },
}

/// Begins a sign-in at a provider.
pub async fn start(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    request: ProviderRequest<'_>,
) -> Result<StartOutcome, Refusal> {
    let ProviderRequest { provider, typed_handle, options, link_to, by_link } = request;
    let state = Secret::generate();
    let mut challenge = Challenge::new();
    let start = Start { state: &state, typed_handle, choose_account: options.choose_account };
    let url = match provider.begin(&start, &mut challenge).await {
        Ok(url) => url,
        Err(providers::Error::UnknownAccount(advice)) => {
            return Ok(StartOutcome::UnknownAccount { advice });
        }
        Err(error) => {
            return Err(report_failure(provider, &error).offering("Try again", options.url()));
        }
    };
    let mark = browser::mark(login.store.notes(), headers, &visit.site().url).await?;
    let attempt = Attempt {
        provider: provider.settings.id.clone(),
        browser: mark.hash,
        challenge,
        options,
        link_to,
        by_link: by_link.map(Digest::to_base64),
    };
    login.store.write(move |db| db.put_ticket(state.digest(), &attempt, Time::now())).await?;
    let mut response = redirect(url.as_str());
    response.headers_mut().append(SET_COOKIE, mark.set_cookie);
    Ok(StartOutcome::Redirect(response))
}

/// Begins a sign-in for a form that has no place to show advice about what was typed.
pub async fn start_or_refuse(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    request: ProviderRequest<'_>,
) -> Result<Response, Refusal> {
    match start(login, visit, headers, request).await? {
        StartOutcome::Redirect(response) => Ok(response),
        StartOutcome::UnknownAccount { advice } => {
            Err(Refusal::new(StatusCode::BAD_REQUEST, "That account was not found", advice))
        }
    }
}

/// Begins adding a provider's account to the user who is signed in.
pub async fn link_account(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let session = visit.principal.session().ok_or(Refusal::NOT_AUTHENTICATED)?;
    csrf::check_token(session, &headers, fields.get("csrf_token"))?;
    let request = ProviderRequest {
        provider: login.provider(fields.get("provider").unwrap_or_default())?,
        typed_handle: fields.get("handle"),
        options: SignInOptions { choose_account: true, ..SignInOptions::of(&fields) },
        link_to: Some(session.id()),
        by_link: None,
    };
    start_or_refuse(&login, &visit, &headers, request).await
}

/// Turns a posted callback into a GET. A provider's `form_post` is cross-site, so it brings no
/// cookie, while the GET that follows does.
pub async fn relay_post(fields: Fields) -> Response {
    let mut query = form_urlencoded::Serializer::new(String::new());
    for name in ["state", "code", "iss", "error", "error_description", "user"] {
        if let Some(value) = fields.get(name) {
            query.append_pair(name, value);
        }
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
    if !browser::has_mark(&attempt.browser, &headers, &visit.site().url) {
        return Err(OTHER_BROWSER.offering("Sign in", attempt.options.url()));
    }
    // Trying again must not silently repeat the account that was just refused.
    let retry_url = SignInOptions { choose_account: true, ..attempt.options.clone() }.url();
    let outcome = finish(&login, &visit, &headers, &fields, attempt).await;
    outcome.map_err(|refusal| refusal.offering("Try again", retry_url))
}

async fn finish(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    fields: &Fields,
    attempt: Attempt,
) -> Result<Response, Refusal> {
    let provider = login.provider(&attempt.provider)?;
    let vouched = verify_callback(provider, &attempt.challenge, fields).await?;
    if let Some(asking_session) = attempt.link_to {
        return finish_linking(login, visit, &attempt, asking_session, vouched).await;
    }
    let link = attempt.by_link.as_deref().and_then(Digest::from_base64);
    login.admit_vouched(visit, headers, vouched, &attempt.provider, link, &attempt.options).await
}

/// Finds out from the provider who the person is, by the `fields` that the browser brought back.
async fn verify_callback(
    provider: &Provider,
    challenge: &Challenge,
    fields: &Fields,
) -> Result<VerifiedIdentity, Refusal> {
    let id = &provider.settings.id;
    if let Some(code) = fields.get("error") {
        let is_plain = |c: &char| c.is_ascii_alphanumeric() || *c == '_';
        let code: String = code.chars().filter(is_plain).take(MAX_ERROR_CODE_CHARS).collect();
        let said =
            explanation::for_the_log(fields.get("error_description").unwrap_or_default(), &[]);
        tracing::warn!(provider = id, code, said, "the provider ended a sign-in");
        let hint = format!("{} did not sign you in ({code}).", provider.settings.name);
        return Err(Refusal::new(StatusCode::FORBIDDEN, "Sign-in was not completed", hint));
    }
    let outcome = provider.finish(challenge, fields).await;
    let vouched = outcome.map_err(|error| report_failure(provider, &error))?;
    for doubt in vouched.doubts.iter().chain(&vouched.unknown_groups) {
        let who = vouched.identity.label();
        tracing::warn!(provider = id, who, doubt, "a sign-in proved less than it might");
    }
    Ok(vouched)
}

/// Adds the provider's account to the user of `asking_session`, which the browser must still have.
async fn finish_linking(
    login: &Login,
    visit: &Visit,
    attempt: &Attempt,
    asking_session: SessionId,
    vouched: VerifiedIdentity,
) -> Result<Response, Refusal> {
    let session = visit.principal.session().ok_or(OTHER_BROWSER)?;
    if session.id() != asking_session {
        return Err(OTHER_BROWSER);
    }
    let user = session.user().clone();
    let config = login.config.clone();
    let link = move |db: &Db<'_>| -> platform::Result<()> {
        let act = ActorContext::new(db, &config, Some(&user));
        sign_in::link(&act, user.id, &vouched)?;
        act.note(None, false, "account.link", format!("Linked {}", vouched.identity.label()))?;
        Ok(())
    };
    login.store.write(link).await?;
    tracing::info!(user = session.user().id.0, provider = attempt.provider, "linked an account");
    login.send_onward(visit.site(), asking_session, &attempt.options).await
}

/// Logs a provider's error, and returns the refusal that tells the person about it.
pub fn report_failure(provider: &Provider, error: &providers::Error) -> Refusal {
    let name = &provider.settings.name;
    tracing::warn!(provider = provider.settings.id, error = error.to_string(), "a sign-in failed");
    match error {
        providers::Error::Unavailable(_) => Refusal::new(
            StatusCode::BAD_GATEWAY,
            format!("Sign-in with {name} is not working right now"),
            "It is down, slow or not set up right. Try again soon; if it keeps happening, give the \
             operator the request id.",
        ),
        providers::Error::Unproven(why) | providers::Error::UnknownAccount(why) => Refusal::new(
            StatusCode::FORBIDDEN,
            format!("The answer from {name} could not be trusted"),
            format!("You were not signed in: {why}."),
        ),
    }
}

pub async fn atproto_metadata(State(login): State<Arc<Login>>) -> Result<Json, Refusal> {
    let client = login.providers.iter().find_map(Provider::atproto).ok_or(Refusal::NOT_FOUND)?;
    Ok(Json(client.metadata()))
}

pub async fn atproto_jwks(State(login): State<Arc<Login>>) -> Result<Json, Refusal> {
    let client = login.providers.iter().find_map(Provider::atproto).ok_or(Refusal::NOT_FOUND)?;
    Ok(Json(client.jwks().await?))
}
