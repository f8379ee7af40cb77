//! Tokens for the page widget: HS256 JWTs that read one wiki by REST, for four hours.
//!
//! Each names the credential that it came from, which is judged again at every use.

use std::sync::Arc;

use anyhow::Result;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

use super::lapses;
use crate::access::Area;
use crate::base::clock::{HOUR, Time};
use crate::base::names::WikiId;
use crate::base::secret::{Digest, Secret};
use crate::config::{Config, decode_text};
use crate::store::{User, View, Wiki};
use crate::web::Refusal;

pub(super) const TYPE: &str = "widget+jwt";

/// Names a credential, and is no use in its place.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Token(String),
    Consent(String),
    /// The hash of its secret.
    Session(String),
    /// We are not told when an outside token is revoked, so it counts until it expires.
    Outside {
        issuer: String,
        subject: String,
        exp: i64,
    },
}

#[derive(Serialize, Deserialize)]
struct Claims {
    wiki: WikiId,
    from: Source,
    exp: i64,
}

pub struct WidgetTokens {
    config: Arc<Config>,
    key: Secret,
}

impl WidgetTokens {
    /// `None` while the widget is off. It blocks.
    pub fn load(config: &Arc<Config>) -> Result<Option<Arc<Self>>> {
        if !config.widget {
            return Ok(None);
        }
        let (ring, name) = (config.data_dir.key_ring(), "widget.secret");
        let key = ring.read_or_make(name, || Ok(Secret::generate().expose().into()))?;
        let key = Secret::new(decode_text(&key)?);
        anyhow::ensure!(
            key.expose().len() >= 32,
            "{} is too short; remove it",
            ring.place_of(name)
        );
        Ok(Some(Arc::new(Self { config: config.clone(), key })))
    }

    pub fn issue(&self, wiki: WikiId, from: Source, now: Time) -> Result<String> {
        let mut header = Header::new(Algorithm::HS256);
        header.typ = Some(TYPE.into());
        let key = EncodingKey::from_secret(self.key.expose().as_bytes())?;
        Ok(jsonwebtoken::encode(&header, &Claims { wiki, from, exp: (now + 4 * HOUR).0 }, &key)?)
    }

    pub(super) async fn verify(
        &self,
        view: View<'_>,
        wiki: &Wiki,
        jwt: &str,
        now: Time,
    ) -> Result<(Arc<User>, Option<Area>), Refusal> {
        let mut validation = Validation::new(Algorithm::HS256);
        validation.validate_exp = false;
        let key =
            DecodingKey::from_secret(self.key.expose().as_bytes()).map_err(anyhow::Error::from)?;
        let claims =
            jsonwebtoken::decode::<Claims>(jwt, &key, &validation).ok().map(|jwt| jwt.claims);
        let claims =
            claims.filter(|claims| claims.wiki == wiki.id).ok_or(Refusal::INVALID_TOKEN)?;
        if Time(claims.exp) <= now {
            return Err(Refusal::TOKEN_EXPIRED);
        }
        self.user_of(view, wiki, claims.from, now).await?.ok_or(Refusal::INVALID_TOKEN)
    }

    /// `None` if that credential would no longer let them in.
    async fn user_of(
        &self,
        view: View<'_>,
        wiki: &Wiki,
        from: Source,
        now: Time,
    ) -> Result<Option<(Arc<User>, Option<Area>)>, Refusal> {
        let auth = &self.config.auth;
        Ok(match from {
            Source::Token(id) => {
                let live = view.token(&id).await?;
                live.filter(|live| lapses::of_token(wiki, live, now).is_ok())
                    .map(|live| (live.user.clone(), live.token.folder.clone()))
            }
            Source::Consent(id) => {
                let live = view.consent(&id).await?;
                live.filter(|live| lapses::of_consent(auth, live, now).is_ok())
                    .map(|live| (live.user.clone(), live.consent.folder.clone()))
            }
            Source::Session(secret) => {
                let secret = Digest::from_base64(&secret).ok_or(Refusal::INVALID_TOKEN)?;
                let live = view.session(secret, now).await?;
                live.filter(|live| lapses::of_session(auth, live, now).is_ok())
                    .map(|live| (live.user.clone(), None))
            }
            Source::Outside { issuer, subject, exp } => {
                let trusted = self.config.oauth.issuers.iter().find(|one| one.issuer == issuer);
                let Some(trusted) = trusted.filter(|_| now < Time(exp)) else { return Ok(None) };
                let user = view.user_with_identity(&(trusted.authority.clone(), subject)).await?;
                user.filter(|user| user.status.is_admitted()).map(|user| (user, None))
            }
        })
    }
}
