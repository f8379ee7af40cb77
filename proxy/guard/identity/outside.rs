//! Verifies access tokens from the outside authorization servers that the operator trusts.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use http::{Method, StatusCode};
use jsonwebtoken::dangerous::insecure_decode;
use quick_cache::sync::Cache;
use serde_json::Value;
use url::Url;

use super::{CredentialRef, OAuthCaller};
use crate::access::Scope;
use crate::base::clock::{HOUR, MINUTE, Time};
use crate::base::names::{DisplayName, Email, WikiId};
use crate::base::secret::Digest;
use crate::config::{self, Config, server_url};
use crate::guard::route::Site;
use crate::outbound::issuer::{self, CachedDocument, KeySet, check_times, texts};
use crate::outbound::{self, Outbound};
use crate::platform::sign_in::{self, Verdict, VerifiedIdentity};
use crate::platform::{self, ActorContext};
use crate::store::{Db, Identity, Store, User, View};
use crate::web::Refusal;

/// A signature is checked again after this long, so that tokens which we have already seen stop
/// working once their issuer withdraws the key.
const RECHECK_SIGNATURE_AFTER: Duration = MINUTE.saturating_mul(10);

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
    verified: Cache<Digest, Arc<VerifiedToken>>,
}

struct Issuer {
    settings: config::Issuer,
    jwks_url: CachedDocument<Url>,
    keys: KeySet,
}

/// A token whose signature has been checked, and nothing else.
struct VerifiedToken {
    /// The position of the token's issuer in `OutsideTokens::issuers`.
    issuer_index: usize,
    claims: Value,
    verified_at: Time,
}

/// The user whom a token acts for.
struct TokenUser {
    user: Arc<User>,
    /// Whether the token's subject was new here, and this request admitted it.
    has_just_joined: bool,
}

impl OutsideTokens {
    pub fn new(config: Arc<Config>, store: Store, outbound: Outbound) -> Self {
        let issuers = config.oauth.issuers.iter().map(Issuer::new).collect();
        Self { config, store, outbound, issuers, verified: Cache::new(5_000) }
    }

    /// Tries to fetch the keys of each issuer, and returns a line about each for `ottergate check`.
    pub async fn check(config: &Config, outbound: &Outbound) -> Vec<Result<String>> {
        let check_issuer = async |settings: &config::Issuer| {
            let outcome = check_keys(outbound, settings).await;
            outcome.with_context(|| format!("oauth.issuers: {}", settings.issuer))
        };
        join_all(config.oauth.issuers.iter().map(check_issuer)).await
    }

    pub(super) async fn verify(
        &self,
        view: View<'_>,
        wiki: WikiId,
        jwt: &str,
        now: Time,
    ) -> Result<OAuthCaller, Refusal> {
        let token = self.check_signature(jwt, now).await?;
        let claims = &token.claims;
        let settings = &self.issuers[token.issuer_index].settings;
        let is_id_token = claims.get("nonce").is_some() || claims.get("at_hash").is_some();
        // A token that is bound to a key comes with a proof of possession, which we cannot check.
        let is_bound = claims.get("cnf").is_some();
        if is_id_token || is_bound || !self.is_for_wiki(view, wiki, settings, claims).await? {
            return Err(Refusal::INVALID_TOKEN);
        }
        check_times(claims, now).map_err(|_| Refusal::TOKEN_EXPIRED)?;
        let scope = Scope::among(texts(&claims["scope"]).into_iter().chain(texts(&claims["scp"])));
        let client = ["client_id", "azp", "iss"].into_iter().find_map(|name| claims[name].as_str());
        let TokenUser { user, has_just_joined } = self.user_of(view, settings, claims).await?;
        Ok(OAuthCaller {
            user,
            has_just_joined,
            folder: None,
            picked_wikis: Vec::new(),
            source: CredentialRef::Outside {
                issuer: settings.issuer.clone(),
                subject: claims["sub"].as_str().unwrap_or_default().into(),
                exp: claims["exp"].as_f64().unwrap_or(0.0) as i64,
            },
            scope: scope.or(settings.default_scope),
            client_name: client.and_then(DisplayName::clean).unwrap_or_else(DisplayName::unnamed),
        })
    }

    async fn check_signature(&self, jwt: &str, now: Time) -> Result<Arc<VerifiedToken>, Refusal> {
        let cache_key = Digest::of(jwt);
        if let Some(token) = self.verified.get(&cache_key)
            && now < token.verified_at + RECHECK_SIGNATURE_AFTER
        {
            return Ok(token);
        }
        let issuer_index = self.claimed_issuer(jwt).ok_or(Refusal::INVALID_TOKEN)?;
        let issuer = &self.issuers[issuer_index];
        let claims = match issuer.verify(&self.outbound, jwt).await {
            Ok(claims) => claims,
            Err(issuer::Error::NoKeys(error)) => {
                let error = format!("{error:#}");
                tracing::warn!(issuer = issuer.settings.issuer, error, "no keys");
                return Err(ISSUER_DOWN.retry_after(Duration::from_secs(5)));
            }
            Err(issuer::Error::Invalid(_)) => return Err(Refusal::INVALID_TOKEN),
        };
        let token = Arc::new(VerifiedToken { issuer_index, claims, verified_at: now });
        self.verified.insert(cache_key, token.clone());
        Ok(token)
    }

    /// Returns the index of the issuer that `jwt` names. The claim is not verified here: it only
    /// chooses whose keys must have signed the token.
    fn claimed_issuer(&self, jwt: &str) -> Option<usize> {
        let unverified = insecure_decode::<Value>(jwt).ok()?.claims;
        self.issuers.iter().position(|issuer| unverified["iss"] == issuer.settings.issuer)
    }

