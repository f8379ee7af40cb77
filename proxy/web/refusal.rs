//! Every way of saying no: what happened, and what to do next.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};

use super::json::Json;
use super::page::render_holding;
use super::{Audience, NO_STORE, redirect, spool};
use crate::access::Scope;
use crate::access::plans::Breach;
use crate::base::disk;
use crate::base::names::PublicUrl;
use crate::config::Config;
use crate::guard::identity::Principal;
use crate::guard::route::{Action, RESOURCE_METADATA, Target, login_url};
use crate::otterwiki::unsaved::{Conflict, UnsavedEdit};
use crate::wiki::changes::rebase::Meanwhile;
use crate::{platform, store};

#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: StatusCode,
    error: Cow<'static, str>,
    hint: Cow<'static, str>,
    retry_after: Option<u32>,
    unsaved: Option<Arc<UnsavedEdit>>,
    conflict: Option<Arc<Conflict>>,
    /// A link's text and address.
    way_out: Option<Arc<(&'static str, String)>>,
}

macro_rules! refusals {
    ($($name:ident: $status:ident, $error:literal, $hint:literal;)*) => {
        impl Refusal {
            $(pub const $name: Self = Self::fixed(StatusCode::$status, $error, $hint);)*
        }
    };
}

refusals! {
    BAD_HOST: BAD_REQUEST, "Bad host", "Send exactly one valid Host header.";
    BAD_PATH: BAD_REQUEST, "Bad address", "A path must be UTF-8 text with no control characters.";
    BODY_BROKE_OFF: BAD_REQUEST, "The request broke off", "Nothing was changed. Send it again.";
    NOT_AUTHENTICATED: UNAUTHORIZED, "Not authenticated",
        "Sign in, or send a wiki token in the Authorization header.";
    INVALID_TOKEN: UNAUTHORIZED, "Invalid token",
        "Check that the token is whole, is for this wiki and has not been revoked.";
    INVALID_API_KEY: UNAUTHORIZED, "Invalid API key",
        "Send the gateway's current or previous internal API key, or a wiki token.";
    TOKEN_EXPIRED: UNAUTHORIZED, "Token expired", "Sign in again, or get a new token.";
    NO_ACCESS: FORBIDDEN, "You do not have access to this wiki",
        "Ask one of its owners to share it with you.";
    NOT_ALLOWED: FORBIDDEN, "You are not allowed to do that",
        "You can read this wiki. Ask one of its owners for more rights.";
    INSUFFICIENT_SCOPE: FORBIDDEN, "insufficient_scope",
        "This token's scope does not allow that. Connect again, and allow editing.";
    WIKI_DISABLED: FORBIDDEN, "This wiki has been disabled",
        "Nothing in it was removed. Its owners can ask the operator about it.";
    CROSS_ORIGIN: FORBIDDEN, "This request came from another site",
        "Nothing was changed. Open the page on this site and try again. A script should send a \
         token in the Authorization header instead of a cookie.";
    BAD_CSRF_TOKEN: FORBIDDEN, "This form is out of date",
        "Reload the page and try again. A script sends the csrf_token of /auth/me as X-CSRF-Token.";
    DEV_MODE_BEHIND_PROXY: FORBIDDEN, "Dev mode does not work through a proxy",
        "It lets anyone sign in as anyone. Open the gateway directly, on localhost.";
    UNKNOWN_HOST: NOT_FOUND, "There is no wiki at this address", "Check the address for a typo.";
    NOT_FOUND: NOT_FOUND, "Not found", "Check the address for a typo.";
    CLOSED_ROUTE: NOT_FOUND, "Not found",
        "Accounts, permissions and the repository are managed by Ottergate, not inside the wiki.";
    METHOD_NOT_ALLOWED: METHOD_NOT_ALLOWED, "Method not allowed",
        "This address does not take that method.";
    TOO_OFTEN: TOO_MANY_REQUESTS, "Too many requests",
        "Nothing was changed. Wait for the time in Retry-After, then try again.";
    INTERNAL: INTERNAL_SERVER_ERROR, "Something went wrong",
        "Try again. If it keeps happening, give the operator the request id.";
    WIKI_UNREACHABLE: BAD_GATEWAY, "The wiki is not answering",
        "Try again in a moment. If it keeps happening, give the operator the request id.";
    WRITE_INTERRUPTED: BAD_GATEWAY, "The change was interrupted",
        "No page was changed. Try again.";
    TIMED_OUT: GATEWAY_TIMEOUT, "The wiki took too long",
        "Try again. If it keeps happening, give the operator the request id.";
    BUSY: SERVICE_UNAVAILABLE, "The wiki is busy", "Nothing was changed. Try again in a moment.";
    WIKI_DOWN: SERVICE_UNAVAILABLE, "The wiki could not be started",
        "Try again in a moment. If it keeps happening, give the operator the request id.";
}

