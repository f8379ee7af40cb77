//! Errors in the form that OAuth clients read.

use axum::response::{IntoResponse, Response};
use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, StatusCode};
use serde_json::json;

use crate::store;
use crate::web::Refusal;
use crate::web::json::Json;

/// The error codes of the OAuth RFCs that this server sends.
#[derive(Clone, Copy, PartialEq)]
pub enum ErrorCode {
    AccessDenied,
    InvalidClient,
    InvalidClientMetadata,
    InvalidGrant,
    InvalidRedirectUri,
    InvalidRequest,
    InvalidTarget,
    UnsupportedGrantType,
    UnsupportedResponseType,
}

impl ErrorCode {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::AccessDenied => "access_denied",
            Self::InvalidClient => "invalid_client",
            Self::InvalidClientMetadata => "invalid_client_metadata",
            Self::InvalidGrant => "invalid_grant",
            Self::InvalidRedirectUri => "invalid_redirect_uri",
            Self::InvalidRequest => "invalid_request",
            Self::InvalidTarget => "invalid_target",
            Self::UnsupportedGrantType => "unsupported_grant_type",
            Self::UnsupportedResponseType => "unsupported_response_type",
        }
    }
}

pub struct OAuthError {
    pub code: ErrorCode,
    /// The cause in words, which the RFCs limit to ASCII.
    pub description: String,
}

impl OAuthError {
    pub fn new(code: ErrorCode, description: impl Into<String>) -> Self {
        Self { code, description: description.into() }
    }
}

impl IntoResponse for OAuthError {
    fn into_response(self) -> Response {
        let code = self.code.as_str();
        let description = self.description;
        tracing::info!(code, description, "refused an OAuth request");
        let body = Json(json!({ "error": code, "error_description": description }));
        if self.code != ErrorCode::InvalidClient {
            return (StatusCode::BAD_REQUEST, body).into_response();
        }
        let challenge = [(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"Ottergate\""))];
        (StatusCode::UNAUTHORIZED, challenge, body).into_response()
    }
}

pub enum Error {
    OAuth(OAuthError),
    /// A failure that is answered in the gateway's usual form, such as a rate limit.
    Other(Refusal),
}

impl Error {
    pub fn new(code: ErrorCode, description: impl Into<String>) -> Self {
        Self::OAuth(OAuthError::new(code, description))
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        match self {
            Self::OAuth(error) => error.into_response(),
            Self::Other(refusal) => refusal.into_response(),
        }
    }
}

impl From<OAuthError> for Error {
    fn from(error: OAuthError) -> Self {
        Self::OAuth(error)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Other(refusal)
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        Self::Other(error.into())
    }
}
