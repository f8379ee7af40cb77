//! Access tokens from our own authorization server: RS256 JWTs that name a consent.

use std::sync::Arc;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use super::keys::{Claims, Keys};
use super::{CredentialRef, OAuthCaller, validity};
use crate::access::Scope;
use crate::base::clock::Time;
use crate::base::names::WikiId;
use crate::base::secret::{Digest, hex, random};
use crate::config::Config;
use crate::store::{Consent, View};
use crate::web::Refusal;

/// The claims that RFC 9068 asks for, and the id of the consent.
#[derive(Serialize, Deserialize)]
struct AccessClaims {
    iss: String,
    aud: String,
    sub: String,
    client_id: String,
    scope: String,
    consent: String,
    jti: String,
    iat: i64,
    exp: i64,
}

impl Claims for AccessClaims {
    const TYPE: &str = "at+jwt";
}

pub struct AccessTokens {
    config: Arc<Config>,
    keys: Arc<Keys>,
    verified: Cache<Digest, Arc<AccessClaims>>,
}

impl AccessTokens {
    pub fn new(config: Arc<Config>, keys: Arc<Keys>) -> Self {
        Self { config, keys, verified: Cache::new(20_000) }
    }

    pub fn issue(&self, consent: &Consent, scope: Scope, now: Time) -> anyhow::Result<String> {
        self.keys.sign(&AccessClaims {
            iss: self.config.public_url.to_string(),
            aud: consent.audience.clone(),
            sub: consent.user.to_string(),
            client_id: consent.client_id.clone(),
            scope: scope.to_string(),
            consent: consent.id.clone(),
            jti: hex(&random::<12>()),
            iat: now.0,
            exp: (now + self.config.oauth.access_token_lifetime).0,
        })
    }

    /// Returns the id of the consent that a token of ours names, even if the token has expired.
    pub fn consent_of(&self, jwt: &str) -> Option<String> {
        self.check_signature(jwt).map(|claims| claims.consent.clone())
    }

    /// Returns `None` if `jwt` is not one of our access tokens.
    ///
    /// The token must be for `wiki`, or for all wikis if that is `None`. A wiki has several
    /// addresses, so the consent's wiki is compared by its id.
    pub(super) async fn verify(
        &self,
        view: View<'_>,
        wiki: Option<WikiId>,
        jwt: &str,
        now: Time,
    ) -> Result<Option<OAuthCaller>, Refusal> {
        let Some(claims) = self.check_signature(jwt) else { return Ok(None) };
        let live = view.consent(&claims.consent).await?.ok_or(Refusal::INVALID_TOKEN)?;
        if live.consent.wiki != wiki {
            return Err(Refusal::INVALID_TOKEN);
        }
        validity::check_consent(&self.config.auth, &live, now)?;
        if Time(claims.exp) <= now {
            return Err(Refusal::TOKEN_EXPIRED);
        }
        view.note_consent_use(&live, now);
        let scope_of_token = Scope::among([claims.scope.as_str()]);
        Ok(Some(OAuthCaller {
            user: live.user.clone(),
            scope: scope_of_token.map(|scope| scope.min(live.consent.scope)),
            folder: live.consent.folder.clone(),
            picked_wikis: live.consent.picked.clone(),
            client_name: live.consent.client_name.clone(),
            source: CredentialRef::Consent(claims.consent.clone()),
            has_just_joined: false,
        }))
    }

    fn check_signature(&self, jwt: &str) -> Option<Arc<AccessClaims>> {
        let verify = || self.keys.verify(jwt).map(Arc::new).ok_or(());
        self.verified.get_or_insert_with(&Digest::of(jwt), verify).ok()
    }
}
