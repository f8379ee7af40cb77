//! Tells whether a person or a program will read the answer to a request.

use http::Method;
use http::header::{ACCEPT, AUTHORIZATION};
use http::request::Parts;

/// The kind of client that made a request, which decides whether a refusal is a page, a redirect to
/// the sign-in page, or JSON.
#[derive(Clone, Copy)]
pub struct ClientKind {
    /// Whether a browser will show the answer as a page.
    is_navigation: bool,
    /// Whether signing in and then asking again would be the same request.
    can_sign_in_and_return: bool,
}

impl ClientKind {
    pub fn of(head: &Parts) -> Self {
        let headers = &head.headers;
        // Browsers send `Sec-Fetch-*` only to HTTPS and localhost.
        let is_navigation = match headers.get("sec-fetch-mode") {
            Some(mode) => mode == "navigate",
            None => headers
                .get(ACCEPT)
                .and_then(|value| value.to_str().ok())
                .is_some_and(|accept| accept.contains("text/html")),
        };
        let is_get = matches!(head.method, Method::GET | Method::HEAD);
        Self {
            is_navigation,
            can_sign_in_and_return: is_navigation && is_get && !headers.contains_key(AUTHORIZATION),
        }
    }

    pub fn is_navigation(self) -> bool {
        self.is_navigation
    }

    pub fn can_sign_in_and_return(self) -> bool {
        self.can_sign_in_and_return
    }
}
