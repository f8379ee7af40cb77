//! Lets a page on any origin call the routes that take no cookie. Credentials are never allowed.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
};
use http::{HeaderMap, HeaderValue, StatusCode};

pub fn preflight(request: &HeaderMap) -> Response {
    let fixed =
        [(ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, DELETE"), (ACCESS_CONTROL_MAX_AGE, "7200")];
    let mut response = (StatusCode::NO_CONTENT, fixed).into_response();
    // The requested headers are echoed, since a wildcard would not cover `Authorization`.
    if let Some(asked) = request.get(ACCESS_CONTROL_REQUEST_HEADERS) {
        response.headers_mut().insert(ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
    }
    response
}

pub fn allow_any_origin(response: &mut HeaderMap) {
    let exposed = "WWW-Authenticate, Retry-After, Mcp-Session-Id, X-Request-Id";
    response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed));
}
