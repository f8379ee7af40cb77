//! Access tokens from the outside authorization servers that the operator trusts.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http::{Method, StatusCode};
use quick_cache::sync::Cache;
use serde_json::Value;
use url::Url;

use super::OAuthCaller;
use crate::access::Scope;
use crate::base::clock::{HOUR, MINUTE, Time};
use crate::base::names::{DisplayName, Email, WikiId};
use crate::base::secret::Digest;
use crate::config::{self, Config, server_url};
use crate::guard::route::Site;
use crate::outbound::issuer::{self, Fetched, KeySet, check_times, texts};
use crate::outbound::{self, Outbound};
use crate::platform::{self, ActorContext, sign_in};
use crate::store::{Identity, Store, User, View};
use crate::web::Refusal;

/// So that a key which its issuer has withdrawn stops working for tokens already seen.
const VERDICT_LASTS: Duration = MINUTE.saturating_mul(10);

const ISSUER_DOWN: Refusal = Refusal::fixed(
    StatusCode::SERVICE_UNAVAILABLE,
    "The token could not be checked",
    "Its issuer is not answering. Try again in a moment.",
);

pub struct OutsideTokens {
    config: Arc<Config>,
    store: Store,
    outbound: Outbound,
    issuers: Vec<Issuer>,
    verified: Cache<Digest, Arc<Verified>>,
}

struct Issuer {
    settings: config::Issuer,
    discovered: Fetched<Url>,
    keys: KeySet,
}

struct Verified {
    issuer: usize,
    claims: Value,
    at: Time,
}

impl OutsideTokens {
    pub fn new(config: Arc<Config>, store: Store, outbound: Outbound) -> Self {
        let issuer = |settings: &config::Issuer| Issuer {
            settings: settings.clone(),
            discovered: Fetched::default(),
            keys: KeySet::default(),
        };
        let issuers = config.oauth.issuers.iter().map(issuer).collect();
        Self { config, store, outbound, issuers, verified: Cache::new(5_000) }
    }

    /// For each issuer, whether its keys can be had.
    pub async fn check(config: &Config, outbound: &Outbound) -> Vec<Result<String>> {
        let one = async |settings: &config::Issuer| {
            let url = jwks_url(outbound, settings).await?;
            let keys = KeySet::default().current(outbound, &url).await?;
            anyhow::ensure!(!keys.is_empty(), "{url} has no keys");
            Ok(format!("{} has its keys at {url}", settings.issuer))
        };
        let named = async |settings: &config::Issuer| {
            one(settings).await.with_context(|| format!("oauth.issuers: {}", settings.issuer))
        };
        futures_util::future::join_all(config.oauth.issuers.iter().map(named)).await
    }

    pub(super) async fn verify(
        &self,
        view: View<'_>,
        wiki: WikiId,
        jwt: &str,
        now: Time,
    ) -> Result<OAuthCaller, Refusal> {
        let verified = self.check_signature(jwt, now).await?;
        let (claims, settings) = (&verified.claims, &self.issuers[verified.issuer].settings);
        let is_id_token = claims.get("nonce").or(claims.get("at_hash")).is_some();
        // We cannot check the proof that a token bound to a key comes with.
        let is_bound = claims.get("cnf").is_some();
        if is_id_token || is_bound || !self.is_for(view, wiki, settings, claims).await? {
            return Err(Refusal::INVALID_TOKEN);
        }
        check_times(claims, now).map_err(|_| Refusal::TOKEN_EXPIRED)?;
        let scope = Scope::among(texts(&claims["scope"]).into_iter().chain(texts(&claims["scp"])));
        let client = ["client_id", "azp", "iss"].into_iter().find_map(|name| claims[name].as_str());
        let (user, has_just_joined) = self.user(view, settings, claims).await?;
        Ok(OAuthCaller {
            user,
            has_just_joined,
            folder: None,
            picked: Vec::new(),
            source: super::Source::Outside {
                issuer: settings.issuer.clone(),
                subject: claims["sub"].as_str().unwrap_or_default().into(),
                exp: claims["exp"].as_f64().unwrap_or(0.0) as i64,
            },
            scope: scope.or(settings.default_scope),
            client: client.and_then(DisplayName::clean).unwrap_or_else(DisplayName::unnamed),
        })
    }

