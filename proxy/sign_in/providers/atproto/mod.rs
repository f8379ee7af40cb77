//! ATProto OAuth, for identity only: the tokens are revoked as soon as they have named the DID.
//!
//! Under HTTPS the gateway is a confidential client, known by its metadata document. On
//! localhost it is the protocol's loopback client, which has no key.

mod resolver;

use anyhow::anyhow;
use http::Method;
pub use resolver::Resolver;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::OnceCell;
use url::Url;

use super::{CALLBACK_PATH, Challenge, Error, Start, below, require, tokens};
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

pub struct Client {
    pub redirect_uri: String,
    client_id: String,
    public_url: PublicUrl,
    resolver: Resolver,
    key_ring: KeyRing,
    key: OnceCell<Es256Key>,
}

/// Who the sign-in is expected to prove, and who may prove it.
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

impl Client {
    pub fn new(settings: config::Atproto, config: &Config, outbound: Outbound) -> Self {
        let url = &config.public_url;
        let (client_id, redirect_uri) = if url.is_https() {
            (format!("{url}{METADATA_PATH}"), format!("{url}{CALLBACK_PATH}"))
        } else {
            // A loopback client may be sent back only to an address. The router takes it from there.
            let redirect_uri =
                format!("http://127.0.0.1:{}{}{CALLBACK_PATH}", url.port(), url.path());
            let mut query = url::form_urlencoded::Serializer::new(String::new());
            query.append_pair("redirect_uri", &redirect_uri).append_pair("scope", SCOPE);
            (format!("http://localhost?{}", query.finish()), redirect_uri)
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
        let typed = start.typed.unwrap_or_default().trim();
        let typed = typed
            .strip_prefix("at://")
            .or(typed.strip_prefix("https://bsky.app/profile/"))
            .unwrap_or(typed);
        let unknown = || {
            Error::Unknown(
                "No account was found for that. Type a handle like ann.bsky.social, or a DID."
                    .into(),
            )
        };
        let (did, handle): (Did, Option<Handle>) = match (typed.parse(), typed.parse()) {
            (Ok(did), _) => (did, None),
            (_, Ok(handle)) => {
                let found = self.resolver.did_of(&handle).await;
                // A mistyped handle is mostly a host that does not exist.
                let by_the_host_itself = self.resolver.settings.handle_resolver.is_none();
                let found = found
                    .or_else(|error| if by_the_host_itself { Ok(None) } else { Err(error) })?;
                (found.ok_or_else(unknown)?, Some(handle))
            }
            _ => return Err(unknown()),
        };
        let document = self.resolver.document(&did).await?.ok_or_else(unknown)?;
        if handle.is_some() && handle != document.claimed_handle() {
            return Err(Error::Unknown(
                "That handle points to an account that does not claim it.".into(),
            ));
        }
        let server = self.resolver.authorization_server(&document).await?;

        let pending = Pending {
            did: did.to_string(),
            issuer: server.issuer,
            dpop_key: Es256Key::generate_pem()?,
        };
        let mut form = challenge.parameters(start).to_vec();
        let hint = handle.map_or(did.to_string(), |handle| handle.to_string());
        form.extend([
            ("redirect_uri", self.redirect_uri.clone()),
            ("scope", SCOPE.into()),
            ("login_hint", hint),
        ]);
        let pushed: Value = tokens(
            &self.post(&pending, &server.pushed_authorization_request_endpoint, &form).await?,
        )?;
        let request_uri =
            pushed["request_uri"].as_str().ok_or_else(|| anyhow!("it sent no request_uri"))?;

        challenge.atproto = Some(pending);
        let mut url = server.authorization_endpoint;
        url.query_pairs_mut()
            .append_pair("client_id", &self.client_id)
            .append_pair("request_uri", request_uri);
        Ok(url)
    }

    pub(super) async fn finish(
        &self,
        challenge: &Challenge,
        code: &str,
        issuer: Option<&str>,
    ) -> Result<VerifiedIdentity, Error> {
        let pending = challenge
            .atproto
            .as_ref()
            .ok_or_else(|| anyhow!("the provider changed during the sign-in"))?;
        require(issuer == Some(&pending.issuer), "the answer came from another server")?;
        // Resolved again: the account may have left this server since the sign-in began.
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
        let tokens: Tokens = tokens(&self.post(pending, &server.token_endpoint, &form).await?)?;
        if let Some(endpoint) = &server.revocation_endpoint {
            let _ = self
                .post(pending, endpoint, &[("token", tokens.access_token.expose().into())])
                .await;
        }
        require(
            tokens.sub == pending.did,
            "the server vouched for another account than the one asked for",
        )?;
        require(
            tokens.scope.split(' ').any(|scope| scope == SCOPE),
            "the server did not grant the atproto scope",
        )?;

        let mut handle = document.claimed_handle();
        if let Some(claimed) = &handle
            && self.resolver.did_of(claimed).await.ok().flatten().as_ref() != Some(&did)
        {
            handle = None;
        }
        let identity = Identity { handle, ..Identity::new(Identity::ATPROTO.into(), did.as_str()) };
        Ok(VerifiedIdentity::of(identity))
    }

    pub(super) async fn check(&self) -> Result<(), Error> {
        let Resolver { settings, outbound } = &self.resolver;
        outbound::send(outbound.configured(Method::GET, &below(&settings.plc_url, "_health")))
            .await?
            .json::<Value>()?;
        Ok(())
    }

    /// Posts as this client, with a DPoP proof. The first try learns the server's nonce.
    async fn post(
        &self,
        pending: &Pending,
        url: &Url,
        fields: &[(&str, String)],
    ) -> anyhow::Result<Reply> {
        let key = Es256Key::from_pem(pending.dpop_key.expose())?;
        let mut nonce: Option<String> = None;
        loop {
            let target = &url[..url::Position::AfterPath];
            let mut claims = json!({ "jti": Secret::generate(), "htm": "POST", "htu": target, "iat": Time::now().0 });
            if let Some(nonce) = &nonce {
                claims["nonce"] = nonce.as_str().into();
            }
            let proof = key.sign(&claims, |header| {
                (header.typ, header.jwk) = (Some("dpop+jwt".into()), Some(key.public_jwk()));
            })?;
            let form = [fields, &self.credentials(&pending.issuer).await?].concat();
            let request = self.resolver.outbound.guarded(Method::POST, url)?.header("dpop", proof);
            let reply = outbound::send_guarded(request.form(&form)).await?;
            let offered = reply.headers.get("dpop-nonce").and_then(|value| value.to_str().ok());
            if nonce.is_some()
                || offered.is_none()
                || reply.oauth_error().as_deref() != Some("use_dpop_nonce")
            {
                return Ok(reply);
            }
            nonce = offered.map(str::to_owned);
        }
    }

    async fn credentials(&self, issuer: &str) -> anyhow::Result<Vec<(&'static str, String)>> {
        let mut fields = vec![("client_id", self.client_id.clone())];
        if self.public_url.is_https() {
            let (key, now) = (self.key().await?, Time::now());
            let claims = json!({
                "iss": self.client_id, "sub": self.client_id, "aud": issuer,
                "jti": Secret::generate(), "iat": now.0, "exp": (now + MINUTE).0,
            });
            fields.push((
                "client_assertion_type",
                "urn:ietf:params:oauth:client-assertion-type:jwt-bearer".into(),
            ));
            fields.push((
                "client_assertion",
                key.sign(&claims, |header| header.kid = Some(key.id()))?,
            ));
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
