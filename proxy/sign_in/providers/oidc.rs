//! Signs people in by OpenID Connect's code flow, allowing for the ways in which the presets depart
//! from it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, ensure};
use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use jsonwebtoken::dangerous::insecure_decode;
use serde::Deserialize;
use serde_json::{Value, json};
use url::{Url, form_urlencoded};

use super::claims::{Claims, Userinfo, name_from};
use super::token_reply::{self, ErrorKind, MADE_UP_CODE};
use super::{Challenge, Error, Logout, Start, microsoft, require, url_below, workos};
use crate::base::clock::{MINUTE, Time};
use crate::base::names::DisplayName;
use crate::base::secret::Secret;
use crate::config::{self, Preset, server_url};
use crate::guard::own_routes::Fields;
use crate::outbound::issuer::{self, CachedDocument, KeySet, texts};
use crate::outbound::{self, Outbound, Reply};
use crate::platform::sign_in::VerifiedIdentity;
use crate::store::Identity;

/// Microsoft's metadata for several tenants has this in its `issuer`, in place of a tenant's id.
const TENANT_PLACEHOLDER: &str = "{tenantid}";
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
const MAX_SUBJECT_BYTES: usize = 255;

pub struct Client {
    settings: config::Oidc,
    redirect_uri: String,
    outbound: Outbound,
    metadata: CachedDocument<Metadata>,
    keys: KeySet,
    /// Whether the provider last took the secret in the form, having refused it in the header.
    wants_secret_posted: AtomicBool,
}

/// The fields of a provider's discovery document that we use.
#[derive(Deserialize)]
struct Metadata {
    issuer: String,
    authorization_endpoint: Url,
    token_endpoint: Url,
    jwks_uri: Url,
    userinfo_endpoint: Option<Url>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    #[serde(default)]
    authorization_response_iss_parameter_supported: bool,
}

#[derive(Deserialize)]
struct Tokens {
    id_token: Secret,
    access_token: Option<Secret>,
}

impl Client {
    pub fn new(settings: config::Oidc, redirect_uri: String, outbound: Outbound) -> Self {
        Self {
            settings,
            redirect_uri,
            outbound,
            metadata: CachedDocument::default(),
            keys: KeySet::default(),
            wants_secret_posted: AtomicBool::default(),
        }
    }

    pub async fn begin(&self, start: &Start<'_>, challenge: &Challenge) -> Result<Url, Error> {
        let settings = &self.settings;
        let mut url = self.metadata().await?.authorization_endpoint.clone();
        url.query_pairs_mut()
            .extend_pairs(challenge.parameters(start))
            .append_pair("client_id", &settings.client_id)
            .append_pair("redirect_uri", &self.redirect_uri)
            .append_pair("scope", &settings.scopes)
            .append_pair("nonce", challenge.nonce.expose());
        if settings.form_post {
            url.query_pairs_mut().append_pair("response_mode", "form_post");
        }
        if let Preset::Google { hosted_domain: Some(domain) } = &settings.preset {
            url.query_pairs_mut().append_pair("hd", domain.as_str());
        }
        if start.choose_account
            && let Some(prompt) = self.prompt_to_choose_account()
        {
            url.query_pairs_mut().append_pair("prompt", prompt);
        }
        // Apple reads `+` as itself, and not as a space.
        let query = url.query().map(|query| query.replace('+', "%20"));
        url.set_query(query.as_deref());
        Ok(url)
    }

