//! What the gateway's own pages and answers have in common.

mod audience;
pub mod concurrency_limit;
pub mod cors;
pub mod json;
pub mod openapi;
mod page;
pub mod rate_limit;
mod refusal;
pub mod schema;
pub mod spool;

pub use audience::Audience;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, LOCATION};
use http::{HeaderName, HeaderValue, StatusCode};
pub use page::{SCRIPT, STYLE, render};
pub use refusal::{Refusal, Trail};

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
pub const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// A 303, so that the browser follows it with a GET whatever it sent.
pub fn redirect(location: &str) -> Response {
    match HeaderValue::from_bytes(location.as_bytes()) {
        Ok(location) => (StatusCode::SEE_OTHER, [(LOCATION, location), (CACHE_CONTROL, NO_STORE)])
            .into_response(),
        Err(_) => redirect("/"),
    }
}

/// Puts the request's id into what is logged on its way. A request to an upstream goes without:
/// a span would be a twentieth of its cost.
pub fn span_of(head: &http::request::Parts) -> tracing::Span {
    tracing::error_span!(
        "request",
        id = head.headers.get(REQUEST_ID).and_then(|id| id.to_str().ok())
    )
}
