//! Looks up a one-time link, and explains to its holder why one no longer works.

use http::StatusCode;

use super::{Login, SignInOptions};
use crate::base::secret::Digest;
use crate::platform::ActorContext;
use crate::platform::links::{self, LinkState};
use crate::store::{Db, SignInLink};
use crate::web::Refusal;

const USED_UP: Refusal = Refusal::fixed(
    StatusCode::GONE,
    "This link is used up or has expired",
    "A link works once. If you have used it, sign in. If not, ask whoever sent it for a new one.",
);
const WITHDRAWN: Refusal = Refusal::fixed(
    StatusCode::GONE,
    "This invitation has been withdrawn",
    "It lets nobody in. If you did not expect that, ask whoever sent it for a new one.",
);

/// Returns the link whose address has this `code`, if it can still be used.
pub async fn find_open(login: &Login, code: &str) -> Result<SignInLink, Refusal> {
    require_open(state_of(login, code).await?)
}

pub async fn state_of(login: &Login, code: &str) -> Result<LinkState, Refusal> {
    let config = login.config.clone();
    let secret = Digest::of(code);
    let look_up = move |db: &Db<'_>| links::look_up(&ActorContext::new(db, &config, None), secret);
    Ok(login.store.read(look_up).await?)
}

pub fn require_open(state: LinkState) -> Result<SignInLink, Refusal> {
    match state {
        LinkState::Open(link) => Ok(link),
        LinkState::Withdrawn => Err(WITHDRAWN),
        LinkState::Used(link) | LinkState::Needless(link) => {
            Err(USED_UP.with_link("Sign in", SignInOptions::returning_to(link.return_to).url()))
        }
        LinkState::Unknown => Err(USED_UP.with_link("Sign in", "/auth/login".into())),
    }
}
