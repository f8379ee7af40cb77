//! The token endpoint, and revocation (RFC 7009).
//!
//! A refresh token is `ogr_FAMILY.SECRET`, and all the tokens of one consent have the same family.
//! Whoever has the family and a secret that is no longer good has a token that was already used,
//! so old tokens need not be kept to notice reuse.

use std::ops::RangeInclusive;
use std::sync::Arc;

use axum::extract::State;
use http::HeaderMap;
use serde_json::json;

use super::authentication::authenticate;
use super::code::Code;
use super::error::{Error, ErrorCode};
use super::redirect_uri::RedirectUri;
use super::{OFFLINE_ACCESS, Server, asks_for_offline_access};
use crate::access::{Scope, Subtree};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, WikiId};
use crate::base::secret::{Digest, Secret, hex, random};
use crate::guard::own_routes::Fields;
use crate::guard::route::Site;
use crate::platform::users::{self, wikis_of};
use crate::platform::{ActingAs, ActorContext, holders};
use crate::store::{self, Consent, Db};
use crate::web::Refusal;
use crate::web::json::Json;

const REFRESH_TOKEN_PREFIX: &str = "ogr_";
/// RFC 7636 sets these bounds on the length of a PKCE verifier.
const VERIFIER_LENGTHS: RangeInclusive<usize> = 43..=128;

/// The result of a transaction that grants tokens. Only the outer error rolls it back. After the
/// inner one, a code that was tried stays spent, and a revocation stands.
type GrantResult = store::Result<Result<Granted, Error>>;

struct Granted {
    consent: Consent,
    refresh_token: Secret,
    /// Whether the client asked for `offline_access` when it got its code. Such a client takes the
    /// absence of that scope from the answer for a refusal.
    asked_for_offline_access: bool,
}

/// The parts of a request for tokens that the consent is checked against.
struct TokenRequest {
    client_id: String,
    resource: Option<Resource>,
    now: Time,
}

/// What a request's `resource` parameter names.
#[derive(Clone, Copy)]
enum Resource {
    Wiki(WikiId),
    AllWikis,
}

/// What a client sends to redeem a code.
struct CodeProof {
    code_hash: Digest,
    verifier: String,
    redirect_uri: Option<String>,
}

pub async fn issue(
    State(server): State<Arc<Server>>,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Json, Error> {
    let client_id = authenticate(&server, &headers, &fields).await?;
    let resource = match fields.get("resource") {
        Some(url) => Some(Resource::find(&server, url).await?),
        None => None,
    };
    let now = Time::now();
    let granted = grant(&server, &fields, TokenRequest { client_id, resource, now }).await?;

    let consent = &granted.consent;
    let scope = match Scope::among(fields.get("scope")) {
        Some(asked) => asked.min(consent.scope),
        None => consent.scope,
    };
    let scope_names = if granted.asked_for_offline_access || asks_for_offline_access(&fields) {
        format!("{scope} {OFFLINE_ACCESS}")
    } else {
        scope.to_string()
    };
    let access_token = server.access_tokens.issue(consent, scope, now).map_err(Refusal::from)?;
    Ok(Json(json!({
        "access_token": access_token,
        "token_type": "Bearer",
        "expires_in": server.config.oauth.access_token_lifetime.as_secs(),
        "refresh_token": granted.refresh_token,
        "scope": scope_names,
    })))
}

impl Resource {
    async fn find(server: &Server, url: &str) -> Result<Self, Error> {
        if Site::is_resource_for_all_wikis(&server.config, url) {
            return Ok(Self::AllWikis);
        }
        let view = server.directory.view().await?;
        let site = Site::of_resource(&server.config, view, url).await?;
        let wiki = site.and_then(|site| site.wiki).ok_or_else(wrong_wiki)?;
        Ok(Self::Wiki(wiki.id))
    }

    fn is_that_of(self, consent: &Consent) -> bool {
        match self {
            Self::Wiki(id) => consent.wiki == Some(id),
            Self::AllWikis => consent.wiki.is_none(),
        }
    }
}

/// Redeems the form's code or refresh token.
async fn grant(server: &Server, fields: &Fields, request: TokenRequest) -> Result<Granted, Error> {
    let config = server.config.clone();
    match required_field(fields, "grant_type")? {
        "authorization_code" => {
            let proof = CodeProof {
                code_hash: Digest::of(required_field(fields, "code")?),
                verifier: required_field(fields, "code_verifier")?.to_owned(),
                redirect_uri: fields.get("redirect_uri").map(str::to_owned),
            };
            let redeem = move |db: &Db<'_>| {
                redeem_code(&ActorContext::new(db, &config, None), &request, &proof)
            };
            server.store.write(redeem).await?
        }
        "refresh_token" => {
            let token = required_field(fields, "refresh_token")?.to_owned();
            let redeem = move |db: &Db<'_>| {
                redeem_refresh_token(&ActorContext::new(db, &config, None), &request, &token)
            };
            server.store.write(redeem).await?
        }
        _ => Err(Error::new(ErrorCode::UnsupportedGrantType, "Use a code or a refresh token.")),
    }
}

