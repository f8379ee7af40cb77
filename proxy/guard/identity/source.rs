//! A reference to a credential, by which a widget token names the one that it came from.

use serde::{Deserialize, Serialize};

/// A source identifies a credential, but cannot be used in its place.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CredentialRef {
    /// The id of a wiki token.
    Token(String),
    /// The id of an OAuth consent.
    Consent(String),
    /// The hash of a session's secret, in base64.
    Session(String),
    /// An access token of an outside issuer. We are not told when such a token is revoked, so it
    /// counts until it expires.
    Outside { issuer: String, subject: String, exp: i64 },
}
