//! OpenID Connect's code flow, and the ways in which the presets depart from it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, ensure};
use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue, Method};
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::claims::{Claims, full_name};
use super::{
    Challenge, Error, Logout, Start, below, client_is_accepted, refuses_the_client, require,
    tokens, workos,
};
use crate::base::clock::{MINUTE, Time};
use crate::base::secret::Secret;
use crate::config::{self, Preset, server_url};
use crate::guard::own_routes::Fields;
use crate::outbound::issuer::{self, Fetched, KeySet, texts};
use crate::outbound::{self, Outbound, Reply};
use crate::platform::sign_in::VerifiedIdentity;
use crate::store::Identity;

const TENANT: &str = "{tenantid}";
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

pub struct Client {
    settings: config::Oidc,
    redirect_uri: String,
    outbound: Outbound,
    metadata: Fetched<Metadata>,
    keys: KeySet,
    /// Whether the provider last took the secret in the form, having refused it in the header.
    wants_secret_posted: AtomicBool,
}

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
            metadata: Fetched::default(),
            keys: KeySet::default(),
            wants_secret_posted: AtomicBool::default(),
        }
    }

    pub async fn begin(&self, start: &Start<'_>, challenge: &Challenge) -> Result<Url, Error> {
        let settings = &self.settings;
        let mut url = self.metadata().await?.authorization_endpoint.clone();
        let (hosted_domain, chooser) = match &settings.preset {
            Preset::Google { hosted_domain } => (hosted_domain.as_ref(), Some("select_account")),
            Preset::Microsoft { .. } => (None, Some("select_account")),
            Preset::Apple { .. } => (None, None),
            Preset::Generic | Preset::Workos { .. } => (None, Some("login")),
        };
        url.query_pairs_mut()
            .extend_pairs(challenge.parameters(start))
            .append_pair("client_id", &settings.client_id)
            .append_pair("redirect_uri", &self.redirect_uri)
            .append_pair("scope", &settings.scopes)
            .append_pair("nonce", challenge.nonce.expose())
            .extend_pairs(settings.form_post.then_some(("response_mode", "form_post")))
            .extend_pairs(hosted_domain.map(|domain| ("hd", domain.as_str())))
            .extend_pairs(
                chooser.filter(|_| start.choose_account).map(|prompt| ("prompt", prompt)),
            );
        // Apple reads `+` as itself.
        url.set_query(url.query().map(|query| query.replace('+', "%20")).as_deref());
        Ok(url)
    }

    pub async fn finish(
        &self,
        authority: String,
        challenge: &Challenge,
        code: &str,
        callback: &Fields,
    ) -> Result<VerifiedIdentity, Error> {
        let metadata = self.metadata().await?;
        // With several providers on one callback, a code must not be sent to the wrong one.
        let from_this_issuer = match callback.get("iss") {
            Some(named) => {
                metadata.issuer.contains(TENANT) || self.is_issuer(&metadata, named, None)
            }
            None => !metadata.authorization_response_iss_parameter_supported,
        };
        require(from_this_issuer, "the answer came from another issuer")?;

        let tokens: Tokens = tokens(&self.redeem(&metadata, code, &challenge.verifier).await?)?;
        let claims =
            self.keys.verify(&self.outbound, &metadata.jwks_uri, tokens.id_token.expose()).await?;
        let subject = self.check_claims(&metadata, &claims, challenge)?;
        let mut said = Claims { settings: &self.settings, token: &claims, info: Ok(Value::Null) };
        if said.need_userinfo() {
            said.info = match self.userinfo(&metadata, &tokens, &said).await {
                Err(Error::Unavailable(error)) if said.token_settles_the_address() => {
                    tracing::warn!(error = format!("{error:#}"), "userinfo is down");
                    Err("its userinfo is not answering".into())
                }
                outcome => outcome?,
            };
        }
        let mut vouched = said.prove(Identity::new(authority.clone(), subject));
        vouched.session = claims["sid"].as_str().map(str::to_owned);
        match &self.settings.preset {
            // It comes once, and unsigned. A name gives no access.
            Preset::Apple { .. } => {
                let user =
                    callback.get("user").and_then(|user| serde_json::from_str::<Value>(user).ok());
                vouched.name =
                    user.and_then(|user| full_name(&user["name"], ["firstName", "lastName"]));
            }
            Preset::Microsoft { .. } => {
                vouched
                    .also_known_as
                    .extend(claims["oid"].as_str().map(|id| microsoft_account(&authority, id)));
            }
            Preset::Workos { api_url, api_key: Some(key) } => {
                vouched.also_known_as =
                    workos::upstream_accounts(&self.outbound, api_url, key, subject).await;
            }
            _ => {}
        }
        Ok(vouched)
    }

    pub async fn logout(&self, token: &str) -> Result<Option<Logout>, Error> {
        // Believed only so far as to choose whose keys must have signed it.
        let named = jsonwebtoken::dangerous::insecure_decode::<Value>(token).ok();
        if !named.is_some_and(|named| {
            texts(&named.claims["aud"]).contains(&self.settings.client_id.as_str())
        }) {
            return Ok(None);
        }
        let metadata = self.metadata().await.or_else(|error| self.metadata.last().ok_or(error))?;
        let mut claims = self.keys.verify(&self.outbound, &metadata.jwks_uri, token).await?;
        self.check_parties(&metadata, &claims)?;
        let now = Time::now();
        let issued = claims["iat"]
            .as_f64()
            .map(|at| Time(at as i64))
            .filter(|at| now < *at + Logout::MAX_AGE);
        require(issued.is_some(), "the token is too old")?;
        // The first edition of the standard asked for no `exp`.
        if claims["exp"].is_null() {
            claims["exp"] = now.0.into();
        }
        issuer::check_times(&claims, now)?;
        let is_logout = claims["events"][LOGOUT_EVENT].is_object() && claims.get("nonce").is_none();
        require(is_logout, "it is not a logout token: it has a nonce, or lacks the event")?;
        let [id, subject, session] =
            ["jti", "sub", "sid"].map(|name| claims[name].as_str().map(str::to_owned));
        require(subject.is_some() || session.is_some(), "the token names nobody")?;
        Ok(Some(Logout {
            id: id.ok_or_else(|| Error::Unproven("the token has no jti".into()))?,
            subject,
            session,
        }))
    }

    pub async fn check(&self) -> Result<(), Error> {
        let metadata = self.metadata().await?;
        self.keys.current(&self.outbound, &metadata.jwks_uri).await?;
        client_is_accepted(&self.redeem(&metadata, "ottergate-check", &Secret::generate()).await?)
    }

    /// Fetched often, so that a provider that is down is noticed before anyone is sent to it.
    async fn metadata(&self) -> anyhow::Result<Arc<Metadata>> {
        self.metadata.no_older_than(MINUTE, self.discover()).await
    }

    async fn discover(&self) -> anyhow::Result<Metadata> {
        let wanted = &self.settings.issuer;
        let url = below(wanted, ".well-known/openid-configuration");
        let reply = outbound::send(self.outbound.configured(Method::GET, &url)).await?;
        let metadata: Metadata = reply.json().with_context(|| format!("{url}"))?;
        let agrees = match self.settings.preset {
            // It names the tenant by its id, or by a placeholder.
            Preset::Microsoft { .. } => {
                Url::parse(&metadata.issuer).is_ok_and(|named| named.origin() == wanted.origin())
            }
            _ => metadata.issuer.trim_end_matches('/') == wanted.as_str().trim_end_matches('/'),
        };
        ensure!(
            agrees,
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

    /// Metadata says how clients may send their secret, and not how this one is registered to. So
    /// after a refusal of the client, which leaves the code unused, the other way is tried.
    async fn redeem(
        &self,
        metadata: &Metadata,
        code: &str,
        verifier: &Secret,
    ) -> anyhow::Result<Reply> {
        let (id, secret) = (&self.settings.client_id, self.client_secret(metadata)?);
        let ask = async |posts_secret: bool| {
            let mut request = self.outbound.configured(Method::POST, &metadata.token_endpoint);
            let mut form = vec![
                ("grant_type", "authorization_code"),
                ("code", code),
                ("redirect_uri", &self.redirect_uri),
                ("code_verifier", verifier.expose()),
            ];
            let encode = |text: &str| {
                url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>()
            };
            match &secret {
                Some(secret) if posts_secret => {
                    form.extend([("client_id", id.as_str()), ("client_secret", secret.expose())])
                }
                Some(secret) => {
                    request = request.basic_auth(encode(id), Some(encode(secret.expose())))
                }
                None => form.push(("client_id", id)),
            }
            outbound::send(request.form(&form)).await
        };
        let methods = metadata.token_endpoint_auth_methods_supported.as_ref();
        let takes_basic = matches!(self.settings.preset, Preset::Generic)
            && methods
                .is_none_or(|methods| methods.iter().any(|method| method == "client_secret_basic"));
        let posts_secret = !takes_basic || self.wants_secret_posted.load(Relaxed);
        let first = ask(posts_secret).await?;
        let is_refused = |reply: &Reply| {
            refuses_the_client(reply) || reply.oauth_error().as_deref() == Some("invalid_request")
        };
        if !takes_basic || secret.is_none() || !is_refused(&first) {
            return Ok(first);
        }
        let second = ask(!posts_secret).await?;
        if is_refused(&second) {
            return Ok(first);
        }
        self.wants_secret_posted.store(!posts_secret, Relaxed);
        Ok(second)
    }

    fn client_secret(&self, metadata: &Metadata) -> anyhow::Result<Option<Secret>> {
        let Preset::Apple { team_id, key_id, key } = &self.settings.preset else {
            return Ok(self.settings.client_secret.clone());
        };
        let now = Time::now();
        let claims = json!({
            "iss": team_id, "sub": self.settings.client_id, "aud": metadata.issuer,
            "iat": now.0, "exp": (now + 5 * MINUTE).0,
        });
        Ok(Some(Secret::new(key.sign(&claims, |header| header.kid = Some(key_id.clone()))?)))
    }

    /// Returns the subject.
    fn check_claims<'a>(
        &self,
        metadata: &Metadata,
        claims: &'a Value,
        challenge: &Challenge,
    ) -> Result<&'a str, Error> {
        self.check_parties(metadata, claims)?;
        issuer::check_times(claims, Time::now())?;
        let nonce = claims["nonce"].as_str().unwrap_or_default();
        require(challenge.nonce.matches(nonce), "the token is from another sign-in")?;
        let subject = claims["sub"].as_str().filter(|subject| (1..=255).contains(&subject.len()));
        subject.ok_or_else(|| Error::Unproven("the token names nobody".into()))
    }

    fn check_parties(&self, metadata: &Metadata, claims: &Value) -> Result<(), Error> {
        let named = claims["iss"].as_str().unwrap_or_default();
        require(
            self.is_issuer(metadata, named, claims["tid"].as_str()),
            "the token is from another issuer",
        )?;
        let (us, audience) = (self.settings.client_id.as_str(), texts(&claims["aud"]));
        let is_ours = audience.contains(&us)
            && claims["azp"].as_str().map_or(audience.len() == 1, |party| party == us);
        require(is_ours, "the token is for another client")
    }

    fn is_issuer(&self, metadata: &Metadata, named: &str, tenant_id: Option<&str>) -> bool {
        let issuer = &metadata.issuer;
        match &self.settings.preset {
            Preset::Google { .. } => {
                named == issuer || issuer.split_once("://").is_some_and(|(_, bare)| named == bare)
            }
            Preset::Microsoft { tenant } if issuer.contains(TENANT) => tenant
                .as_deref()
                .or(tenant_id)
                .is_some_and(|tenant| named == issuer.replace(TENANT, tenant)),
            _ => named == issuer,
        }
    }

    /// Null if there is nobody to ask. `Ok(Err(_))` is a refusal that the sign-in can do without.
    async fn userinfo(
        &self,
        metadata: &Metadata,
        tokens: &Tokens,
        said: &Claims<'_>,
    ) -> Result<Result<Value, String>, Error> {
        let Some((endpoint, token)) =
            metadata.userinfo_endpoint.as_ref().zip(tokens.access_token.as_ref())
        else {
            return Ok(Ok(Value::Null));
        };
        let either = HeaderMap::from_iter([(
            ACCEPT,
            HeaderValue::from_static("application/json, application/jwt"),
        )]);
        let request = self.outbound.configured(Method::GET, endpoint).headers(either);
        let reply = outbound::send(request.bearer_auth(token.expose())).await?;
        // Some providers refuse their own token there.
        if said.has_address() && reply.status.is_client_error() && reply.status != 429 {
            tracing::warn!(
                error = format!("it answered {}{}", reply.status, reply.said()),
                "userinfo was refused"
            );
            return Ok(Err(format!("its userinfo answered {}", reply.status)));
        }
        let info: Value = match std::str::from_utf8(&reply.body).map(str::trim) {
            Ok(jwt) if reply.status.is_success() && jwt.starts_with("ey") => {
                let info = self.keys.verify(&self.outbound, &metadata.jwks_uri, jwt).await?;
                let is_ours =
                    |audience| texts(audience).contains(&self.settings.client_id.as_str());
                let is_for_us = info.get("iss").is_none_or(|issuer| *issuer == said.token["iss"])
                    && info.get("aud").is_none_or(is_ours);
                require(is_for_us, "its userinfo is from another issuer, or for another client")?;
                info
            }
            _ => reply.json()?,
        };
        require(info["sub"] == said.token["sub"], "its userinfo is about someone else")?;
        Ok(Ok(info))
    }
}

/// Microsoft's `sub` differs for each client. The object id is the same everywhere.
pub(super) fn microsoft_account(authority: &str, object_id: &str) -> Identity {
    Identity::new(format!("{authority}#oid"), &object_id.to_ascii_lowercase())
}