    /// Whether one of the token's audiences is the one that the operator set for its issuer or,
    /// if they set none, is the address of `wiki`.
    async fn is_for_wiki(
        &self,
        view: View<'_>,
        wiki: WikiId,
        settings: &config::Issuer,
        claims: &Value,
    ) -> Result<bool, Refusal> {
        let issued_at = claims["iat"].as_f64().map(|seconds| Time(seconds as i64));
        for audience in texts(&claims["aud"]) {
            let is_accepted = match &settings.audience {
                Some(required) => audience == required,
                None => self.names_wiki(view, audience, wiki, issued_at).await?,
            };
            if is_accepted {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn names_wiki(
        &self,
        view: View<'_>,
        audience: &str,
        wiki: WikiId,
        issued_at: Option<Time>,
    ) -> Result<bool, Refusal> {
        let site = Site::of_resource(&self.config, view, audience).await?;
        let Some(named) = site.and_then(|site| site.wiki) else { return Ok(false) };
        // A token from before the wiki got its name may be for an earlier wiki of the same name.
        let has_name_since = named.renamed_at.unwrap_or(named.created_at);
        let is_recent = issued_at.is_none_or(|issued_at| issued_at + MINUTE >= has_name_since);
        Ok(named.id == wiki && is_recent)
    }

    async fn user_of(
        &self,
        view: View<'_>,
        settings: &config::Issuer,
        claims: &Value,
    ) -> Result<TokenUser, Refusal> {
        let subject = claims["sub"].as_str().unwrap_or_default();
        if subject.is_empty() {
            return Err(Refusal::INVALID_TOKEN);
        }
        let Some(user) = view.user_with_identity(&settings.authority, subject).await? else {
            let identity = Identity::new(settings.authority.clone(), subject);
            let user = self.admit_new_subject(identity, claims).await?;
            return Ok(TokenUser { user, has_just_joined: true });
        };
        if !user.status.is_admitted() {
            return Err(Refusal::INVALID_TOKEN);
        }
        Ok(TokenUser { user, has_just_joined: false })
    }

    /// A subject that is new here gets in only by a verified address, as at a sign-in.
    async fn admit_new_subject(
        &self,
        identity: Identity,
        claims: &Value,
    ) -> Result<Arc<User>, Refusal> {
        let email = verified_email(claims).ok_or_else(|| self.unknown_account())?;
        let vouched = VerifiedIdentity {
            name: claims["name"].as_str().and_then(DisplayName::clean),
            ..VerifiedIdentity::new(Identity { email: Some(email), ..identity })
        };
        let config = self.config.clone();
        let admit =
            move |db: &Db<'_>| sign_in::sign_in(&ActorContext::new(db, &config, None), &vouched);
        match self.store.write(admit).await {
            Ok(Verdict::Admitted(user)) => Ok(user.into()),
            Ok(Verdict::NotAdmitted) | Err(platform::Error::NotAdmitted) => {
                Err(self.unknown_account())
            }
            Err(other) => Err(other.into()),
        }
    }

    fn unknown_account(&self) -> Refusal {
        let hint = format!("Sign in once at {} with the same account.", self.config.public_url);
        Refusal::new(StatusCode::FORBIDDEN, "This account is not known here", hint)
    }
}

impl Issuer {
    fn new(settings: &config::Issuer) -> Self {
        Self {
            settings: settings.clone(),
            jwks_url: CachedDocument::default(),
            keys: KeySet::default(),
        }
    }

    /// Checks the signature alone, and returns the claims. While discovery fails, the URL that it
    /// last gave is used.
    async fn verify(&self, outbound: &Outbound, jwt: &str) -> Result<Value, issuer::Error> {
        let discovery = find_jwks_url(outbound, &self.settings);
        let url = match self.jwks_url.no_older_than(HOUR, discovery).await {
            Ok(url) => url,
            Err(error) => self.jwks_url.last().ok_or(error)?,
        };
        self.keys.verify(outbound, &url, jwt).await
    }
}

fn verified_email(claims: &Value) -> Option<Email> {
    if claims["email_verified"] != true {
        return None;
    }
    Email::from_provider(claims["email"].as_str()?).ok()
}

async fn check_keys(outbound: &Outbound, settings: &config::Issuer) -> Result<String> {
    let url = find_jwks_url(outbound, settings).await?;
    let keys = KeySet::default().current(outbound, &url).await?;
    ensure!(!keys.is_empty(), "{url} has no keys");
    Ok(format!("{} has its keys at {url}", settings.issuer))
}

/// Returns the URL of an issuer's keys: from the config, or else from its RFC 8414 metadata, or
/// else by OpenID Connect's discovery.
async fn find_jwks_url(outbound: &Outbound, settings: &config::Issuer) -> Result<Url> {
    if let Some(url) = &settings.jwks_url {
        return Ok(url.clone());
    }
    let issuer: Url = settings.issuer.parse()?;
    let path = issuer.path().trim_end_matches('/');
    let from_metadata_at = async |path: String| -> Result<Url> {
        let reply = outbound::send(outbound.configured(Method::GET, &issuer.join(&path)?)).await?;
        let metadata: Value = reply.json()?;
        ensure!(metadata["issuer"] == settings.issuer, "its metadata names another issuer");
        Ok(server_url(metadata["jwks_uri"].as_str().context("its metadata has no jwks_uri")?)?)
    };
    match from_metadata_at(format!("/.well-known/oauth-authorization-server{path}")).await {
        Ok(url) => Ok(url),
        Err(_) => from_metadata_at(format!("{path}/.well-known/openid-configuration")).await,
    }
}
