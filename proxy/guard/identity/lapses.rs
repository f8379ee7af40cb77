//! Whether a credential that is genuine still counts. What is derived from one asks the same.

use crate::base::clock::Time;
use crate::config::Auth;
use crate::platform::holders::{self, Lapse};
use crate::store::{LiveConsent, LiveSession, LiveToken, User, Wiki};
use crate::web::Refusal;

const TOKENS_ARE_OFF: Refusal = Refusal::fixed(
    http::StatusCode::FORBIDDEN,
    "Only owners may use tokens in this wiki",
    "An owner can switch collaborators' tokens on again.",
);

/// For what came of a sign-in with `provider`, which must still let them in.
fn of_sign_in(auth: &Auth, user: &User, provider: &str, now: Time) -> Result<(), Refusal> {
    match auth.still_admits(user, provider) {
        true => of_holder(auth, user, now),
        false => Err(Refusal::INVALID_TOKEN),
    }
}

pub fn of_session(auth: &Auth, live: &LiveSession, now: Time) -> Result<(), Refusal> {
    of_sign_in(auth, &live.user, &live.session.provider, now)?;
    let is_too_old = auth.longest_session.is_some_and(|life| live.session.created_at + life <= now);
    if is_too_old || live.has_expired(now) { Err(Refusal::TOKEN_EXPIRED) } else { Ok(()) }
}

pub fn of_consent(auth: &Auth, live: &LiveConsent, now: Time) -> Result<(), Refusal> {
    of_sign_in(auth, &live.user, &live.consent.provider, now)
}

/// For what a service account may have too.
pub fn of_holder(auth: &Auth, user: &User, now: Time) -> Result<(), Refusal> {
    holders::standing_of(auth, user, now).map_err(|lapse| match lapse {
        Lapse::Out => Refusal::INVALID_TOKEN,
        Lapse::Paused => Refusal::PAUSED,
    })
}

pub fn of_token(auth: &Auth, wiki: &Wiki, live: &LiveToken, now: Time) -> Result<(), Refusal> {
    if live.token.has_expired(now) {
        return Err(Refusal::TOKEN_EXPIRED);
    }
    of_holder(auth, &live.user, now)?;
    let is_allowed = wiki.collaborator_tokens
        || live.token.by_operator
        || holders::is_an_owner(auth, wiki, &live.user, now);
    if is_allowed { Ok(()) } else { Err(TOKENS_ARE_OFF) }
}
