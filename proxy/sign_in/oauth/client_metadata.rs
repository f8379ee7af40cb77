//! A client's description of itself (RFC 7591), which it registers or publishes as a document.

use serde::Deserialize;
use serde_json::Value;

use super::error::{ErrorCode, OAuthError};
use super::redirect_uri::RedirectUri;
use crate::base::names::DisplayName;
use crate::outbound::issuer;
use crate::store::{Client, ClientKeys};

/// The ways in which a client may authenticate at the token endpoint.
pub const AUTH_METHODS: [&str; 4] =
    ["none", "client_secret_post", "client_secret_basic", PRIVATE_KEY_JWT];
pub const PRIVATE_KEY_JWT: &str = "private_key_jwt";
pub const MAX_METADATA_BYTES: usize = 16 << 10;
const MAX_REDIRECT_URIS: usize = 20;

/// The fields of a client's description that we use.
#[derive(Deserialize)]
pub struct Metadata {
    pub client_id: Option<String>,
    client_name: Option<String>,
    redirect_uris: Option<Vec<String>>,
    pub token_endpoint_auth_method: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    grant_types: Option<Vec<String>>,
    jwks: Option<Value>,
    jwks_uri: Option<String>,
}

impl Metadata {
    /// Checks the description, and returns the client, as yet with no secret and no keys.
    pub fn to_client(&self, id: String, default_name: &str) -> Result<Client, OAuthError> {
        let redirect_uris = self.redirect_uris.clone().unwrap_or_default();
        if !(1..=MAX_REDIRECT_URIS).contains(&redirect_uris.len())
            || !redirect_uris.iter().all(|uri| RedirectUri::parse(uri).is_some())
        {
            return Err(OAuthError::new(
                ErrorCode::InvalidRedirectUri,
                "Give 1 to 20 redirect_uris, with no fragment: https, http on loopback, or an \
                 app's own scheme.",
            ));
        }
        if let Some(grant_types) = &self.grant_types
            && !grant_types.iter().any(|grant_type| grant_type == "authorization_code")
        {
            return Err(invalid_metadata("grant_types must have authorization_code."));
        }
        let name = DisplayName::clean(self.client_name.as_deref().unwrap_or_default())
            .or_else(|| DisplayName::clean(default_name))
            .unwrap_or_else(DisplayName::unnamed);
        Ok(Client { id, name, redirect_uris, secret: None, keys: None, is_used: false })
    }

    /// Whether the client names `method` as its way to authenticate, or as one that it supports.
    pub fn supports_auth_method(&self, method: &str) -> bool {
        let mut supported = self.token_endpoint_auth_methods_supported.iter().flatten();
        self.token_endpoint_auth_method.as_deref() == Some(method)
            || supported.any(|name| name == method)
    }

    /// Returns `None` if the client gives neither a usable key nor the URL of its keys.
    pub fn keys(&self, are_required: bool) -> Option<ClientKeys> {
        let has_a_key = |set: &Value| issuer::keys_in(set).is_some_and(|keys| !keys.is_empty());
        let jwks = self.jwks.clone().filter(has_a_key);
        let jwks_uri = self.jwks_uri.as_ref().and_then(|url| url.parse().ok());
        if jwks.is_none() && jwks_uri.is_none() {
            return None;
        }
        Some(ClientKeys { jwks, jwks_uri, are_required })
    }
}

pub fn invalid_metadata(why: &str) -> OAuthError {
    OAuthError::new(ErrorCode::InvalidClientMetadata, why)
}