fn required_field<'a>(fields: &'a Fields, name: &str) -> Result<&'a str, Error> {
    fields.get(name).ok_or_else(|| {
        Error::new(ErrorCode::InvalidRequest, format!("{name} is missing from the form."))
    })
}

fn redeem_code(act: &ActorContext<'_>, request: &TokenRequest, proof: &CodeProof) -> GrantResult {
    let db = act.db;
    let Some(code) = db.redeem_ticket::<Code>(proof.code_hash, request.now)? else {
        // If a code is used twice, one of the two is a thief, so what it gave is taken back.
        if let Some(consent) = db.consent_of_code(proof.code_hash)? {
            users::disconnect(act, &consent, "its code was used twice")?;
        }
        return Ok(Err(invalid_grant("The code is unknown, has expired or has been used.")));
    };
    if let Err(error) = proof.check(&code) {
        return Ok(Err(error));
    }
    let asked_for_offline_access = code.asked_for_offline_access;
    let consent = new_consent(code, request.now);
    if let Some(error) = reason_to_refuse(act, request, &consent)? {
        return Ok(Err(error));
    }
    let family = Secret::generate();
    db.insert_consent(&consent, proof.code_hash, family.digest())?;
    note_consent(act, &consent)?;
    let refresh_token = add_refresh_token(db, &consent, family.expose())?;
    Ok(Ok(Granted { consent, refresh_token, asked_for_offline_access }))
}

impl CodeProof {
    fn check(&self, code: &Code) -> Result<(), Error> {
        // OAuth 2.1 lets a client leave the redirect URI out, since PKCE binds the code.
        if let Some(text) = &self.redirect_uri
            && RedirectUri::parse(text).is_none_or(|uri| uri.as_str() != code.redirect_uri)
        {
            return Err(invalid_grant("redirect_uri is not the one that the code was sent to."));
        }
        if !VERIFIER_LENGTHS.contains(&self.verifier.len())
            || Digest::from_base64(&code.challenge) != Some(Digest::of(&self.verifier))
        {
            return Err(invalid_grant("code_verifier does not match code_challenge."));
        }
        Ok(())
    }
}

fn new_consent(code: Code, now: Time) -> Consent {
    Consent {
        id: hex(&random::<12>()),
        user: code.user,
        wiki: code.wiki,
        picked: code.picked,
        provider: code.provider,
        client_id: code.client_id,
        client_name: DisplayName::clean(&code.client_name).unwrap_or_else(DisplayName::unnamed),
        scope: code.scope,
        folder: code.folder.as_deref().and_then(Subtree::at),
        audience: code.audience,
        created_at: now,
        last_used_at: now,
        is_held: false,
    }
}

/// Notes a new consent in the audit log of each of its wikis, as the act of its user.
fn note_consent(act: &ActorContext<'_>, consent: &Consent) -> store::Result<()> {
    let user = act.db.user(consent.user)?;
    let as_user = ActorContext { actor: user.as_ref(), ..*act };
    let detail = format!("Connected {}, with {}", consent.client_name, consent.scope);
    for wiki in wikis_of(act.db, consent)? {
        as_user.audit(Some(&wiki), ActingAs::User, "consent.give", &detail)?;
    }
    Ok(())
}