impl Refusal {
    pub const fn fixed(status: StatusCode, error: &'static str, hint: &'static str) -> Self {
        Self {
            status,
            error: Cow::Borrowed(error),
            hint: Cow::Borrowed(hint),
            retry_after: None,
            unsaved: None,
            conflict: None,
            way_out: None,
        }
    }

    pub fn new(
        status: StatusCode,
        error: impl Into<Cow<'static, str>>,
        hint: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self {
            status,
            error: error.into(),
            hint: hint.into(),
            retry_after: None,
            unsaved: None,
            conflict: None,
            way_out: None,
        }
    }

    /// For a notice on a page. A title that only says no is left out.
    pub fn cause(&self) -> String {
        let is_bare = self.error.starts_with("That ") || self.error.starts_with("Not ");
        if is_bare { self.hint.to_string() } else { self.to_string() }
    }

    /// An expired token was right once, and its client must be told to renew it.
    pub fn is_wrong_credential(&self) -> bool {
        self.status == StatusCode::UNAUTHORIZED && self.error != Self::TOKEN_EXPIRED.error
    }

    pub fn retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait.as_secs_f32().ceil().max(1.0) as u32), ..self }
    }

    pub fn offering(self, text: &'static str, address: String) -> Self {
        Self { way_out: Some(Arc::new((text, address))), ..self }
    }

    /// Shows the text of an edit that was not saved.
    pub fn keeping(self, edit: Option<UnsavedEdit>) -> Self {
        Self { unsaved: edit.map(Arc::new), ..self }
    }

    pub fn showing(self, conflict: Option<Conflict>) -> Self {
        Self { conflict: conflict.map(Arc::new), ..self }
    }

    pub fn in_place_of(self, other: Self) -> Self {
        Self { unsaved: other.unsaved, ..self }
    }

    /// A page for a person, plain text for git, and JSON for any other program.
    pub fn present(&self, trail: &Trail, config: &Config) -> Response {
        let platform = &config.public_url;
        let Trail { request_id, audience, target, principal } = trail;
        let target = target.as_deref();
        let needs_sign_in = self.status == StatusCode::UNAUTHORIZED;
        let is_git = target.and_then(Target::action).is_some_and(Action::is_git);
        let here = target.map_or("/", |target| target.path.with_query());
        let mut response = if is_git {
            (self.status, format!("{self}\n")).into_response()
        } else if needs_sign_in && audience.can_sign_in_and_return() {
            return redirect(&login_url(here));
        } else if let Some(conflict) = self.conflict.as_ref().filter(|_| audience.is_navigation()) {
            render_holding(conflict.clone(), self.status, &ConflictPage { conflict })
        } else if audience.is_navigation() {
            render_holding(
                self.unsaved.clone(),
                self.status,
                &RefusalPage {
                    refusal: self,
                    here,
                    principal,
                    request_id,
                    platform,
                    on_our_host: target.is_some(),
                    can_ask: self.error == Self::NO_ACCESS.error
                        && target.and_then(Target::action).is_some(),
                },
            )
        } else {
            let body = serde_json::json!({ "error": self.error, "hint": self.hint, "request_id": request_id });
            (self.status, Json(body)).into_response()
        };
        let headers = response.headers_mut();
        headers.insert(CACHE_CONTROL, NO_STORE);
        // Only git is offered Basic: a browser would answer it with a password box.
        let challenge = match self.bearer_challenge(target, config) {
            Some(_) if is_git && needs_sign_in => Some("Basic realm=\"Ottergate\"".into()),
            challenge => challenge,
        };
        if let Some(Ok(challenge)) = challenge.map(HeaderValue::try_from) {
            headers.insert(WWW_AUTHENTICATE, challenge);
        }
        if let Some(seconds) = self.retry_after {
            headers.insert(RETRY_AFTER, seconds.into());
        }
        response
    }

    /// Tells an OAuth client where to get a token, as RFC 6750 and RFC 9728 have it.
    fn bearer_challenge(&self, target: Option<&Target>, config: &Config) -> Option<String> {
        let mut challenge = match self.status {
            _ if self.error == Self::NOT_AUTHENTICATED.error => "",
            _ if self.error == Self::INSUFFICIENT_SCOPE.error => "error=\"insufficient_scope\", ",
            StatusCode::UNAUTHORIZED => "error=\"invalid_token\", ",
            _ => return None,
        }
        .to_owned();
        if let Some(target) = target.filter(|target| target.site.wiki.is_some()) {
            let path = if target.action() == Some(Action::Mcp) { "/mcp" } else { "" };
            challenge +=
                &format!("resource_metadata=\"{}{RESOURCE_METADATA}{path}\", ", target.site.url);
            if config.oauth.names_scopes() {
                challenge += &format!("scope=\"{}\", ", Scope::Write);
            }
        }
        Some(format!("Bearer {challenge}realm=\"Ottergate\""))
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}. {}", self.error, self.hint)
    }
}