    fn prompt_to_choose_account(&self) -> Option<&'static str> {
        match self.settings.preset {
            Preset::Google { .. } | Preset::Microsoft { .. } => Some("select_account"),
            Preset::Generic | Preset::Workos { .. } => Some("login"),
            Preset::Apple { .. } => None,
        }
    }

    pub async fn finish(
        &self,
        authority: String,
        challenge: &Challenge,
        code: &str,
        callback: &Fields,
    ) -> Result<VerifiedIdentity, Error> {
        let metadata = self.metadata().await?;
        self.check_issuer_of_callback(&metadata, callback)?;
        let reply = self.redeem(&metadata, code, &challenge.verifier).await?;
        let tokens: Tokens = token_reply::parse(&reply)?;
        let id_token =
            self.keys.verify(&self.outbound, &metadata.jwks_uri, tokens.id_token.expose()).await?;
        let subject = self.check_id_token(&metadata, &id_token, challenge)?;
        let claims = self.gather_claims(&metadata, &tokens, &id_token).await?;

        let mut vouched = claims.vouch_for(Identity::new(authority.clone(), subject));
        vouched.session = id_token["sid"].as_str().map(str::to_owned);
        match &self.settings.preset {
            Preset::Apple { .. } => vouched.name = name_in_apple_callback(callback),
            Preset::Microsoft { .. } => {
                if let Some(object_id) = id_token["oid"].as_str() {
                    let identity = microsoft::identity_by_object_id(&authority, object_id);
                    vouched.also_known_as.push(identity);
                }
            }
            Preset::Workos { api_url, api_key: Some(key) } => {
                vouched.also_known_as =
                    workos::upstream_accounts(&self.outbound, api_url, key, subject).await;
            }
            _ => {}
        }
        Ok(vouched)
    }

    /// Several providers share one callback, and a code must not be sent to the wrong one.
    fn check_issuer_of_callback(
        &self,
        metadata: &Metadata,
        callback: &Fields,
    ) -> Result<(), Error> {
        let is_from_this_issuer = match callback.get("iss") {
            Some(named) => {
                metadata.issuer.contains(TENANT_PLACEHOLDER)
                    || self.is_issuer(metadata, named, None)
            }
            None => !metadata.authorization_response_iss_parameter_supported,
        };
        require(is_from_this_issuer, "the answer came from another issuer")
    }

    /// Returns the ID token's claims, with those of userinfo if the token does not say enough.
    async fn gather_claims<'a>(
        &'a self,
        metadata: &Metadata,
        tokens: &Tokens,
        id_token: &'a Value,
    ) -> Result<Claims<'a>, Error> {
        let mut claims =
            Claims { settings: &self.settings, id_token, userinfo: Userinfo::NotAsked };
        if claims.need_userinfo() {
            claims.userinfo = match self.ask_userinfo(metadata, tokens, &claims).await {
                Ok(userinfo) => userinfo,
                Err(Error::Unavailable(error)) if claims.token_settles_the_address() => {
                    tracing::warn!(error = format!("{error:#}"), "userinfo is down");
                    Userinfo::Failed { why: "its userinfo is not answering".into() }
                }
                Err(error) => return Err(error),
            };
        }
        Ok(claims)
    }

    pub async fn verify_logout_token(&self, token: &str) -> Result<Option<Logout>, Error> {
        // The audience is not verified here: it only chooses whose keys must have signed the token.
        let Ok(unverified) = insecure_decode::<Value>(token) else { return Ok(None) };
        if !self.is_in_audience(&unverified.claims["aud"]) {
            return Ok(None);
        }
        let metadata = match self.metadata().await {
            Ok(metadata) => metadata,
            Err(error) => self.metadata.last().ok_or(error)?,
        };
        let claims = self.keys.verify(&self.outbound, &metadata.jwks_uri, token).await?;
        self.check_issuer_and_audience(&metadata, &claims)?;
        Ok(Some(read_logout(claims, Time::now())?))
    }

    pub async fn check(&self) -> Result<(), Error> {
        let metadata = self.metadata().await?;
        self.keys.current(&self.outbound, &metadata.jwks_uri).await?;
        let reply = self.redeem(&metadata, MADE_UP_CODE, &Secret::generate()).await?;
        token_reply::check_client_is_accepted(&reply)
    }

    /// The metadata is fetched often, so that we notice that a provider is down before we send
    /// anyone to it.
    async fn metadata(&self) -> anyhow::Result<Arc<Metadata>> {
        self.metadata.no_older_than(MINUTE, self.discover()).await
    }

    async fn discover(&self) -> anyhow::Result<Metadata> {
        let configured = &self.settings.issuer;
        let url = url_below(configured, ".well-known/openid-configuration");
        let reply = outbound::send(self.outbound.configured(Method::GET, &url)).await?;
        let metadata: Metadata = reply.json().with_context(|| format!("{url}"))?;
        let is_configured_issuer = match self.settings.preset {
            // Microsoft names the tenant by its id or by a placeholder, however the config names
            // it.
            Preset::Microsoft { .. } => Url::parse(&metadata.issuer)
                .is_ok_and(|named| named.origin() == configured.origin()),
            _ => metadata.issuer.trim_end_matches('/') == configured.as_str().trim_end_matches('/'),
        };
        ensure!(
            is_configured_issuer,
            "it calls itself {:?}; set issuer to that, if it is right",
            metadata.issuer
        );
        let endpoints =
            [&metadata.authorization_endpoint, &metadata.token_endpoint, &metadata.jwks_uri];
        for endpoint in endpoints.into_iter().chain(&metadata.userinfo_endpoint) {
            server_url(endpoint.as_str()).context("one of its endpoints is not usable")?;
        }
        Ok(metadata)
    }

    /// Sends an authorization code to the token endpoint.
    ///
    /// The metadata says how clients may send their secret, and not how ours is registered to. So
    /// after a refusal of the client, which leaves the code unused, the other way is tried.
    async fn redeem(
        &self,
        metadata: &Metadata,
        code: &str,
        verifier: &Secret,
    ) -> anyhow::Result<Reply> {
        let secret = self.client_secret(metadata)?;
        let send = async |posts_secret: bool| {
            self.send_code(metadata, code, verifier, secret.as_ref(), posts_secret).await
        };
        let may_take_basic = self.may_take_basic_authentication(metadata);
        let posts_secret = !may_take_basic || self.wants_secret_posted.load(Relaxed);
        let first_reply = send(posts_secret).await?;
        let has_another_way = may_take_basic && secret.is_some();
        if !has_another_way || !may_want_secret_elsewhere(&first_reply) {
            return Ok(first_reply);
        }
        let second_reply = send(!posts_secret).await?;
        if may_want_secret_elsewhere(&second_reply) {
            return Ok(first_reply);
        }
        self.wants_secret_posted.store(!posts_secret, Relaxed);
        Ok(second_reply)
    }

    /// Sends one request to the token endpoint. Our `secret`, if we have one, goes in the form if
    /// `posts_secret` is set, and otherwise in the `Authorization` header.
    async fn send_code(
        &self,
        metadata: &Metadata,
        code: &str,
        verifier: &Secret,
        secret: Option<&Secret>,
        posts_secret: bool,
    ) -> anyhow::Result<Reply> {
        let client_id = self.settings.client_id.as_str();
        let mut request = self.outbound.configured(Method::POST, &metadata.token_endpoint);
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &self.redirect_uri),
            ("code_verifier", verifier.expose()),
        ];
        match secret {
            Some(secret) if posts_secret => {
                form.push(("client_id", client_id));
                form.push(("client_secret", secret.expose()));
            }
            Some(secret) => {
                let password = form_encoded(secret.expose());
                request = request.basic_auth(form_encoded(client_id), Some(password));
            }
            None => form.push(("client_id", client_id)),
        }
        outbound::send(request.form(&form)).await
    }

    /// The providers that have a preset always get the secret in the form.
    fn may_take_basic_authentication(&self, metadata: &Metadata) -> bool {
        let methods = metadata.token_endpoint_auth_methods_supported.as_ref();
        let is_supported =
            methods.is_none_or(|methods| methods.iter().any(|name| name == "client_secret_basic"));
        matches!(self.settings.preset, Preset::Generic) && is_supported
    }

    /// Returns the secret in the config, or for Apple a short-lived JWT that we sign in its place.
    fn client_secret(&self, metadata: &Metadata) -> anyhow::Result<Option<Secret>> {
        let Preset::Apple { team_id, key_id, key } = &self.settings.preset else {
            return Ok(self.settings.client_secret.clone());
        };
        let now = Time::now();
        let claims = json!({
            "iss": team_id,
            "sub": self.settings.client_id,
            "aud": metadata.issuer,
            "iat": now.0,
            "exp": (now + 5 * MINUTE).0,
        });
        let jwt = key.sign(&claims, |header| header.kid = Some(key_id.clone()))?;
        Ok(Some(Secret::new(jwt)))
    }

    /// Checks the claims of an ID token whose signature is good, and returns its subject.
    fn check_id_token<'a>(
        &self,
        metadata: &Metadata,
        claims: &'a Value,
        challenge: &Challenge,
    ) -> Result<&'a str, Error> {
        self.check_issuer_and_audience(metadata, claims)?;
        issuer::check_times(claims, Time::now())?;
        let nonce = claims["nonce"].as_str().unwrap_or_default();
        require(challenge.nonce.matches(nonce), "the token is from another sign-in")?;
        let subject = claims["sub"].as_str().unwrap_or_default();
        require((1..=MAX_SUBJECT_BYTES).contains(&subject.len()), "the token names nobody")?;
        Ok(subject)
    }

    fn check_issuer_and_audience(&self, metadata: &Metadata, claims: &Value) -> Result<(), Error> {
        let named = claims["iss"].as_str().unwrap_or_default();
        let is_from_issuer = self.is_issuer(metadata, named, claims["tid"].as_str());
        require(is_from_issuer, "the token is from another issuer")?;
        // A token with several audiences must say in `azp` which of them it was issued to.
        let is_issued_to_us = match claims["azp"].as_str() {
            Some(authorized_party) => authorized_party == self.settings.client_id,
            None => texts(&claims["aud"]).len() == 1,
        };
        let is_for_us = self.is_in_audience(&claims["aud"]) && is_issued_to_us;
        require(is_for_us, "the token is for another client")
    }

    /// Whether an `aud` claim includes our client.
    fn is_in_audience(&self, audience: &Value) -> bool {
        texts(audience).contains(&self.settings.client_id.as_str())
    }

    /// Whether `named` is this provider's issuer. `tenant_of_token` is a Microsoft token's `tid`,
    /// which counts only if the config names no tenant.
    fn is_issuer(&self, metadata: &Metadata, named: &str, tenant_of_token: Option<&str>) -> bool {
        let issuer = &metadata.issuer;
        match &self.settings.preset {
            // Google may leave the scheme out.
            Preset::Google { .. } => {
                named == issuer || issuer.split_once("://").is_some_and(|(_, bare)| named == bare)
            }
            Preset::Microsoft { tenant } if issuer.contains(TENANT_PLACEHOLDER) => {
                let tenant = tenant.as_deref().or(tenant_of_token);
                tenant.is_some_and(|tenant| named == issuer.replace(TENANT_PLACEHOLDER, tenant))
            }
            _ => named == issuer,
        }
    }

    /// Asks the userinfo endpoint, if the provider has one and gave us an access token for it.
    async fn ask_userinfo(
        &self,
        metadata: &Metadata,
        tokens: &Tokens,
        claims: &Claims<'_>,
    ) -> Result<Userinfo, Error> {
        let Some(endpoint) = &metadata.userinfo_endpoint else { return Ok(Userinfo::NotAsked) };
        let Some(access_token) = &tokens.access_token else { return Ok(Userinfo::NotAsked) };
        let mut headers = HeaderMap::new();
        headers.insert(ACCEPT, HeaderValue::from_static("application/json, application/jwt"));
        let request = self.outbound.configured(Method::GET, endpoint).headers(headers);
        let reply = outbound::send(request.bearer_auth(access_token.expose())).await?;
        // Some providers refuse their own token there. If the ID token has an address, the sign-in
        // can do without userinfo.
        let is_refused =
            reply.status.is_client_error() && reply.status != StatusCode::TOO_MANY_REQUESTS;
        if is_refused && claims.has_address() {
            let error = format!("it answered {}{}", reply.status, reply.explanation_suffix());
            tracing::warn!(error, "userinfo was refused");
            return Ok(Userinfo::Failed { why: format!("its userinfo answered {}", reply.status) });
        }
        let userinfo = match jwt_in(&reply) {
            Some(jwt) => self.verify_signed_userinfo(metadata, jwt, claims.id_token).await?,
            None => reply.json()?,
        };
        require(userinfo["sub"] == claims.id_token["sub"], "its userinfo is about someone else")?;
        Ok(Userinfo::Answered(userinfo))
    }

    async fn verify_signed_userinfo(
        &self,
        metadata: &Metadata,
        jwt: &str,
        id_token: &Value,
    ) -> Result<Value, Error> {
        let userinfo = self.keys.verify(&self.outbound, &metadata.jwks_uri, jwt).await?;
        let is_for_us = userinfo.get("iss").is_none_or(|issuer| *issuer == id_token["iss"])
            && userinfo.get("aud").is_none_or(|audience| self.is_in_audience(audience));
        require(is_for_us, "its userinfo is from another issuer, or for another client")?;
        Ok(userinfo)
    }
}

