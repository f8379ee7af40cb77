//! Tokens for the page widget: HS256 JWTs that read one wiki by REST, for four hours.
//!
//! Each token names the credential that it came from, which is checked again at every use.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

use super::{CredentialRef, validity};
use crate::access::Subtree;
use crate::base::clock::{HOUR, Time};
use crate::base::names::WikiId;
use crate::base::secret::{Digest, Secret};
use crate::config::{Config, decode_text};
use crate::store::{User, View, Wiki};
use crate::web::Refusal;

/// The `typ` header of a widget token.
pub(super) const TYPE: &str = "widget+jwt";
const LIFETIME: Duration = HOUR.saturating_mul(4);
const KEY_NAME: &str = "widget.secret";
const MIN_KEY_BYTES: usize = 32;

/// The page widget, which reads for a user.
#[derive(Clone)]
pub struct WidgetCaller {
    pub user: Arc<User>,
    /// The folder that the token's source is limited to, if any.
    pub folder: Option<Subtree>,
}

#[derive(Serialize, Deserialize)]
struct WidgetClaims {
    wiki: WikiId,
    from: CredentialRef,
    exp: i64,
}

pub struct WidgetTokens {
    config: Arc<Config>,
    key: Secret,
}

impl WidgetTokens {
    /// Reads the signing key, or makes one, and so blocks. Returns `None` if the widget is off.
    pub fn load(config: &Arc<Config>) -> Result<Option<Arc<Self>>> {
        if !config.offers_mcp_widget {
            return Ok(None);
        }
        let ring = config.data_dir.key_ring();
        let key = ring.read_or_make(KEY_NAME, || Ok(Secret::generate().expose().into()))?;
        let key = Secret::new(decode_text(&key)?);
        ensure!(
            key.expose().len() >= MIN_KEY_BYTES,
            "{} is too short; remove it",
            ring.location_of(KEY_NAME)
        );
        Ok(Some(Arc::new(Self { config: config.clone(), key })))
    }

    pub fn issue(&self, wiki: WikiId, from: CredentialRef, now: Time) -> Result<String> {
        let mut header = Header::new(Algorithm::HS256);
        header.typ = Some(TYPE.into());
        let key = EncodingKey::from_secret(self.key.expose().as_bytes())?;
        let claims = WidgetClaims { wiki, from, exp: (now + LIFETIME).0 };
        Ok(jsonwebtoken::encode(&header, &claims, &key)?)
    }

    pub(super) async fn verify(
        &self,
        view: View<'_>,
        wiki: &Wiki,
        jwt: &str,
        now: Time,
    ) -> Result<WidgetCaller, Refusal> {
        let claims = self.check_signature(jwt)?;
        if claims.wiki != wiki.id {
            return Err(Refusal::INVALID_TOKEN);
        }
        if Time(claims.exp) <= now {
            return Err(Refusal::TOKEN_EXPIRED);
        }
        self.caller_of(view, wiki, claims.from, now).await?.ok_or(Refusal::INVALID_TOKEN)
    }

    fn check_signature(&self, jwt: &str) -> Result<WidgetClaims, Refusal> {
        let mut validation = Validation::new(Algorithm::HS256);
        validation.validate_exp = false;
        let key =
            DecodingKey::from_secret(self.key.expose().as_bytes()).map_err(anyhow::Error::from)?;
        match jsonwebtoken::decode(jwt, &key, &validation) {
            Ok(token) => Ok(token.claims),
            Err(_) => Err(Refusal::INVALID_TOKEN),
        }
    }

    /// Returns `None` if the credential that `source` names would no longer let its user in.
    async fn caller_of(
        &self,
        view: View<'_>,
        wiki: &Wiki,
        source: CredentialRef,
        now: Time,
    ) -> Result<Option<WidgetCaller>, Refusal> {
        let auth = &self.config.auth;
        match source {
            CredentialRef::Token(id) => {
                if let Some(live) = view.token(&id).await?
                    && validity::check_wiki_token(wiki, &live, now).is_ok()
                {
                    let folder = live.token.folder.clone();
                    return Ok(Some(WidgetCaller { user: live.user.clone(), folder }));
                }
            }
            CredentialRef::Consent(id) => {
                if let Some(live) = view.consent(&id).await?
                    && validity::check_consent(auth, &live, now).is_ok()
                {
                    let folder = live.consent.folder.clone();
                    return Ok(Some(WidgetCaller { user: live.user.clone(), folder }));
                }
            }
            CredentialRef::Session(secret_hash) => {
                let secret_hash =
                    Digest::from_base64(&secret_hash).ok_or(Refusal::INVALID_TOKEN)?;
                if let Some(live) = view.session(secret_hash, now).await?
                    && validity::check_session(auth, &live, now).is_ok()
                {
                    return Ok(Some(WidgetCaller { user: live.user.clone(), folder: None }));
                }
            }
            CredentialRef::Outside { issuer, subject, exp } => {
                let issuers = &self.config.oauth.issuers;
                if let Some(trusted) = issuers.iter().find(|trusted| trusted.issuer == issuer)
                    && now < Time(exp)
                    && let Some(user) =
                        view.user_with_identity(&trusted.authority, &subject).await?
                    && user.status.is_admitted()
                {
                    return Ok(Some(WidgetCaller { user, folder: None }));
                }
            }
        }
        Ok(None)
    }
}
