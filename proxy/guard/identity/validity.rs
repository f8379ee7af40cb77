//! Checks that a genuine credential is still valid.
//!
//! A widget token is derived from another credential, and goes through that credential's check.

use http::StatusCode;

use crate::access::Exclusion;
use crate::base::clock::Time;
use crate::config::Auth;
use crate::platform::holders;
use crate::store::{LiveConsent, LiveManagementToken, LiveSession, LiveToken, User, Wiki};
use crate::web::Refusal;

const TOKENS_ARE_OFF: Refusal = Refusal::fixed(
    StatusCode::FORBIDDEN,
    "Only owners may use tokens in this wiki",
    "An owner can switch collaborators' tokens on again.",
);

pub fn check_session(auth: &Auth, live: &LiveSession, now: Time) -> Result<(), Refusal> {
    check_sign_in(auth, &live.user, &live.session.provider, now)?;
    let is_too_old = is_session_too_old(auth, &live.user, live.session.created_at, now);
    if is_too_old || live.has_expired(now) {
        return Err(Refusal::TOKEN_EXPIRED);
    }
    Ok(())
}

/// Whether a session of `user` has outlived the longest life that the config allows.
pub fn is_session_too_old(auth: &Auth, user: &User, created_at: Time, now: Time) -> bool {
    auth.max_session.is_some_and(|limit| limit.end(created_at, user.person.upgraded_at) <= now)
}

pub fn check_consent(auth: &Auth, live: &LiveConsent, now: Time) -> Result<(), Refusal> {
    check_sign_in(auth, &live.user, &live.consent.provider, now)?;
    if live.consent.is_held {
        return Err(Refusal::HELD);
    }
    Ok(())
}

pub fn check_wiki_token(wiki: &Wiki, live: &LiveToken, now: Time) -> Result<(), Refusal> {
    if live.token.has_expired(now) {
        return Err(Refusal::TOKEN_EXPIRED);
    }
    check_holder(&live.user, now)?;
    if live.token.is_held {
        return Err(Refusal::HELD);
    }
    let is_allowed = wiki.collaborator_tokens
        || live.token.by_operator
        || holders::is_an_owner(wiki, &live.user, now);
    if !is_allowed {
        return Err(TOKENS_ARE_OFF);
    }
    Ok(())
}

pub fn check_management_token(live: &LiveManagementToken, now: Time) -> Result<(), Refusal> {
    check_holder(&live.user, now)?;
    if live.token.is_held {
        return Err(Refusal::HELD);
    }
    if live.token.expires_at <= now {
        return Err(Refusal::TOKEN_EXPIRED);
    }
    Ok(())
}

/// A credential that came of a sign-in with `provider` is valid only while the user could still
/// sign in that way.
fn check_sign_in(auth: &Auth, user: &User, provider: &str, now: Time) -> Result<(), Refusal> {
    if !auth.offers(provider) || !user.status.is_admitted() {
        return Err(Refusal::INVALID_TOKEN);
    }
    check_holder(user, now)
}

/// Checks that anything may act for `user`, who may be a service account.
fn check_holder(user: &User, now: Time) -> Result<(), Refusal> {
    holders::require_not_excluded(user, now).map_err(|exclusion| match exclusion {
        Exclusion::Disabled | Exclusion::NotAdmitted => Refusal::INVALID_TOKEN,
        Exclusion::Paused => Refusal::PAUSED,
    })
}
