//! Session tokens: RS256 JWTs that name a session in the database, and are good for one site.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use super::keys::{Claims, Keys};
use super::{CredentialRef, cookies, validity};
use crate::base::clock::{Time, days};
use crate::base::names::{PublicUrl, SessionId, UserId};
use crate::base::secret::{Digest, Secret};
use crate::config::Config;
use crate::guard::route::Site;
use crate::store::{LiveSession, User, View};
use crate::web::Refusal;

/// A token lasts as long as browsers will keep a cookie. The stored session's sliding expiry
/// usually ends it sooner.
const LIFETIME: Duration = days(400);

/// The `typ` header of a session token.
pub(super) const TYPE: &str = "session+jwt";

#[derive(Serialize, Deserialize)]
struct SessionClaims {
    iss: String,
    aud: String,
    sub: String,
    sid: Secret,
    iat: i64,
    exp: i64,
}

impl Claims for SessionClaims {
    const TYPE: &str = TYPE;
}

/// A session token whose signature has been checked.
struct VerifiedToken {
    audience: PublicUrl,
    expires_at: Time,
    secret_hash: Digest,
    csrf_token: Secret,
}

/// The header that a session token came in.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SentIn {
    Cookie,
    Authorization,
}

/// The valid session that a request came with.
#[derive(Clone)]
pub struct ActiveSession {
    live: Arc<LiveSession>,
    token: Arc<VerifiedToken>,
    /// Whether the token came in a cookie, which a browser also sends with a forged request.
    pub by_cookie: bool,
}

impl ActiveSession {
    pub fn id(&self) -> SessionId {
        self.live.session.id
    }

    pub fn user(&self) -> &Arc<User> {
        &self.live.user
    }

    pub fn source(&self) -> CredentialRef {
        CredentialRef::Session(self.token.secret_hash.to_base64())
    }

    /// Returns the id of the provider, or other way of signing in, that began this session.
    pub fn provider(&self) -> &str {
        &self.live.session.provider
    }

    /// The CSRF token is derived from this site's cookie, so it is stored nowhere and is of no use
    /// on another site.
    pub fn csrf_token(&self) -> &Secret {
        &self.token.csrf_token
    }
}

pub struct Sessions {
    config: Arc<Config>,
    keys: Arc<Keys>,
    verified: Cache<Digest, Arc<VerifiedToken>>,
}

impl Sessions {
    pub fn new(config: Arc<Config>, keys: Arc<Keys>) -> Self {
        Self { config, keys, verified: Cache::new(20_000) }
    }

    /// Returns the `Set-Cookie` value for a secret whose hash has just been added to a session.
    pub fn cookie(
        &self,
        site: &Site,
        user: UserId,
        secret: Secret,
        now: Time,
    ) -> Result<HeaderValue, Refusal> {
        let claims = SessionClaims {
            iss: self.config.public_url.to_string(),
            aud: site.url.to_string(),
            sub: user.to_string(),
            sid: secret,
            iat: now.0,
            exp: (now + LIFETIME).0,
        };
        cookies::set(&site.url, cookies::SESSION, &self.keys.sign(&claims)?, LIFETIME)
    }

    pub(super) async fn verify(
        &self,
        view: View<'_>,
        site: &Site,
        jwt: &str,
        sent_in: SentIn,
        now: Time,
    ) -> Result<ActiveSession, Refusal> {
        let token = self.check_signature(jwt).ok_or(Refusal::INVALID_TOKEN)?;
        if token.audience != site.url {
            return Err(Refusal::INVALID_TOKEN);
        }
        let live = view.session(token.secret_hash, now).await?.ok_or(Refusal::INVALID_TOKEN)?;
        if live.session.wiki != site.cookie_wiki() {
            return Err(Refusal::INVALID_TOKEN);
        }
        validity::check_session(&self.config.auth, &live, now)?;
        if token.expires_at <= now {
            return Err(Refusal::TOKEN_EXPIRED);
        }
        view.note_session_use(&live, now);
        Ok(ActiveSession { live, token, by_cookie: sent_in == SentIn::Cookie })
    }

    fn check_signature(&self, jwt: &str) -> Option<Arc<VerifiedToken>> {
        let key = Digest::of(jwt);
        if let Some(known) = self.verified.get(&key) {
            return Some(known);
        }
        let claims: SessionClaims = self.keys.verify(jwt)?;
        let token = Arc::new(VerifiedToken {
            audience: claims.aud.parse().ok()?,
            expires_at: Time(claims.exp),
            secret_hash: claims.sid.digest(),
            csrf_token: claims.sid.derive("csrf"),
        });
        self.verified.insert(key, token.clone());
        Some(token)
    }
}
