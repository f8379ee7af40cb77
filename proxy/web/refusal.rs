//! Every way of saying no: what happened, and what to do next.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::StatusCode;

use super::spool;
use crate::access::plans::QuotaExceeded;
use crate::base::disk::{self, DiskFull};
use crate::{platform, store};

const UPGRADE: &str = "Get a larger plan";

#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub error: Cow<'static, str>,
    pub hint: Cow<'static, str>,
    /// In seconds.
    pub retry_after: Option<u32>,
    /// What a browser is shown, in place of the usual error page.
    pub page: Option<Arc<dyn ErrorPage>>,
    /// A link's text and address.
    pub way_out: Option<Arc<(&'static str, String)>>,
}

pub trait ErrorPage: std::fmt::Debug + Send + Sync {
    fn render(self: Arc<Self>, status: StatusCode) -> Response;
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
    PAUSED: UNAUTHORIZED, "Paused until its user signs in again",
        "The operator asks for a sign-in from time to time. Sign in, in a browser, and this works again.";
    HELD: UNAUTHORIZED, "Held until its user confirms it",
        "This server was restored from a backup. Confirm it on your account page, or ask the operator.";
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
    UNKNOWN_PATH: NOT_FOUND, "There is no wiki at this path",
        "Check the address for a typo. A proxy in front must pass the whole path on, as in public_url.";
    PUSH_WITHOUT_A_GRANT: FORBIDDEN, "Only those whom this wiki is shared with can push",
        "Edit in the browser, or ask an owner to share the wiki with you.";
    UPSTREAM_AT_A_PATH: NOT_FOUND, "This wiki needs a host of its own",
        "It is an upstream wiki. The operator can give it a domain, or set wiki_addresses = \"subdomains\".";
    NOT_FOUND: NOT_FOUND, "Not found", "Check the address for a typo.";
    LINK_ENDED: NOT_FOUND, "This link does not work",
        "It has expired or been revoked, or a part of it is missing. Ask its sender for a new one.";
    NOT_FOR_AN_UPSTREAM: FORBIDDEN, "This wiki cannot be shown in part",
        "Its pages are with its upstream. Use a token that is for the whole wiki.";
    PAGES_ARE_UPSTREAM: CONFLICT, "This wiki's pages are with its upstream",
        "Use the wiki's own address.";
    CONTRIBUTORS_PUSH: FORBIDDEN, "A contributor cannot push",
        "Your changes need an editor's review. Propose them in the browser, by REST or by MCP.";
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
    DATABASE_DOWN: SERVICE_UNAVAILABLE, "The server cannot reach its database",
        "Try again in a moment. A change that was under way may or may not have been made.";
    STORAGE_DOWN: SERVICE_UNAVAILABLE, "The server cannot reach the wiki's storage",
        "Nothing was changed. Try again in a moment, and tell the operator if it lasts.";
    DISK_FULL: INSUFFICIENT_STORAGE, "The server's disk is full",
        "What was saved before is safe. Tell the operator, and try again when there is room.";
}

impl Refusal {
    pub const fn fixed(status: StatusCode, error: &'static str, hint: &'static str) -> Self {
        Self {
            status,
            error: Cow::Borrowed(error),
            hint: Cow::Borrowed(hint),
            retry_after: None,
            page: None,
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
            page: None,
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
        self.status == StatusCode::UNAUTHORIZED
            && !self.is(&Self::TOKEN_EXPIRED)
            && !self.is(&Self::PAUSED)
            && !self.is(&Self::HELD)
    }

    pub fn is(&self, other: &Self) -> bool {
        self.error == other.error
    }

    pub fn retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait.as_secs_f32().ceil().max(1.0) as u32), ..self }
    }

    pub fn upgrade_url(&self) -> Option<&str> {
        self.way_out.as_ref().filter(|link| link.0 == UPGRADE).map(|link| link.1.as_str())
    }

    pub fn offering(self, text: &'static str, address: String) -> Self {
        Self { way_out: Some(Arc::new((text, address))), ..self }
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}. {}", self.error, self.hint)
    }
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
        let error = format!("{error:#}");
        tracing::error!(error, "the request failed");
        let soon = Duration::from_secs(2);
        match () {
            _ if error.contains(store::UNREACHABLE) => Self::DATABASE_DOWN.retry_after(soon),
            _ if error.contains(store::NO_STORAGE) => Self::STORAGE_DOWN.retry_after(soon),
            _ if disk::is_cause_of(&error) => Self::DISK_FULL,
            _ => Self::INTERNAL,
        }
    }
}

impl From<DiskFull> for Refusal {
    fn from(_: DiskFull) -> Self {
        Self::DISK_FULL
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
            platform::Error::OverLimit(exceeded) => return exceeded.into(),
            platform::Error::Overtaken => return Self::BUSY.retry_after(Duration::from_secs(1)),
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

impl From<QuotaExceeded> for Refusal {
    fn from(QuotaExceeded { limit, way_out, upgrade_url }: QuotaExceeded) -> Self {
        let link = upgrade_url.map(|url| Arc::new((UPGRADE, url)));
        Self { way_out: link, ..Self::new(StatusCode::FORBIDDEN, limit, way_out) }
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
