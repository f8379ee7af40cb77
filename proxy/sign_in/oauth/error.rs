//! An error in the form that OAuth clients read.

use axum::response::{IntoResponse, Response};
use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, StatusCode};
use serde_json::json;

use crate::store;
use crate::web::Refusal;
use crate::web::json::Json;

pub enum Error {
    /// A code from the RFCs, and its cause in ASCII.
    OAuth(&'static str, String),
    Other(Refusal),
}

impl Error {
    pub fn new(code: &'static str, description: impl Into<String>) -> Self {
        Self::OAuth(code, description.into())
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (code, description) = match self {
            Self::OAuth(code, description) => (code, description),
            Self::Other(refusal) => return refusal.into_response(),
        };
        tracing::info!(code, description, "refused an OAuth request");
        let body = Json(json!({ "error": code, "error_description": description }));
        if code != "invalid_client" {
            return (StatusCode::BAD_REQUEST, body).into_response();
        }
        let challenge = [(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"Ottergate\""))];
        (StatusCode::UNAUTHORIZED, challenge, body).into_response()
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
