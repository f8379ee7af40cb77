//! Reads a request's `Authorization` header.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};

use crate::web::Refusal;

pub(super) enum Credential<'a> {
    Bearer(&'a str),
    /// The password of Basic authentication, which is how git sends a token.
    Password(String),
}

impl<'a> Credential<'a> {
    /// Returns `None` if the request has no `Authorization` header. A request with several, or
    /// with one that cannot be read, is refused.
    pub fn of_request(headers: &'a HeaderMap) -> Result<Option<Self>, Refusal> {
        let mut values = headers.get_all(AUTHORIZATION).iter();
        let Some(value) = values.next() else { return Ok(None) };
        if values.next().is_some() {
            return Err(Refusal::INVALID_TOKEN);
        }
        let credential = Self::parse(value).ok_or(Refusal::INVALID_TOKEN)?;
        Ok(Some(credential))
    }

    fn parse(value: &'a HeaderValue) -> Option<Self> {
        let (scheme, rest) = value.to_str().ok()?.split_once(' ')?;
        if scheme.eq_ignore_ascii_case("bearer") {
            return Some(Self::Bearer(rest.trim()));
        }
        if !scheme.eq_ignore_ascii_case("basic") {
            return None;
        }
        let decoded = STANDARD.decode(rest.trim()).ok()?;
        let decoded = String::from_utf8_lossy(&decoded);
        let (_user_name, password) = decoded.split_once(':')?;
        Some(Self::Password(password.trim().to_owned()))
    }
}
