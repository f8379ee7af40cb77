//! Errors in the form that SCIM clients read.

use http::StatusCode;
use serde_json::{Value, json};

use super::MESSAGES;
use crate::web::Refusal;
use crate::{platform, store};

pub struct Error {
    pub refusal: Refusal,
    kind: Option<ErrorKind>,
}

/// The values of `scimType` (RFC 7644) that this server sends.
#[derive(Clone, Copy)]
pub enum ErrorKind {
    InvalidFilter,
    InvalidPath,
    InvalidSyntax,
    InvalidValue,
    Mutability,
    NoTarget,
    Uniqueness,
}

impl ErrorKind {
    fn as_str(self) -> &'static str {
        match self {
            Self::InvalidFilter => "invalidFilter",
            Self::InvalidPath => "invalidPath",
            Self::InvalidSyntax => "invalidSyntax",
            Self::InvalidValue => "invalidValue",
            Self::Mutability => "mutability",
            Self::NoTarget => "noTarget",
            Self::Uniqueness => "uniqueness",
        }
    }
}

impl Error {
    pub fn bad_request(kind: ErrorKind, detail: impl Into<String>) -> Self {
        let refusal = Refusal::new(StatusCode::BAD_REQUEST, "That is not valid", detail.into());
        Self { refusal, kind: Some(kind) }
    }

    pub fn invalid_value(detail: impl Into<String>) -> Self {
        Self::bad_request(ErrorKind::InvalidValue, detail)
    }

    pub fn invalid_syntax(detail: impl Into<String>) -> Self {
        Self::bad_request(ErrorKind::InvalidSyntax, detail)
    }

    pub fn to_document(&self) -> Value {
        let mut document = json!({
            "schemas": [format!("{MESSAGES}:Error")],
            "status": self.refusal.status.as_str(),
            "detail": self.refusal.as_notice(),
        });
        if let Some(kind) = self.kind {
            document["scimType"] = kind.as_str().into();
        }
        document
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, kind: None }
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        Refusal::from(error).into()
    }
}

impl From<platform::Error> for Error {
    fn from(error: platform::Error) -> Self {
        match error {
            platform::Error::Invalid(why) => Self::invalid_value(why.0),
            platform::Error::Conflict(_) => {
                Self { refusal: error.into(), kind: Some(ErrorKind::Uniqueness) }
            }
            other => Refusal::from(other).into(),
        }
    }
}
