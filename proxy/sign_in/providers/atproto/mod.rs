//! Signs people in by ATProto OAuth. It serves for identity only, so the tokens are revoked as soon
//! as they have named the DID.
//!
//! Under HTTPS the gateway is a confidential client, known by its metadata document. On
//! localhost it is the protocol's loopback client, which has no key.

mod handles;
mod resolver;

use anyhow::anyhow;
pub use handles::refresh_handle;
use http::Method;
use resolver::{Document, Resolver};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::OnceCell;
use url::{Position, Url, form_urlencoded};

use super::token_reply::{self, ErrorKind};
use super::{CALLBACK_PATH, Challenge, Error, Start, require, url_below};
use crate::base::clock::{MINUTE, Time};
use crate::base::erased::spawn_blocking;
use crate::base::es256::Es256Key;
use crate::base::key_ring::KeyRing;
use crate::base::names::{Did, Handle, PublicUrl};
use crate::base::secret::Secret;
use crate::config::{self, Config};
use crate::outbound::{self, Outbound, Reply};
use crate::platform::sign_in::VerifiedIdentity;
use crate::store::Identity;

pub const METADATA_PATH: &str = "/auth/atproto/client-metadata.json";
pub const JWKS_PATH: &str = "/auth/atproto/jwks.json";
const SCOPE: &str = "atproto";
const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

pub struct Client {
    pub redirect_uri: String,
    client_id: String,
    public_url: PublicUrl,
    resolver: Resolver,
    key_ring: KeyRing,
    /// The key that signs our client assertions, which is loaded or made at its first use.
    key: OnceCell<Es256Key>,
}

/// A sign-in that is under way: whose account it should prove, and which server may prove it.
#[derive(Serialize, Deserialize)]
pub struct Pending {
    did: String,
    issuer: String,
    dpop_key: Secret,
}

#[derive(Deserialize)]
struct Tokens {
    sub: String,
    scope: String,
    access_token: Secret,
}

/// The account that a person has named.
struct Account {
    did: Did,
    /// The handle that the person typed, if they did not type the DID.
    handle: Option<Handle>,
    document: Document,
}

impl Client {
    pub fn new(settings: config::Atproto, config: &Config, outbound: Outbound) -> Self {
        let url = &config.public_url;
        let redirect_uri = if url.is_https() {
            format!("{url}{CALLBACK_PATH}")
        } else {
            // A loopback client may be sent back only to an IP address. The router redirects the
            // browser from there to the platform's host.
            format!("http://127.0.0.1:{}{}{CALLBACK_PATH}", url.port(), url.path())
        };
        let client_id = if url.is_https() {
            format!("{url}{METADATA_PATH}")
        } else {
            let mut query = form_urlencoded::Serializer::new(String::new());
            query.append_pair("redirect_uri", &redirect_uri).append_pair("scope", SCOPE);
            format!("http://localhost?{}", query.finish())
        };
        Self {
            redirect_uri,
            client_id,
            public_url: url.clone(),
            resolver: Resolver { settings, outbound },
            key_ring: config.data_dir.key_ring(),
            key: OnceCell::new(),
        }
    }

    pub fn metadata(&self) -> Value {
        json!({
            "client_id": self.client_id,
            "client_name": self.public_url.host(),
            "client_uri": self.public_url.to_string(),
            "application_type": "web",
            "redirect_uris": [self.redirect_uri],
            "grant_types": ["authorization_code"],
            "response_types": ["code"],
            "scope": SCOPE,
            "dpop_bound_access_tokens": true,
            "token_endpoint_auth_method": "private_key_jwt",
            "token_endpoint_auth_signing_alg": "ES256",
            "jwks_uri": format!("{}{JWKS_PATH}", self.public_url),
        })
    }

    pub async fn jwks(&self) -> anyhow::Result<Value> {
        let key = self.key().await?;
        let mut public = key.public_jwk();
        public.common.key_id = Some(key.id());
        Ok(json!({ "keys": [public] }))
    }

