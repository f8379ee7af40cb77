//! Refusals: every error that a client is sent says what happened, and what to do next.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::response::{IntoResponse, Response};
use http::StatusCode;

use super::spool;
use crate::access::plans::QuotaExceeded;
use crate::base::disk::DiskFull;
use crate::platform;
use crate::repository::FolderMoved;
use crate::store::{self, Outage};

/// An error for a client. `server/error_response.rs` presents it as a page, JSON or plain text.
#[derive(Clone, Debug)]
pub struct Refusal {
    /// Which of the standard refusals this is, if it is one of them.
    pub kind: Option<RefusalKind>,
    pub status: StatusCode,
    /// What happened, as a title with no full stop.
    pub error: Cow<'static, str>,
    /// What to do next, in whole sentences.
    pub hint: Cow<'static, str>,
    /// How many seconds the client should wait before it tries again.
    pub retry_after: Option<u32>,
    /// The page that a browser is shown in place of the usual error page.
    pub page: Option<Arc<dyn ErrorPage>>,
    /// The text and the address of a link that the error page offers.
    pub way_out: Option<Arc<(&'static str, String)>>,
    /// Whether `way_out` leads to a larger plan.
    pub offers_upgrade: bool,
}

/// A page that stands in for the usual error page, such as the one for an edit conflict.
pub trait ErrorPage: fmt::Debug + Send + Sync {
    fn render(self: Arc<Self>, status: StatusCode) -> Response;
}

/// Declares the standard refusals, each as `NAME: STATUS, "error", "hint";`. A row becomes the
/// constant `Refusal::NAME`, whose kind is `RefusalKind::NAME`.
macro_rules! refusals {
    ($($name:ident: $status:ident, $error:literal, $hint:literal;)*) => {
        /// Tells the standard refusals apart, whatever their wording.
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[allow(
            non_camel_case_types,
            clippy::upper_case_acronyms,
            reason = "each kind has the name of its constant"
        )]
        pub enum RefusalKind {
            $($name,)*
        }

        impl Refusal {
            $(pub const $name: Self = {
                let mut refusal = Self::fixed(StatusCode::$status, $error, $hint);
                refusal.kind = Some(RefusalKind::$name);
                refusal
            };)*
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
        "The operator asks for a sign-in from time to time. Sign in, in a browser, and this \
         works again.";
    HELD: UNAUTHORIZED, "Held until its user confirms it",
        "This server was restored from a backup. Confirm it on your account page, or ask the \
         operator.";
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
        "Check the address for a typo. A proxy in front must pass the whole path on, as in \
         public_url.";
    PUSH_WITHOUT_A_GRANT: FORBIDDEN, "Only those whom this wiki is shared with can push",
        "Edit in the browser, or ask an owner to share the wiki with you.";
    UPSTREAM_AT_A_PATH: NOT_FOUND, "This wiki needs a host of its own",
        "It is an upstream wiki. The operator can give it a domain, or set \
         wiki_addresses = \"subdomains\".";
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
    /// Makes a refusal from literal texts. Unlike `new`, it can define a constant.
    pub const fn fixed(status: StatusCode, error: &'static str, hint: &'static str) -> Self {
        Self::from_texts(status, Cow::Borrowed(error), Cow::Borrowed(hint))
    }

    pub fn new(
        status: StatusCode,
        error: impl Into<Cow<'static, str>>,
        hint: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self::from_texts(status, error.into(), hint.into())
    }

    const fn from_texts(
        status: StatusCode,
        error: Cow<'static, str>,
        hint: Cow<'static, str>,
    ) -> Self {
        Self {
            kind: None,
            status,
            error,
            hint,
            retry_after: None,
            page: None,
            way_out: None,
            offers_upgrade: false,
        }
    }

    /// Returns the refusal as one text, for a notice on a page. A title that only says no, such as
    /// "Not found" or "That is not valid", is left out.
    pub fn cause(&self) -> String {
        let title_only_says_no = self.error.starts_with("That ") || self.error.starts_with("Not ");
        if title_only_says_no { self.hint.to_string() } else { self.to_string() }
    }

    /// Whether this refusal counts against the limit on wrong tokens. A token that is expired,
    /// paused or held does not: it was right once, and its client must be told what to do.
    pub fn is_wrong_credential(&self) -> bool {
        self.status == StatusCode::UNAUTHORIZED
            && !self.is(&Self::TOKEN_EXPIRED)
            && !self.is(&Self::PAUSED)
            && !self.is(&Self::HELD)
    }

    /// Whether this refusal was made from `standard`, which is one of the constants of this type.
    pub fn is(&self, standard: &Self) -> bool {
        self.kind.is_some() && self.kind == standard.kind
    }

    /// Tells the client to try again after `wait`, rounded up to whole seconds and at least one.
    pub fn retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait.as_secs_f32().ceil().max(1.0) as u32), ..self }
    }

