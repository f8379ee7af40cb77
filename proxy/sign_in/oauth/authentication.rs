//! Finds out which client is calling the token endpoint or the revocation endpoint.
//!
//! A client is known by its id alone, by its secret, or by an assertion that it signed (RFC 7523).

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use jsonwebtoken::dangerous::insecure_decode;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::client_documents::document_url;
use super::error::{Error, ErrorCode};
use super::{REVOKE, Server, TOKEN_PATH};
use crate::base::clock::{HOUR, Time};
use crate::base::secret::Digest;
use crate::guard::own_routes::Fields;
use crate::outbound::issuer::{self, CLOCK_SKEW, KeySet, check_times, texts};
use crate::store::{ClientKeys, Ticket};
use crate::web::Refusal;

const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const MAX_ASSERTION_LIFETIME: Duration = HOUR;

/// This is not an `invalid_client` error, since a client throws its tokens away at one of those.
const KEYS_UNAVAILABLE: Refusal = Refusal::fixed(
    StatusCode::SERVICE_UNAVAILABLE,
    "The client's keys could not be fetched",
    "Check its jwks_uri, and try again.",
);

/// A record that an assertion has been used, so that it works only once.
#[derive(Serialize, Deserialize)]
struct UsedAssertion {}

impl Ticket for UsedAssertion {
    const KIND: &str = "assertion";
    /// The record must outlast the assertion.
    const LIFETIME: Duration = MAX_ASSERTION_LIFETIME.saturating_mul(2);
}

/// What a request says about its client, none of it checked yet.
struct Credentials<'a> {
    client_id: String,
    secret_hash: Option<Digest>,
    assertion: Option<&'a str>,
}

/// Returns the id of the client that has authenticated.
pub async fn authenticate(
    server: &Server,
    headers: &HeaderMap,
    fields: &Fields,
) -> Result<String, Error> {
    let Credentials { client_id, secret_hash, assertion } =
        Credentials::of_request(headers, fields).ok_or_else(unknown_client)?;
    let wanted_id = client_id.clone();
    let Some(client) = server.store.read(move |db| db.client(&wanted_id)).await? else {
        // A client with a document is stored only if it has keys, so this one is public. Its
        // document was checked when its code was issued.
        if document_url(&client_id).is_some() {
            return Ok(client_id);
        }
        return Err(unknown_client());
    };
    if let Some(stored_keys) = client.keys {
        // Nothing is fetched for a client that no person has consented to. It has no code anyway.
        if client.is_used
            && let Some(assertion) = assertion
        {
            let keys = keys_in_document(server, &client_id).await.unwrap_or(stored_keys);
            check_assertion(server, &client_id, &keys, assertion).await?;
            return Ok(client_id);
        }
        if stored_keys.are_required {
            return Err(invalid_client(
                "This client must send a client_assertion, once a person has consented to it.",
            ));
        }
    }
    if client.secret.is_some() && client.secret != secret_hash {
        return Err(unknown_client());
    }
    Ok(client_id)
}

impl<'a> Credentials<'a> {
    /// Returns `None` if the request names no client, or names two. A secret is accepted in the
    /// header or in the form, whichever of the two the client registered for.
    fn of_request(headers: &HeaderMap, fields: &'a Fields) -> Option<Self> {
        let assertion = match fields.get("client_assertion_type") {
            Some(ASSERTION_TYPE) => fields.get("client_assertion"),
            _ => None,
        };
        let id_in_form = fields.get("client_id");
        if let Some(basic) = Self::of_basic_header(headers) {
            if id_in_form.is_some_and(|id| id != basic.client_id) {
                return None;
            }
            return Some(Self { assertion, ..basic });
        }
        let client_id = match id_in_form {
            Some(id) => id.to_owned(),
            None => claimed_subject(assertion?)?,
        };
        Some(Self {
            client_id,
            secret_hash: fields.get("client_secret").map(Digest::of),
            assertion,
        })
    }