    pub(super) async fn begin(
        &self,
        start: &Start<'_>,
        challenge: &mut Challenge,
    ) -> Result<Url, Error> {
        let account = self.find_account(start.typed_handle.unwrap_or_default()).await?;
        let server = self.resolver.authorization_server(&account.document).await?;
        let pending = Pending {
            did: account.did.to_string(),
            issuer: server.issuer,
            dpop_key: Es256Key::generate_pem()?,
        };

        let login_hint = match account.handle {
            Some(handle) => handle.to_string(),
            None => account.did.to_string(),
        };
        let mut form = challenge.parameters(start).to_vec();
        form.extend([
            ("redirect_uri", self.redirect_uri.clone()),
            ("scope", SCOPE.into()),
            ("login_hint", login_hint),
        ]);
        let reply =
            self.post(&pending, &server.pushed_authorization_request_endpoint, &form).await?;
        let pushed: Value = token_reply::parse(&reply)?;
        let request_uri =
            pushed["request_uri"].as_str().ok_or_else(|| anyhow!("it sent no request_uri"))?;

        challenge.atproto = Some(pending);
        let mut url = server.authorization_endpoint;
        url.query_pairs_mut()
            .append_pair("client_id", &self.client_id)
            .append_pair("request_uri", request_uri);
        Ok(url)
    }

    /// Finds the account for a handle or a DID, which may be typed bare or pasted as an address.
    async fn find_account(&self, typed: &str) -> Result<Account, Error> {
        let typed = typed.trim();
        let typed = typed
            .strip_prefix("at://")
            .or(typed.strip_prefix("https://bsky.app/profile/"))
            .unwrap_or(typed);
        if let Ok(did) = typed.parse::<Did>() {
            let document = self.resolver.document(&did).await?.ok_or_else(unknown_account)?;
            return Ok(Account { did, handle: None, document });
        }
        let handle: Handle = typed.parse().map_err(|_| unknown_account())?;
        let did = match self.resolver.did_of(&handle).await {
            Ok(did) => did.ok_or_else(unknown_account)?,
            // With no resolver service, the handle's own host was asked. A mistyped handle is
            // mostly a host that does not exist.
            Err(_) if self.resolver.settings.handle_resolver.is_none() => {
                return Err(unknown_account());
            }
            Err(error) => return Err(error.into()),
        };
        let document = self.resolver.document(&did).await?.ok_or_else(unknown_account)?;
        if document.claimed_handle().as_ref() != Some(&handle) {
            return Err(Error::UnknownAccount(
                "That handle points to an account that does not claim it.".into(),
            ));
        }
        Ok(Account { did, handle: Some(handle), document })
    }

    pub(super) async fn finish(
        &self,
        challenge: &Challenge,
        code: &str,
        issuer: Option<&str>,
    ) -> Result<VerifiedIdentity, Error> {
        let Some(pending) = &challenge.atproto else {
            return Err(anyhow!("the provider changed during the sign-in").into());
        };
        require(issuer == Some(&pending.issuer), "the answer came from another server")?;
        // The account is resolved again, since it may have left this server during the sign-in.
        let did: Did = pending.did.parse().map_err(anyhow::Error::from)?;
        let document =
            self.resolver.document(&did).await?.ok_or_else(|| anyhow!("{did} is gone"))?;
        let server = self.resolver.authorization_server(&document).await?;
        require(server.issuer == pending.issuer, "that server no longer speaks for the account")?;

        let form = [
            ("grant_type", "authorization_code".into()),
            ("code", code.into()),
            ("redirect_uri", self.redirect_uri.clone()),
            ("code_verifier", challenge.verifier.expose().into()),
        ];
        let reply = self.post(pending, &server.token_endpoint, &form).await?;
        let tokens: Tokens = token_reply::parse(&reply)?;
        if let Some(endpoint) = &server.revocation_endpoint {
            let form = [("token", tokens.access_token.expose().into())];
            // A failure to revoke the token does not stop the sign-in.
            let _ = self.post(pending, endpoint, &form).await;
        }
        require(
            tokens.sub == pending.did,
            "the server vouched for another account than the one asked for",
        )?;
        require(
            tokens.scope.split(' ').any(|scope| scope == SCOPE),
            "the server did not grant the atproto scope",
        )?;

        let handle = self.verified_handle(&did, &document).await;
        let identity = Identity { handle, ..Identity::new(Identity::ATPROTO.into(), did.as_str()) };
        Ok(VerifiedIdentity::new(identity))
    }