    /// Returns where to get a larger plan, if this refusal offers that.
    pub fn upgrade_url(&self) -> Option<&str> {
        let (_text, address) = self.way_out.as_deref()?;
        self.offers_upgrade.then_some(address)
    }

    /// Gives the error page a link, in place of any that it had.
    pub fn offering(self, text: &'static str, address: String) -> Self {
        Self { way_out: Some(Arc::new((text, address))), offers_upgrade: false, ..self }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. {}", self.error, self.hint)
    }
}

/// The response only carries the refusal out of an axum handler, to be presented like any other.
impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status, Extension(self)).into_response()
    }
}

/// The cause of an internal failure goes to the log, and not to the client.
impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        if error.is::<FolderMoved>() {
            tracing::warn!(%error, "the request is to be sent again");
            return Self::BUSY.retry_after(Duration::from_secs(1));
        }
        tracing::error!(error = format!("{error:#}"), "the request failed");
        let soon = Duration::from_secs(2);
        match store::outage_behind(&error) {
            Some(Outage::Database) => Self::DATABASE_DOWN.retry_after(soon),
            Some(Outage::Storage) => Self::STORAGE_DOWN.retry_after(soon),
            Some(Outage::DiskFull) => Self::DISK_FULL,
            Some(Outage::DamagedFile) | None => Self::INTERNAL,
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
            platform::Error::Failed(cause) => return cause.into(),
            failure => return anyhow::Error::from(failure).into(),
        };
        Self::new(status, title, as_sentence(error.to_string()))
    }
}

/// The ordinary words that the platform's messages start with. Any other first word may be a name,
/// such as a slug or an address, which must keep its case.
const WORDS_TO_CAPITALIZE: &[&str] = &[
    "a", "an", "cannot", "name", "no", "only", "semantic", "share", "that", "the", "there", "this",
    "type", "you",
];

/// Turns one of the platform's messages, which are clauses for the command line, into a sentence.
fn as_sentence(mut message: String) -> String {
    let first_word = message.split(' ').next().unwrap_or_default();
    if WORDS_TO_CAPITALIZE.contains(&first_word) {
        message[..1].make_ascii_uppercase();
    }
    if !message.ends_with('.') {
        message.push('.');
    }
    message
}

impl From<QuotaExceeded> for Refusal {
    fn from(exceeded: QuotaExceeded) -> Self {
        let refusal = Self::new(StatusCode::FORBIDDEN, exceeded.limit, exceeded.way_out);
        match exceeded.upgrade_url {
            Some(url) => {
                Self { offers_upgrade: true, ..refusal.offering("Get a larger plan", url) }
            }
            None => refusal,
        }
    }
}

impl From<spool::Error> for Refusal {
    fn from(error: spool::Error) -> Self {
        match error {
            spool::Error::TooLarge(max_bytes) => {
                let size = if max_bytes >= 1 << 20 {
                    format!("{} MiB", max_bytes >> 20)
                } else {
                    format!("{} KiB", max_bytes >> 10)
                };
                let hint = format!("This request may hold {size} at most. Send something smaller.");
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, "Too large", hint)
            }
            spool::Error::BrokeOff => Self::BODY_BROKE_OFF,
            failure => anyhow::Error::from(failure).into(),
        }
    }
}