/// Reads the claims of a logout token whose signature, issuer and audience are good.
fn read_logout(mut claims: Value, now: Time) -> Result<Logout, Error> {
    let issued_at = claims["iat"].as_f64().map(|seconds| Time(seconds as i64));
    let is_recent = issued_at.is_some_and(|issued_at| now < issued_at + Logout::MAX_AGE);
    require(is_recent, "the token is too old")?;
    // The first edition of the standard asked for no `exp`.
    if claims["exp"].is_null() {
        claims["exp"] = now.0.into();
    }
    issuer::check_times(&claims, now)?;
    let is_logout = claims["events"][LOGOUT_EVENT].is_object() && claims.get("nonce").is_none();
    require(is_logout, "it is not a logout token: it has a nonce, or lacks the event")?;
    let subject = claims["sub"].as_str().map(str::to_owned);
    let session = claims["sid"].as_str().map(str::to_owned);
    require(subject.is_some() || session.is_some(), "the token names nobody")?;
    let Some(token_id) = claims["jti"].as_str() else {
        return Err(Error::Unproven("the token has no jti".into()));
    };
    Ok(Logout { token_id: token_id.to_owned(), subject, session })
}

/// Apple sends a person's name only once, and unsigned. That is harmless, as a name gives no
/// access.
fn name_in_apple_callback(callback: &Fields) -> Option<DisplayName> {
    let user: Value = serde_json::from_str(callback.get("user")?).ok()?;
    name_from(&user["name"], &["firstName", "lastName"])
}

/// Whether the token endpoint may have refused us for sending the secret in the wrong place.
fn may_want_secret_elsewhere(reply: &Reply) -> bool {
    token_reply::refuses_the_client(reply)
        || ErrorKind::of_reply(reply) == Some(ErrorKind::BadRequest)
}

fn form_encoded(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

/// Returns the body of a successful reply if it is a JWT, whose `{"` is `ey` in base64.
fn jwt_in(reply: &Reply) -> Option<&str> {
    let body = str::from_utf8(&reply.body).ok()?.trim();
    (reply.status.is_success() && body.starts_with("ey")).then_some(body)
}