    /// Returns the handle that the document of `did` claims, if that handle points back to `did`.
    async fn verified_handle(&self, did: &Did, document: &Document) -> Option<Handle> {
        let handle = document.claimed_handle()?;
        match self.resolver.did_of(&handle).await {
            Ok(Some(holder)) if holder == *did => Some(handle),
            _ => None,
        }
    }

    /// Checks that the PLC directory answers. Each account has its own server, so there is no
    /// other to try.
    pub(super) async fn check(&self) -> Result<(), Error> {
        let Resolver { settings, outbound } = &self.resolver;
        let url = url_below(&settings.plc_url, "_health");
        let reply = outbound::send(outbound.configured(Method::GET, &url)).await?;
        reply.json::<Value>()?;
        Ok(())
    }

    /// Posts a form as this client, with a DPoP proof. If the server wants a nonce of its own in
    /// the proof, the first try learns the nonce and a second one sends it.
    async fn post(
        &self,
        pending: &Pending,
        url: &Url,
        fields: &[(&str, String)],
    ) -> anyhow::Result<Reply> {
        let reply = self.post_once(pending, url, fields, None).await?;
        let offered_nonce = reply.headers.get("dpop-nonce").and_then(|value| value.to_str().ok());
        let needs_nonce = ErrorKind::of_reply(&reply) == Some(ErrorKind::NeedsDpopNonce);
        if needs_nonce && offered_nonce.is_some() {
            return self.post_once(pending, url, fields, offered_nonce).await;
        }
        Ok(reply)
    }

    async fn post_once(
        &self,
        pending: &Pending,
        url: &Url,
        fields: &[(&str, String)],
        nonce: Option<&str>,
    ) -> anyhow::Result<Reply> {
        let proof = dpop_proof(&pending.dpop_key, url, nonce)?;
        let form = [fields, &self.credentials(&pending.issuer).await?].concat();
        let request = self.resolver.outbound.guarded(Method::POST, url)?.header("dpop", proof);
        outbound::send_guarded(request.form(&form)).await
    }

    /// Returns the form fields by which this client authenticates to the server `issuer`.
    async fn credentials(&self, issuer: &str) -> anyhow::Result<Vec<(&'static str, String)>> {
        let mut fields = vec![("client_id", self.client_id.clone())];
        if self.public_url.is_https() {
            let key = self.key().await?;
            let now = Time::now();
            let claims = json!({
                "iss": self.client_id,
                "sub": self.client_id,
                "aud": issuer,
                "jti": Secret::generate(),
                "iat": now.0,
                "exp": (now + MINUTE).0,
            });
            let assertion = key.sign(&claims, |header| header.kid = Some(key.id()))?;
            fields.push(("client_assertion_type", ASSERTION_TYPE.into()));
            fields.push(("client_assertion", assertion));
        }
        Ok(fields)
    }

    async fn key(&self) -> anyhow::Result<&Es256Key> {
        let ring = self.key_ring.clone();
        let load =
            async || spawn_blocking(move || Es256Key::load_or_create(&ring, "atproto.pem")).await?;
        self.key.get_or_try_init(load).await
    }
}

/// Signs the proof (RFC 9449) that a POST to `url` comes from the holder of the key in `key_pem`.
fn dpop_proof(key_pem: &Secret, url: &Url, nonce: Option<&str>) -> anyhow::Result<String> {
    let key = Es256Key::from_pem(key_pem.expose())?;
    let mut claims = json!({
        "jti": Secret::generate(),
        "htm": "POST",
        "htu": &url[..Position::AfterPath],
        "iat": Time::now().0,
    });
    if let Some(nonce) = nonce {
        claims["nonce"] = nonce.into();
    }
    key.sign(&claims, |header| {
        header.typ = Some("dpop+jwt".into());
        header.jwk = Some(key.public_jwk());
    })
}

fn unknown_account() -> Error {
    Error::UnknownAccount(
        "No account was found for that. Type a handle like ann.bsky.social, or a DID.".into(),
    )
}
