//! The token endpoint, and revocation (RFC 7009).
//!
//! A refresh token is `ogr_FAMILY.SECRET`. Whoever has the family and a secret that is no longer
//! good has a token that was already used, so old ones need not be kept to see reuse.

use std::sync::Arc;

use axum::extract::State;
use http::HeaderMap;
use serde_json::json;

use super::authentication::authenticate;
use super::authorize::{Code, asks_for_offline_access};
use super::error::Error;
use super::redirect_uri::RedirectUri;
use super::{OFFLINE_ACCESS, Server};
use crate::access::Scope;
use crate::base::clock::Time;
use crate::base::names::{DisplayName, WikiId};
use crate::base::secret::{Digest, Secret, hex, random};
use crate::config::Auth;
use crate::guard::own_routes::Fields;
use crate::guard::route::Site;
use crate::platform::users::{self, wikis_of};
use crate::platform::{ActorContext, holders};
use crate::store::{self, Consent, Db};
use crate::web::Refusal;
use crate::web::json::Json;

const PREFIX: &str = "ogr_";

/// The inner error does not roll back: a code that was tried is spent, and a revocation stands.
type Outcome = store::Result<Result<Granted, Error>>;

struct Granted {
    consent: Consent,
    refresh_token: Secret,
    /// A client that asked for it takes its absence from the answer for a refusal.
    names_offline_access: bool,
}

/// What a request for tokens must agree with.
struct Claim {
    client_id: String,
    /// If a resource is named: its wiki, or `None` for them all.
    wiki: Option<Option<WikiId>>,
    now: Time,
}

pub async fn issue(
    State(server): State<Arc<Server>>,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Json, Error> {
    let client_id = authenticate(&server, &headers, &fields).await?;
    let wiki = match fields.get("resource") {
        None => None,
        Some(resource) if Site::is_resource_for_all(&server.config, resource) => Some(None),
        Some(resource) => {
            let view = server.directory.view().await?;
            let site = Site::of_resource(&server.config, view, resource).await?;
            Some(Some(site.and_then(|site| site.wiki).ok_or_else(wrong_wiki)?.id))
        }
    };
    let (config, now) = (server.config.clone(), Time::now());
    let claim = Claim { client_id, wiki, now };
    let required = |name: &str| {
        let value = fields.get(name).map(str::to_owned);
        value.ok_or_else(|| {
            Error::new("invalid_request", format!("{name} is missing from the form."))
        })
    };
    let Granted { consent, refresh_token, names_offline_access } = match required("grant_type")?
        .as_str()
    {
        "authorization_code" => {
            let (code, verifier) = (Digest::of(required("code")?), required("code_verifier")?);
            let back = fields.get("redirect_uri").map(str::to_owned);
            let job = move |db: &Db<'_>| {
                redeem(&ActorContext::new(db, &config, None), &claim, code, &verifier, back)
            };
            server.store.write(job).await??
        }
        "refresh_token" => {
            let token = required("refresh_token")?;
            server
                .store
                .write(move |db| refresh(&ActorContext::new(db, &config, None), &claim, &token))
                .await??
        }
        _ => return Err(Error::new("unsupported_grant_type", "Use a code or a refresh token.")),
    };
    let scope =
        Scope::among(fields.get("scope")).map_or(consent.scope, |one| one.min(consent.scope));
    Ok(Json(json!({
        "access_token": server.access_tokens.issue(&consent, scope, now).map_err(Refusal::from)?,
        "token_type": "Bearer",
        "expires_in": server.config.oauth.access_token_lifetime.as_secs(),
        "refresh_token": refresh_token,
        "scope": if names_offline_access || asks_for_offline_access(&fields) { format!("{scope} {OFFLINE_ACCESS}") } else { scope.to_string() },
    })))
}

fn bad_grant(why: &str) -> Error {
    Error::new("invalid_grant", why)
}

fn wrong_wiki() -> Error {
    Error::new("invalid_target", "resource is not the wiki that was consented to.")
}