/// What has been learned about a request, for its error page and its log line.
pub struct Trail {
    pub request_id: String,
    pub audience: Audience,
    pub target: Option<Arc<Target>>,
    pub principal: Principal,
}

#[derive(Template)]
#[template(path = "refusal.html")]
struct RefusalPage<'a> {
    refusal: &'a Refusal,
    here: &'a str,
    principal: &'a Principal,
    request_id: &'a str,
    platform: &'a PublicUrl,
    on_our_host: bool,
    /// Whether to offer to ask the wiki's owners for access.
    can_ask: bool,
}

/// More would make a page that nobody could work through.
const MOST_CLASHES_SHOWN: usize = 100;

#[derive(Template)]
#[template(path = "conflict.html")]
struct ConflictPage<'a> {
    conflict: &'a Conflict,
}

/// Carries the refusal out of an axum handler, to be presented like any other.
impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status, axum::Extension(self)).into_response()
    }
}

/// The cause goes to the log, and not to the client.
impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        tracing::error!(error = format!("{error:#}"), "the request failed");
        if disk::is_cause_of(&error) { disk::FULL } else { Self::INTERNAL }
    }
}

impl From<store::Error> for Refusal {
    fn from(error: store::Error) -> Self {
        anyhow::Error::from(error).into()
    }
}

impl From<platform::Error> for Refusal {
    fn from(error: platform::Error) -> Self {
        let (status, title) = match error {
            platform::Error::NotFound(_) => (StatusCode::NOT_FOUND, "Not found"),
            platform::Error::Invalid(_) => (StatusCode::UNPROCESSABLE_ENTITY, "That is not valid"),
            platform::Error::Conflict(_) => (StatusCode::CONFLICT, "That cannot be done"),
            platform::Error::Refused(_) => (StatusCode::FORBIDDEN, "Not allowed"),
            platform::Error::OverLimit(breach) => return breach.into(),
            failure => return anyhow::Error::from(failure).into(),
        };
        Self::new(status, title, sentence(error.to_string()))
    }
}

/// The command line's messages are clauses. One that starts with a name keeps its case.
fn sentence(mut text: String) -> String {
    let first = text.split(' ').next().unwrap_or_default();
    if matches!(
        first,
        "a" | "an"
            | "no"
            | "semantic"
            | "cannot"
            | "name"
            | "only"
            | "share"
            | "that"
            | "the"
            | "there"
            | "this"
            | "type"
            | "you"
    ) {
        text[..1].make_ascii_uppercase();
    }
    if text.ends_with('.') { text } else { text + "." }
}

impl From<Breach> for Refusal {
    fn from(Breach { limit, way_out }: Breach) -> Self {
        Self::new(StatusCode::FORBIDDEN, limit, way_out)
    }
}

impl From<spool::Error> for Refusal {
    fn from(error: spool::Error) -> Self {
        match error {
            spool::Error::TooLarge(limit) => {
                let size = if limit >= 1 << 20 {
                    format!("{} MiB", limit >> 20)
                } else {
                    format!("{} KiB", limit >> 10)
                };
                let hint = format!("This request may hold {size} at most. Send something smaller.");
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, "Too large", hint)
            }
            spool::Error::BrokeOff => Self::BODY_BROKE_OFF,
            failure => anyhow::Error::from(failure).into(),
        }
    }
}
