//! The HTTP parts that all routes share: refusals, pages, JSON, bodies and limits.

mod browser_name;
mod client_kind;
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

use axum::response::{IntoResponse, Response};
pub use browser_name::browser_name;
pub use client_kind::ClientKind;
use http::header::{CACHE_CONTROL, LOCATION};
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};
pub use page::{SCRIPT, STYLE, render, render_holding};
pub use refusal::{ErrorPage, Refusal};

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
pub const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// Returns the address under which a client counts against limits. For IPv6 that is its /64
/// network, since one subscriber has all of those addresses.
pub fn client_network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => {
            let network_mask = u128::MAX << 64;
            IpAddr::V6((address.to_bits() & network_mask).into())
        }
        address => address,
    }
}

/// Redirects with a 303, which a browser follows with a GET whatever method it first used.
pub fn redirect(location: &str) -> Response {
    let Ok(location) = HeaderValue::from_bytes(location.as_bytes()) else { return redirect("/") };
    (StatusCode::SEE_OTHER, [(LOCATION, location), (CACHE_CONTROL, NO_STORE)]).into_response()
}

/// Returns a span that puts the request's id into everything logged while it is handled. A request
/// to an upstream wiki gets no span, since that would be a twentieth of its cost.
pub fn request_span(head: &Parts) -> tracing::Span {
    tracing::error_span!(
        "request",
        id = head.headers.get(REQUEST_ID).and_then(|id| id.to_str().ok())
    )
}