    fn of_basic_header(headers: &HeaderMap) -> Option<Self> {
        let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        if !scheme.eq_ignore_ascii_case("basic") {
            return None;
        }
        let pair = STANDARD.decode(encoded.trim()).ok()?;
        let (id, secret) = str::from_utf8(&pair).ok()?.split_once(':')?;
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let secret_hash = Some(Digest::of(decode(secret)));
        Some(Self { client_id: decode(id), secret_hash, assertion: None })
    }
}

/// Returns the client that an assertion names. The claim is not verified here: it only chooses
/// whose keys must have signed the assertion.
fn claimed_subject(assertion: &str) -> Option<String> {
    let unverified = insecure_decode::<Value>(assertion).ok()?.claims;
    unverified["sub"].as_str().map(str::to_owned)
}

/// Returns the keys that the client's document has at present, if it has a usable one with keys.
async fn keys_in_document(server: &Server, client_id: &str) -> Option<ClientKeys> {
    let url = document_url(client_id)?;
    server.client_documents.client(&url).await.ok()?.keys
}

async fn check_assertion(
    server: &Server,
    client_id: &str,
    keys: &ClientKeys,
    assertion: &str,
) -> Result<(), Error> {
    let claims = check_signature(server, client_id, keys, assertion).await?;
    let now = Time::now();
    check_times(&claims, now).map_err(|error| verification_failure(client_id, error))?;
    if claims["iss"] != client_id || claims["sub"] != client_id || !is_only_for_us(server, &claims)
    {
        return Err(invalid_client(
            "The assertion's iss and sub must be the client, and its aud this server.",
        ));
    }
    let latest_expiry = now + MAX_ASSERTION_LIFETIME + CLOCK_SKEW;
    if claims["exp"].as_f64().is_some_and(|expiry| Time(expiry as i64) > latest_expiry) {
        return Err(invalid_client("The assertion may be valid for an hour at most."));
    }
    let Some(jti) = claims["jti"].as_str() else {
        return Err(invalid_client("The assertion needs a jti."));
    };
    let key = Digest::of(format!("assertion {client_id} {jti}"));
    let is_new =
        server.store.write(move |db| db.put_ticket_once(key, &UsedAssertion {}, now)).await?;
    if !is_new {
        return Err(invalid_client("The assertion has been used."));
    }
    Ok(())
}

/// Checks an assertion's signature alone, and returns its claims.
async fn check_signature(
    server: &Server,
    client_id: &str,
    keys: &ClientKeys,
    assertion: &str,
) -> Result<Value, Error> {
    let outcome = match &keys.jwks_uri {
        Some(url) => {
            let new_key_set = || Ok::<_, Error>(Arc::new(KeySet::guarded()));
            let key_set = server.client_keys.get_or_insert_with(url, new_key_set)?;
            key_set.verify(&server.outbound, url, assertion).await
        }
        None => issuer::verify_with(keys.jwks.as_ref().unwrap_or(&Value::Null), assertion),
    };
    outcome.map_err(|error| verification_failure(client_id, error))
}

/// Whether an assertion has an audience, and each one is this server or one of its endpoints.
fn is_only_for_us(server: &Server, claims: &Value) -> bool {
    let our_url = server.config.public_url.to_string();
    let is_us = |audience: &&str| {
        audience
            .strip_prefix(&our_url)
            .is_some_and(|path| ["", "/", TOKEN_PATH, REVOKE].contains(&path))
    };
    let audiences = texts(&claims["aud"]);
    !audiences.is_empty() && audiences.iter().all(is_us)
}

fn verification_failure(client_id: &str, error: issuer::Error) -> Error {
    match error {
        issuer::Error::Invalid(why) => {
            invalid_client(format!("The assertion is not valid: {why}."))
        }
        issuer::Error::NoKeys(cause) => {
            let error = format!("{cause:#}");
            tracing::warn!(client = client_id, error, "a client's keys were not fetched");
            KEYS_UNAVAILABLE.into()
        }
    }
}

fn unknown_client() -> Error {
    invalid_client("The client is unknown, or its secret is wrong.")
}

fn invalid_client(why: impl Into<String>) -> Error {
    Error::new(ErrorCode::InvalidClient, why)
}
