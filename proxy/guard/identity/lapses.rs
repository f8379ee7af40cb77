//! Whether a credential that is genuine still counts. What is derived from one asks the same.

use crate::access::{Exclusion, TimeLimit};
use crate::base::clock::Time;
use crate::config::Auth;
use crate::platform::holders;
use crate::store::{LiveConsent, LiveSession, LiveToken, User, Wiki};
use crate::web::Refusal;

const TOKENS_ARE_OFF: Refusal = Refusal::fixed(
    http::StatusCode::FORBIDDEN,
    "Only owners may use tokens in this wiki",
    "An owner can switch collaborators' tokens on again.",
);

/// For what came of a sign-in with `provider`, which must still let them in.
fn of_sign_in(auth: &Auth, user: &User, provider: &str, now: Time) -> Result<(), Refusal> {
    match auth.offers(provider) && user.status.is_admitted() {
        true => of_holder(user, now),
        false => Err(Refusal::INVALID_TOKEN),
    }
}

pub fn of_session(auth: &Auth, live: &LiveSession, now: Time) -> Result<(), Refusal> {
    of_sign_in(auth, &live.user, &live.session.provider, now)?;
    let end_of = |life: TimeLimit| life.end(live.session.created_at, live.user.person.upgraded_at);
    let is_too_old = auth.longest_session.is_some_and(|life| end_of(life) <= now);
    if is_too_old || live.has_expired(now) { Err(Refusal::TOKEN_EXPIRED) } else { Ok(()) }
}

pub fn of_consent(auth: &Auth, live: &LiveConsent, now: Time) -> Result<(), Refusal> {
    of_sign_in(auth, &live.user, &live.consent.provider, now)?;
    if live.consent.is_held { Err(Refusal::HELD) } else { Ok(()) }
}

/// For what a service account may have too.
pub fn of_holder(user: &User, now: Time) -> Result<(), Refusal> {
    holders::standing_of(user, now).map_err(|why| match why {
        Exclusion::Disabled | Exclusion::NotAdmitted => Refusal::INVALID_TOKEN,
        Exclusion::Paused => Refusal::PAUSED,
    })
}

pub fn of_token(wiki: &Wiki, live: &LiveToken, now: Time) -> Result<(), Refusal> {
    if live.token.has_expired(now) {
        return Err(Refusal::TOKEN_EXPIRED);
    }
    of_holder(&live.user, now)?;
    if live.token.is_held {
        return Err(Refusal::HELD);
    }
    let is_allowed = wiki.collaborator_tokens
        || live.token.by_operator
        || holders::is_an_owner(wiki, &live.user, now);
    if is_allowed { Ok(()) } else { Err(TOKENS_ARE_OFF) }
}