fn redeem(
    act: &ActorContext<'_>,
    claim: &Claim,
    code: Digest,
    verifier: &str,
    redirect_uri: Option<String>,
) -> Outcome {
    let (db, auth) = (act.db, &act.config.auth);
    let Some(given) = db.redeem_ticket::<Code>(code, claim.now)? else {
        // One of the two who had it is a thief, so what it gave is taken back.
        if let Some(consent) = db.consent_of_code(code)? {
            users::disconnect(act, &consent, "its code was used twice")?;
        }
        return Ok(Err(bad_grant("The code is unknown, has expired or has been used.")));
    };
    // OAuth 2.1 lets a client leave it out, since PKCE binds the code.
    let is_same =
        |uri: String| RedirectUri::parse(&uri).is_some_and(|it| it.as_str() == given.redirect_uri);
    if !redirect_uri.is_none_or(is_same) {
        return Ok(Err(bad_grant("redirect_uri is not the one that the code was sent to.")));
    }
    if !(43..=128).contains(&verifier.len())
        || Digest::from_base64(&given.challenge) != Some(Digest::of(verifier))
    {
        return Ok(Err(bad_grant("code_verifier does not match code_challenge.")));
    }
    let consent = Consent {
        id: hex(&random::<12>()),
        user: given.user,
        wiki: given.wiki,
        picked: given.picked,
        provider: given.provider,
        client_id: given.client_id,
        client_name: DisplayName::clean(&given.client_name).unwrap_or_else(DisplayName::unnamed),
        scope: given.scope,
        folder: given.folder.as_deref().and_then(crate::access::Area::at),
        audience: given.audience,
        created_at: claim.now,
        last_used_at: claim.now,
        is_held: false,
    };
    if let Some(fault) = fault_of(db, auth, claim, &consent)? {
        return Ok(Err(fault));
    }
    let family = Secret::generate();
    db.insert_consent(&consent, code, family.digest())?;
    let (user, detail) = (
        db.user(consent.user)?,
        format!("Connected {}, with {}", consent.client_name, consent.scope),
    );
    for wiki in wikis_of(db, &consent)? {
        ActorContext { actor: user.as_ref(), ..*act }.note(
            Some(&wiki),
            false,
            "consent.give",
            &detail,
        )?;
    }
    next_refresh_token(db, consent, family.expose(), given.asked_for_offline_access)
}

fn refresh(act: &ActorContext<'_>, claim: &Claim, token: &str) -> Outcome {
    let (db, auth) = (act.db, &act.config.auth);
    let family = family_of(token).unwrap_or_default();
    let Some(consent) = db.consent_of_family(Digest::of(family))? else {
        return Ok(Err(bad_grant("The refresh token is unknown or has been revoked.")));
    };
    if let Some(fault) = fault_of(db, auth, claim, &consent)? {
        return Ok(Err(fault));
    }
    if !db.use_refresh_token(
        &consent.id,
        Digest::of(token),
        claim.now,
        act.config.oauth.refresh_grace,
    )? {
        users::disconnect(act, &consent, "a refresh token was used again")?;
        return Ok(Err(bad_grant("The refresh token had been used, so its family is revoked.")));
    }
    db.touch_consent(&consent.id, claim.now)?;
    next_refresh_token(db, consent, family, false)
}

fn fault_of(
    db: &Db<'_>,
    auth: &Auth,
    claim: &Claim,
    consent: &Consent,
) -> store::Result<Option<Error>> {
    let user = db.user(consent.user)?;
    let user = user.filter(|user| auth.offers(&consent.provider) && user.status.is_admitted());
    let is_paused = user.as_ref().is_some_and(|user| user.status.has_paused(claim.now));
    let wikis = wikis_of(db, consent)?;
    let can_read = user.is_some_and(|user| {
        let rights = |wiki| holders::rights_of(wiki, &user, claim.now);
        wikis.iter().any(|wiki| rights(wiki).is_ok_and(|flags| !flags.is_empty()))
    });
    Ok(if consent.client_id != claim.client_id {
        Some(bad_grant("It was issued to another client."))
    } else if claim.wiki.is_some_and(|wiki| wiki != consent.wiki) {
        Some(wrong_wiki())
    } else if is_paused {
        Some(bad_grant("It is paused until the person signs in again."))
    } else if consent.is_held {
        Some(bad_grant("It is held after a restore, until the person confirms it."))
    } else if consent.has_expired(claim.now) {
        Some(bad_grant("It has not been used for too long."))
    } else {
        (!can_read).then(|| bad_grant("The person no longer has access to the wiki."))
    })
}

fn family_of(token: &str) -> Option<&str> {
    Some(token.strip_prefix(PREFIX)?.split_once('.')?.0)
}

fn next_refresh_token(
    db: &Db<'_>,
    consent: Consent,
    family: &str,
    names_offline_access: bool,
) -> Outcome {
    let token = Secret::new(format!("{PREFIX}{family}.{}", Secret::generate().expose()));
    db.add_refresh_token(&consent.id, token.digest())?;
    Ok(Ok(Granted { consent, refresh_token: token, names_offline_access }))
}

/// Either kind of token ends its whole consent. An unknown one is no error.
pub async fn revoke(
    State(server): State<Arc<Server>>,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Json, Error> {
    let client_id = authenticate(&server, &headers, &fields).await?;
    let token =
        fields.get("token").ok_or_else(|| Error::new("invalid_request", "token is missing."))?;
    let (family, id) = (family_of(token).map(Digest::of), server.access_tokens.consent_of(token));
    let config = server.config.clone();
    let job = move |db: &Db<'_>| {
        let consent = match (family, id) {
            (Some(family), _) => db.consent_of_family(family)?,
            (_, Some(id)) => db.consent(&id)?,
            _ => None,
        };
        match consent {
            Some(consent) if consent.client_id != client_id => {
                Err(bad_grant("It was issued to another client."))
            }
            Some(consent) => Ok(users::disconnect(
                &ActorContext::new(db, &config, None),
                &consent,
                "the client asked",
            )?),
            None => Ok(()),
        }
    };
    server.store.write(job).await.map(|()| Json(json!({})))
}