    async fn check_signature(&self, jwt: &str, now: Time) -> Result<Arc<Verified>, Refusal> {
        let key = Digest::of(jwt);
        if let Some(known) = self.verified.get(&key).filter(|known| now < known.at + VERDICT_LASTS)
        {
            return Ok(known);
        }
        // Believed only so far as to choose whose keys must have signed it.
        let named = jsonwebtoken::dangerous::insecure_decode::<Value>(jwt).ok();
        let is_named =
            |one: &Issuer| named.as_ref().is_some_and(|it| it.claims["iss"] == one.settings.issuer);
        let position = self.issuers.iter().position(is_named).ok_or(Refusal::INVALID_TOKEN)?;
        let Issuer { settings, discovered, keys } = &self.issuers[position];
        let check = async {
            let url = discovered.no_older_than(HOUR, jwks_url(&self.outbound, settings)).await;
            let url = url.or_else(|error| discovered.last().ok_or(error))?;
            keys.verify(&self.outbound, &url, jwt).await
        };
        let claims = check.await.map_err(|error| match error {
            issuer::Error::NoKeys(error) => {
                tracing::warn!(issuer = settings.issuer, error = format!("{error:#}"), "no keys");
                ISSUER_DOWN.retry_after(Duration::from_secs(5))
            }
            issuer::Error::Invalid(_) => Refusal::INVALID_TOKEN,
        })?;
        let verified = Arc::new(Verified { issuer: position, claims, at: now });
        self.verified.insert(key, verified.clone());
        Ok(verified)
    }

    async fn is_for(
        &self,
        view: View<'_>,
        wiki: WikiId,
        settings: &config::Issuer,
        claims: &Value,
    ) -> Result<bool, Refusal> {
        for audience in texts(&claims["aud"]) {
            let fits = match &settings.audience {
                Some(only) => audience == only,
                None => {
                    let site = Site::of_resource(&self.config, view, audience).await?;
                    // An earlier wiki may have had the same name.
                    let issued = claims["iat"].as_f64().map(|at| Time(at as i64) + MINUTE);
                    site.and_then(|site| site.wiki).is_some_and(|named| {
                        named.id == wiki
                            && issued
                                .is_none_or(|at| at >= named.renamed_at.unwrap_or(named.created_at))
                    })
                }
            };
            if fits {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A subject that is new here gets in only by a verified address, as at a sign-in. Also says
    /// whether that has happened.
    async fn user(
        &self,
        view: View<'_>,
        settings: &config::Issuer,
        claims: &Value,
    ) -> Result<(Arc<User>, bool), Refusal> {
        let subject = claims["sub"].as_str().filter(|subject| !subject.is_empty());
        let account =
            (settings.authority.clone(), subject.ok_or(Refusal::INVALID_TOKEN)?.to_owned());
        if let Some(user) = view.user_with_identity(&account).await? {
            let is_admitted = user.status.is_admitted();
            return is_admitted.then_some((user, false)).ok_or(Refusal::INVALID_TOKEN);
        }
        let unknown = || {
            let hint = format!("Sign in once at {} with the same account.", self.config.public_url);
            Refusal::new(StatusCode::FORBIDDEN, "This account is not known here", hint)
        };
        let email = claims["email"].as_str().filter(|_| claims["email_verified"] == true);
        let email =
            Some(email.and_then(|email| Email::vouched_for(email).ok()).ok_or_else(unknown)?);
        let vouched = sign_in::VerifiedIdentity {
            name: claims["name"].as_str().and_then(DisplayName::clean),
            ..sign_in::VerifiedIdentity::of(Identity {
                email,
                ..Identity::new(account.0, &account.1)
            })
        };
        let config = self.config.clone();
        let admit = move |db: &crate::store::Db<'_>| {
            sign_in::sign_in(&ActorContext::new(db, &config, None), &vouched)
        };
        match self.store.write(admit).await {
            Ok(sign_in::Verdict::Admitted(user)) => Ok((user.into(), true)),
            Ok(_) | Err(platform::Error::NotAdmitted) => Err(unknown()),
            Err(other) => Err(other.into()),
        }
    }
}

/// By RFC 8414, or else by OpenID Connect's discovery.
async fn jwks_url(outbound: &Outbound, settings: &config::Issuer) -> Result<Url> {
    if let Some(url) = &settings.jwks_url {
        return Ok(url.clone());
    }
    let issuer: Url = settings.issuer.parse()?;
    let path = issuer.path().trim_end_matches('/');
    let ask = async |path: String| {
        let reply = outbound::send(outbound.configured(Method::GET, &issuer.join(&path)?)).await?;
        let metadata: Value = reply.json()?;
        anyhow::ensure!(metadata["issuer"] == settings.issuer, "its metadata names another issuer");
        Ok(server_url(metadata["jwks_uri"].as_str().context("its metadata has no jwks_uri")?)?)
    };
    match ask(format!("/.well-known/oauth-authorization-server{path}")).await {
        Err(_) => ask(format!("{path}/.well-known/openid-configuration")).await,
        found => found,
    }
}
