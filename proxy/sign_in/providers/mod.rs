//! Clients for the outside services that say who a person is.
//!
//! No provider is contacted at start-up, so one that is down blocks only new sign-ins through it.

mod atproto;
mod claims;
mod github;
mod microsoft;
mod oidc;
mod token_reply;
mod workos;

use std::time::Duration;

pub use atproto::{JWKS_PATH, METADATA_PATH, refresh_handle};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::base::clock::HOUR;
use crate::base::secret::Secret;
use crate::config::{self, Config, Protocol};
use crate::guard::own_routes::Fields;
use crate::outbound::{Outbound, issuer};
use crate::platform::sign_in::VerifiedIdentity;

pub const CALLBACK_PATH: &str = "/auth/callback";
pub const LOGOUT_PATH: &str = "/auth/backchannel-logout";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The provider is down, slow, or not set up as the config says.
    #[error("{0:#}")]
    Unavailable(#[from] anyhow::Error),
    /// The provider answered, but its answer proves nothing.
    #[error("{0}")]
    Unproven(String),
    /// The handle that the person typed leads to no account. The text is advice for them.
    #[error("{0}")]
    UnknownAccount(String),
}

impl From<issuer::Error> for Error {
    fn from(error: issuer::Error) -> Self {
        match error {
            issuer::Error::NoKeys(cause) => Self::Unavailable(cause),
            issuer::Error::Invalid(why) => Self::Unproven(why.into()),
        }
    }
}

/// Fails with `Error::Unproven(otherwise)` unless `condition` holds.
fn require(condition: bool, otherwise: &str) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::Unproven(otherwise.to_owned())) }
}

/// The secrets of one sign-in, kept from its start to its callback.
#[derive(Serialize, Deserialize)]
pub struct Challenge {
    /// The PKCE `code_verifier`.
    verifier: Secret,
    nonce: Secret,
    atproto: Option<atproto::Pending>,
}

impl Challenge {
    pub fn new() -> Self {
        Self { verifier: Secret::generate(), nonce: Secret::generate(), atproto: None }
    }

    /// Returns the names and values that every authorization request carries.
    fn parameters(&self, start: &Start<'_>) -> [(&'static str, String); 4] {
        [
            ("response_type", "code".into()),
            ("state", start.state.expose().into()),
            ("code_challenge", self.verifier.digest().to_base64()),
            ("code_challenge_method", "S256".into()),
        ]
    }
}

/// What a provider's client needs to begin a sign-in.
pub struct Start<'a> {
    pub state: &'a Secret,
    /// The handle or DID that the person typed, which only ATProto uses.
    pub typed_handle: Option<&'a str>,
    /// Whether to have the provider ask which account, even if it knows one.
    pub choose_account: bool,
}

/// What a logout token says. It has a subject, a session, or both.
pub struct Logout {
    pub token_id: String,
    pub subject: Option<String>,
    /// The provider's own id for the sign-in to end.
    pub session: Option<String>,
}

impl Logout {
    pub const MAX_AGE: Duration = HOUR;
}

pub struct Provider {
    pub settings: config::Provider,
    pub redirect_uri: String,
    client: Client,
}

enum Client {
    Oidc(Box<oidc::Client>),
    Github(Box<github::Client>),
    Atproto(Box<atproto::Client>),
}

impl Provider {
    pub fn new(settings: &config::Provider, config: &Config, outbound: &Outbound) -> Self {
        let mut redirect_uri = format!("{}{CALLBACK_PATH}", config.public_url);
        let outbound = outbound.clone();
        let client = match settings.protocol.clone() {
            Protocol::Oidc(oidc) => {
                Client::Oidc(Box::new(oidc::Client::new(*oidc, redirect_uri.clone(), outbound)))
            }
            Protocol::Github(settings) => Client::Github(Box::new(github::Client {
                settings,
                redirect_uri: redirect_uri.clone(),
                outbound,
            })),
            Protocol::Atproto(settings) => {
                let client = atproto::Client::new(settings, config, outbound);
                redirect_uri.clone_from(&client.redirect_uri);
                Client::Atproto(Box::new(client))
            }
        };
        Self { settings: settings.clone(), redirect_uri, client }
    }

    /// Returns the ATProto client, if this is that kind of provider. It is the only kind that needs
    /// something typed before a sign-in can begin.
    pub fn atproto(&self) -> Option<&atproto::Client> {
        match &self.client {
            Client::Atproto(client) => Some(client),
            _ => None,
        }
    }

    /// Begins a sign-in, and returns the URL to send the browser to.
    pub async fn begin(&self, start: &Start<'_>, challenge: &mut Challenge) -> Result<Url, Error> {
        match &self.client {
            Client::Oidc(client) => client.begin(start, challenge).await,
            Client::Github(client) => Ok(client.begin(start, challenge)),
            Client::Atproto(client) => client.begin(start, challenge).await,
        }
    }

    /// Finishes a sign-in. `callback` holds the fields that the browser brought back.
    pub async fn finish(
        &self,
        challenge: &Challenge,
        callback: &Fields,
    ) -> Result<VerifiedIdentity, Error> {
        let code = callback.get("code").ok_or_else(|| Error::Unproven("it sent no code".into()))?;
        let authority = self.settings.authority();
        match &self.client {
            Client::Oidc(client) => client.finish(authority, challenge, code, callback).await,
            Client::Github(client) => client.finish(authority, challenge, code, callback).await,
            Client::Atproto(client) => client.finish(challenge, code, callback.get("iss")).await,
        }
    }

    /// Returns `None` if the token does not say that it is for our client at this provider.
    pub async fn verify_logout_token(&self, token: &str) -> Result<Option<Logout>, Error> {
        match &self.client {
            Client::Oidc(client) => client.verify_logout_token(token).await,
            _ => Ok(None),
        }
    }

    /// Checks that the provider answers as it should, as far as can be told without a person.
    pub async fn check(&self) -> Result<(), Error> {
        match &self.client {
            Client::Oidc(client) => client.check().await,
            Client::Github(client) => client.check().await,
            Client::Atproto(client) => client.check().await,
        }
    }
}

/// Returns the URL of `path` below `base`, whether or not `base` ends in a slash.
fn url_below(base: &Url, path: &str) -> Url {
    let mut url = base.clone();
    url.set_path(&format!("{}/{path}", base.path().trim_end_matches('/')));
    url
}
