//! Verifies the JWTs of an outside issuer, by its published keys.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use http::Method;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Header, Validation};
use parking_lot::Mutex;
use serde_json::Value;
use url::Url;

pub use super::fetched::CachedDocument;
use super::{Outbound, send, send_guarded};
use crate::base::clock::{HOUR, Time};

/// How far another machine's clock may be from ours.
pub const CLOCK_SKEW: Duration = Duration::from_secs(60);
/// Anyone can send a token with an unknown key, so such tokens refetch the keys only this often.
const REFETCH_PAUSE: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The issuer's keys could not be fetched, so the token may be good or bad.
    #[error("{0:#}")]
    NoKeys(#[from] anyhow::Error),
    /// The token is bad, for this reason.
    #[error("{0}")]
    Invalid(&'static str),
}

const WRONG_SIGNATURE: Error = Error::Invalid("the token's signature is not the issuer's");

/// The cached public keys (JWKS) of one issuer.
#[derive(Default)]
pub struct KeySet {
    keys: CachedDocument<Vec<Jwk>>,
    /// When a token that no cached key had signed last caused a refetch.
    last_refetch: Mutex<Option<Instant>>,
    /// Whether the keys' URL is one that a user chose.
    is_guarded: bool,
}

impl KeySet {
    /// Returns an empty key set for a URL that a user chose.
    pub fn guarded() -> Self {
        Self { is_guarded: true, ..Self::default() }
    }

    /// Checks a token's signature by the keys at `url`, and returns its claims. The claims are the
    /// caller's to check.
    pub async fn verify(&self, outbound: &Outbound, url: &Url, jwt: &str) -> Result<Value, Error> {
        let header = header_of(jwt)?;
        let keys = self.current(outbound, url).await?;
        if let Some(claims) = claims_if_signed_by(&keys, &header, jwt) {
            return Ok(claims);
        }
        // The issuer may have a new key. Callers that meet it together share one fetch.
        let max_age = self.begin_or_join_refetch();
        let keys = self.keys.no_older_than(max_age, self.fetch(outbound, url)).await?;
        claims_if_signed_by(&keys, &header, jwt).ok_or(WRONG_SIGNATURE)
    }

    /// Returns how long ago the present refetch began, and first begins a new one if the pause is
    /// over. Keys that are no older than that need not be fetched again.
    fn begin_or_join_refetch(&self) -> Duration {
        let mut last_refetch = self.last_refetch.lock();
        let began_at = match *last_refetch {
            Some(began_at) if began_at.elapsed() < REFETCH_PAUSE => began_at,
            _ => Instant::now(),
        };
        *last_refetch = Some(began_at);
        began_at.elapsed()
    }

    /// Returns the keys, which are fetched again after an hour. While that fails, the last ones
    /// that were fetched stay in use.
    pub async fn current(&self, outbound: &Outbound, url: &Url) -> anyhow::Result<Arc<Vec<Jwk>>> {
        let fetched = self.keys.no_older_than(HOUR, self.fetch(outbound, url)).await;
        fetched.or_else(|error| self.keys.last().ok_or(error))
    }

    async fn fetch(&self, outbound: &Outbound, url: &Url) -> anyhow::Result<Vec<Jwk>> {
        let reply = if self.is_guarded {
            send_guarded(outbound.guarded(Method::GET, url)?).await?
        } else {
            send(outbound.configured(Method::GET, url)).await?
        };
        keys_in(&reply.json()?).ok_or_else(|| anyhow!("{url} is not a key set"))
    }
}

/// Returns the keys of a JWKS document, or `None` if `set` is not one. A key of a kind that we do
/// not know is skipped, so that it does not spoil the others.
pub fn keys_in(set: &Value) -> Option<Vec<Jwk>> {
    let keys = set["keys"].as_array()?;
    Some(keys.iter().filter_map(|key| serde_json::from_value(key.clone()).ok()).collect())
}

/// Checks a token's signature by a JWKS document that is at hand, and returns its claims. The
/// claims are the caller's to check.
pub fn verify_with(set: &Value, jwt: &str) -> Result<Value, Error> {
    let keys = keys_in(set).unwrap_or_default();
    let header = header_of(jwt)?;
    claims_if_signed_by(&keys, &header, jwt).ok_or(WRONG_SIGNATURE)
}

/// Reads a token's header. HMAC is refused, since anyone could sign by it with a published key.
fn header_of(jwt: &str) -> Result<Header, Error> {
    match jsonwebtoken::decode_header(jwt) {
        Ok(header) if header.alg.family() != AlgorithmFamily::Hmac => Ok(header),
        _ => Err(Error::Invalid("the token is not signed with a public-key algorithm")),
    }
}

fn claims_if_signed_by(keys: &[Jwk], header: &Header, jwt: &str) -> Option<Value> {
    let mut signature_only = Validation::new(header.alg);
    signature_only.validate_exp = false;
    signature_only.validate_aud = false;
    signature_only.required_spec_claims.clear();
    keys.iter().filter(|key| could_have_signed(key, header)).find_map(|key| {
        let key = DecodingKey::from_jwk(key).ok()?;
        let token = jsonwebtoken::decode(jwt, &key, &signature_only).ok()?;
        Some(token.claims)
    })
}

/// Whether a key's id, purpose and algorithm suit a token. What either leaves out suits anything.
fn could_have_signed(key: &Jwk, header: &Header) -> bool {
    let key = &key.common;
    let suits_id = header.kid.is_none() || key.key_id == header.kid;
    let is_for_signing = matches!(key.public_key_use, None | Some(PublicKeyUse::Signature));
    let suits_algorithm = key
        .key_algorithm
        .is_none_or(|algorithm| Algorithm::try_from(algorithm).ok() == Some(header.alg));
    suits_id && is_for_signing && suits_algorithm
}

/// Checks that a token is valid at `now`, allowing for clock skew. It must have an `exp`, and may
/// have an `nbf` and an `iat`.
pub fn check_times(claims: &Value, now: Time) -> Result<(), Error> {
    let time_of = |claim: &str| claims[claim].as_f64().map(|seconds| Time(seconds as i64));
    if time_of("exp").is_none_or(|end| now > end + CLOCK_SKEW) {
        return Err(Error::Invalid("the token has expired"));
    }
    let is_in_the_future = |claim| time_of(claim).is_some_and(|start| start > now + CLOCK_SKEW);
    if is_in_the_future("nbf") || is_in_the_future("iat") {
        return Err(Error::Invalid("the token is from the future; check the clocks"));
    }
    Ok(())
}

/// Returns the texts in a claim, which may be one text or a list of them.
pub fn texts(claim: &Value) -> Vec<&str> {
    match claim {
        Value::Array(items) => items.iter().filter_map(Value::as_str).collect(),
        Value::String(text) => vec![text],
        _ => Vec::new(),
    }
}
