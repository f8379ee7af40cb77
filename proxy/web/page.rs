//! Renders the gateway's pages.
//!
//! Their style and script are inline and allowed by hash: the pages appear on wiki hosts too,
//! where every other path is the wiki's.

use std::sync::LazyLock;

use askama::Template;
use axum::Extension;
use axum::response::{Html, IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::StatusCode;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
    X_FRAME_OPTIONS,
};

use crate::base::secret::Digest;

pub const STYLE: &str = include_str!("assets/style.css");
pub const SCRIPT: &str = include_str!("assets/page.js");

/// The pages' content security policy. It has no `form-action`, because browsers apply that to the
/// redirects after a form, and ours change host.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let hash = |text: &str| STANDARD.encode(Digest::of(text).0);
    format!(
        "default-src 'none'; style-src 'sha256-{}'; script-src 'sha256-{}'; img-src data:; \
         connect-src 'self'; base-uri 'none'; frame-ancestors 'none'",
        hash(STYLE),
        hash(SCRIPT)
    )
});

/// A response extension that marks a page as the gateway's own, and not a wiki's.
#[derive(Clone)]
pub(super) struct OwnPage;

/// A page's bytes, with a value that is dropped together with them.
struct HoldingPage<T> {
    html: Vec<u8>,
    _held: T,
}

impl<T> AsRef<[u8]> for HoldingPage<T> {
    fn as_ref(&self) -> &[u8] {
        &self.html
    }
}

/// Turns `html` into `Bytes` that keep `held` alive for as long as they are in memory.
pub(super) fn bytes_holding(held: impl Send + 'static, html: Vec<u8>) -> Bytes {
    Bytes::from_owner(HoldingPage { html, _held: held })
}

pub fn render(status: StatusCode, page: &impl Template) -> Response {
    render_holding((), status, page)
}

/// Renders a page, and keeps `held` alive until the page has left memory. A slot of a concurrency
/// limit that is held in this way bounds the memory that such pages take.
pub fn render_holding(
    held: impl Send + 'static,
    status: StatusCode,
    page: &impl Template,
) -> Response {
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY.as_str()),
        (CACHE_CONTROL, "no-store"),
        // `no-referrer` would also blank the `Origin` of our own forms.
        (REFERRER_POLICY, "same-origin"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (X_FRAME_OPTIONS, "DENY"),
    ];
    match page.render() {
        Ok(html) => {
            let body = Html(bytes_holding(held, html.into()));
            (status, headers, Extension(OwnPage), body).into_response()
        }
        Err(error) => {
            tracing::error!(%error, "a page could not be rendered");
            StatusCode::INTERNAL_SERVER_ERROR.into_response()
        }
    }
}
