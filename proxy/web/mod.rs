//! HTTP parts that know nothing of wikis or users: refusals, pages, JSON, bodies and limits.

mod audience;
mod browser_name;
pub mod concurrency_limit;
pub mod cors;
pub mod json;
pub mod mount;
pub mod openapi;
pub mod operation;
mod page;
pub mod rate_limit;
mod refusal;
pub mod schema;
pub mod spool;

use std::net::IpAddr;

pub use audience::Audience;
use axum::response::{IntoResponse, Response};
pub use browser_name::browser_name;
use http::header::{CACHE_CONTROL, LOCATION};
use http::{HeaderName, HeaderValue, StatusCode};
pub use page::{SCRIPT, STYLE, render, render_holding};
pub use refusal::{ErrorPage, Refusal};

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
pub const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// One subscriber has a whole IPv6 /64.
pub fn subscriber(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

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
