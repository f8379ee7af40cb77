//! OpenID Connect back-channel logout, by which a provider signs one of its people out here.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Login;
use super::provider::report_failure;
use crate::base::secret::Digest;
use crate::guard::own_routes::Fields;
use crate::platform::{ActingAs, ActorContext};
use crate::sign_in::providers::{self, Logout, Provider};
use crate::store::{self, Db, Ticket};
use crate::web::Refusal;
use crate::web::json::Json;

/// A record that a logout token has been used. If a token that names no session could be sent
/// again, it would end the sessions that began after it.
#[derive(Serialize, Deserialize)]
struct UsedLogoutToken;

impl Ticket for UsedLogoutToken {
    const KIND: &str = "logout";
    const LIFETIME: Duration = Logout::MAX_AGE.saturating_mul(2);
}

/// All providers share this endpoint, so the token is offered to each until one accepts it.
pub async fn answer(State(login): State<Arc<Login>>, fields: Fields) -> Result<Response, Refusal> {
    let token = fields.get("logout_token").unwrap_or_default();
    let mut why = "the token is from no provider of ours, or for another client".to_owned();
    for provider in &login.providers {
        match provider.verify_logout_token(token).await {
            Ok(Some(logout)) => {
                if apply_once(&login, provider, logout).await? {
                    return Ok(StatusCode::OK.into_response());
                }
                why = "the token has been used".into();
            }
            Ok(None) => {}
            Err(error @ providers::Error::Unavailable(_)) => {
                return Err(report_failure(provider, &error));
            }
            Err(error) => why = error.to_string(),
        }
    }
    tracing::warn!(why, "a logout token was refused");
    let body = Json(json!({ "error": "invalid_request", "error_description": why }));
    Ok((StatusCode::BAD_REQUEST, body).into_response())
}

/// Ends the sessions that `logout` names. Returns false, and ends none, if its token was used
/// before.
async fn apply_once(login: &Login, provider: &Provider, logout: Logout) -> store::Result<bool> {
    let config = login.config.clone();
    let provider_id = provider.settings.id.clone();
    let authority = provider.settings.authority();
    let apply = move |db: &Db<'_>| {
        let act = ActorContext::new(db, &config, None).through(&provider_id);
        let token = Digest::of(format!("logout {provider_id} {}", logout.token_id));
        let is_new = db.put_ticket_once(token, &UsedLogoutToken, act.now)?;
        if is_new {
            end_sessions(&act, &provider_id, &authority, &logout)?;
        }
        Ok(is_new)
    };
    login.store.write(apply).await
}

fn end_sessions(
    act: &ActorContext<'_>,
    provider: &str,
    authority: &str,
    logout: &Logout,
) -> store::Result<()> {
    let db = act.db;
    let named_user = match &logout.subject {
        Some(subject) => db.user_with_identity(authority, subject)?,
        None => None,
    };
    let named_id = named_user.as_ref().map(|user| user.id);
    let mut sessions_ended = 0;
    if let Some(user) = named_id {
        sessions_ended += match logout.session {
            None => db.delete_sessions_of(user)?,
            // Where the provider gave a sign-in no id, its session may be the one that is meant.
            Some(_) => db.delete_sessions_with_no_source(user, provider)?,
        };
    }
    let mut signed_out = named_user;
    if let Some(source) = &logout.session {
        for (session, holder) in db.sessions_from(provider, source)? {
            // A token that also names a person ends nobody else's session.
            if logout.subject.is_none() || named_id == Some(holder) {
                db.delete_session(session)?;
                signed_out = db.user(holder)?;
                sessions_ended += 1;
            }
        }
    }
    if sessions_ended > 0
        && let Some(user) = signed_out
    {
        let detail = format!("Signed {} out, as their provider asked", user.label());
        act.audit(None, ActingAs::User, "user.sign-out", detail)?;
    }
    Ok(())
}