fn redeem_refresh_token(
    act: &ActorContext<'_>,
    request: &TokenRequest,
    token: &str,
) -> GrantResult {
    let db = act.db;
    let family = family_of(token).unwrap_or_default();
    let Some(consent) = db.consent_of_family(Digest::of(family))? else {
        return Ok(Err(invalid_grant("The refresh token is unknown or has been revoked.")));
    };
    if let Some(error) = reason_to_refuse(act, request, &consent)? {
        return Ok(Err(error));
    }
    let grace = act.config.oauth.refresh_grace;
    let was_good = db.use_refresh_token(&consent.id, Digest::of(token), request.now, grace)?;
    if !was_good {
        users::disconnect(act, &consent, "a refresh token was used again")?;
        return Ok(Err(invalid_grant(
            "The refresh token had been used, so its family is revoked.",
        )));
    }
    db.touch_consent(&consent.id, request.now)?;
    let refresh_token = add_refresh_token(db, &consent, family)?;
    Ok(Ok(Granted { consent, refresh_token, asked_for_offline_access: false }))
}

/// Returns why `consent` gives this request no tokens, or `None` if it does give them.
fn reason_to_refuse(
    act: &ActorContext<'_>,
    request: &TokenRequest,
    consent: &Consent,
) -> store::Result<Option<Error>> {
    let now = request.now;
    let is_provider_offered = act.config.auth.offers(&consent.provider);
    let user = act.db.user(consent.user)?;
    let admitted_user = user.filter(|user| is_provider_offered && user.status.is_admitted());
    let is_paused = admitted_user.as_ref().is_some_and(|user| user.status.has_paused(now));
    let wikis = wikis_of(act.db, consent)?;
    let has_access = admitted_user.is_some_and(|user| {
        let rights_in = |wiki| holders::rights_of(wiki, &user, now);
        wikis.iter().any(|wiki| rights_in(wiki).is_ok_and(|rights| !rights.is_empty()))
    });
    let error = if consent.client_id != request.client_id {
        wrong_client()
    } else if request.resource.is_some_and(|resource| !resource.is_that_of(consent)) {
        wrong_wiki()
    } else if is_paused {
        invalid_grant("It is paused until the person signs in again.")
    } else if consent.is_held {
        invalid_grant("It is held after a restore, until the person confirms it.")
    } else if consent.has_expired(now) {
        invalid_grant("It has not been used for too long.")
    } else if !has_access {
        invalid_grant("The person no longer has access to the wiki.")
    } else {
        return Ok(None);
    };
    Ok(Some(error))
}

fn add_refresh_token(db: &Db<'_>, consent: &Consent, family: &str) -> store::Result<Secret> {
    let secret = Secret::generate();
    let token = Secret::new(format!("{REFRESH_TOKEN_PREFIX}{family}.{}", secret.expose()));
    db.add_refresh_token(&consent.id, token.digest())?;
    Ok(token)
}

/// Returns `None` if `token` does not have the shape of a refresh token.
fn family_of(token: &str) -> Option<&str> {
    let (family, _secret) = token.strip_prefix(REFRESH_TOKEN_PREFIX)?.split_once('.')?;
    Some(family)
}

/// Ends the whole consent behind a refresh token or an access token. An unknown token is no error.
pub async fn revoke(
    State(server): State<Arc<Server>>,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Json, Error> {
    let client_id = authenticate(&server, &headers, &fields).await?;
    let Some(token) = fields.get("token") else {
        return Err(Error::new(ErrorCode::InvalidRequest, "token is missing."));
    };
    let family_hash = family_of(token).map(Digest::of);
    let consent_id = server.access_tokens.consent_of(token);
    let config = server.config.clone();
    let end_consent = move |db: &Db<'_>| {
        let consent = if let Some(family_hash) = family_hash {
            db.consent_of_family(family_hash)?
        } else if let Some(id) = consent_id {
            db.consent(&id)?
        } else {
            None
        };
        let Some(consent) = consent else { return Ok(()) };
        if consent.client_id != client_id {
            return Err(wrong_client());
        }
        users::disconnect(&ActorContext::new(db, &config, None), &consent, "the client asked")?;
        Ok(())
    };
    server.store.write(end_consent).await?;
    Ok(Json(json!({})))
}

fn invalid_grant(why: &str) -> Error {
    Error::new(ErrorCode::InvalidGrant, why)
}

fn wrong_client() -> Error {
    invalid_grant("It was issued to another client.")
}

fn wrong_wiki() -> Error {
    Error::new(ErrorCode::InvalidTarget, "resource is not the wiki that was consented to.")
}
