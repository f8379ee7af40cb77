//! Carries a session from the platform host to one wiki's host.
//!
//! 1. `start`: the wiki's host marks the browser, and sends it to the platform host.
//! 2. `issue_code`: the platform host issues a code for that wiki and that mark.
//! 3. `redeem_code`: the wiki's host swaps the code for a cookie, if the browser has the mark.

use std::time::Duration;

use axum::response::Response;
use http::header::SET_COOKIE;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use super::{Login, SignInOptions, browser};
use crate::base::clock::{MINUTE, Time};
use crate::base::names::{SessionId, UserId, WikiId};
use crate::base::secret::{Digest, Secret};
use crate::guard::own_routes::Visit;
use crate::guard::route::{ReturnTo, Site, login_url};
use crate::platform::ActorContext;
use crate::store::{Db, Ticket};
use crate::web::{Refusal, redirect};

/// The mark of a second try ends in this, so that a browser without cookies is refused then, and
/// does not go round for ever.
const SECOND_TRY: char = '~';

const USED_UP: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This sign-in link is used up",
    "It works once, for a minute. Open the wiki again to sign in.",
);
const NO_COOKIES: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This sign-in did not begin in this browser",
    "Allow cookies for this site, then open the wiki again.",
);

/// What a hand-off's code stands for.
#[derive(Serialize, Deserialize)]
struct Handoff {
    session: SessionId,
    wiki: Option<WikiId>,
    /// The URL of the only site at which the code may be redeemed.
    origin: String,
    /// The mark of the only browser that may redeem the code.
    browser: String,
    /// The address within the site that the person is going to.
    rest: String,
}

impl Ticket for Handoff {
    const KIND: &str = "handoff";
    const LIFETIME: Duration = MINUTE;
}

/// The options with which a hand-off starts.
pub struct Start {
    pub choose_account: bool,
    pub is_second_try: bool,
}

pub async fn start(
    login: &Login,
    here: &Site,
    headers: &HeaderMap,
    return_to: &ReturnTo,
    start: Start,
) -> Result<Response, Refusal> {
    let browser::Mark { hash: mut mark, set_cookie } =
        browser::mark(login.store.notes(), headers, &here.url).await?;
    if start.is_second_try {
        mark.push(SECOND_TRY);
    }
    // Only this site can see the mark's cookie, so the mark is of no use for going to another.
    let returns_here = return_to.site.url == here.url;
    let options = SignInOptions {
        return_to: return_to.absolute(),
        browser: returns_here.then_some(mark),
        choose_account: start.choose_account,
    };
    let mut response = redirect(&format!("{}{}", login.config.public_url, options.url()));
    response.headers_mut().append(SET_COOKIE, set_cookie);
    Ok(response)
}

/// Sends the browser to the wiki with a code. A browser that has no `mark` yet is sent to the
/// wiki's sign-in address instead, to start a hand-off there.
pub async fn issue_code(
    login: &Login,
    session: SessionId,
    return_to: ReturnTo,
    mark: Option<&str>,
) -> Result<Response, Refusal> {
    let origin = return_to.site.url.to_string();
    let Some(mark) = mark else {
        let destination = format!("{}{}", return_to.site.url.path(), return_to.rest);
        return Ok(redirect(&format!("{origin}{}", login_url(&destination))));
    };
    let handoff = Handoff {
        session,
        wiki: return_to.site.cookie_wiki(),
        origin: origin.clone(),
        browser: mark.to_owned(),
        rest: return_to.rest,
    };
    let code = login.store.write(move |db| db.issue_ticket(&handoff, Time::now())).await?;
    Ok(redirect(&format!("{origin}/auth/login?code={}", code.expose())))
}

pub async fn redeem_code(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    code: &str,
) -> Result<Response, Refusal> {
    let here = visit.site();
    let code = Digest::of(code);
    let now = Time::now();
    let handoff = login.store.write(move |db| db.redeem_ticket::<Handoff>(code, now)).await?;
    let handoff = handoff.ok_or(USED_UP)?;
    if handoff.wiki != here.cookie_wiki() || handoff.origin != here.url.to_string() {
        return Err(USED_UP);
    }
    if !browser::has_mark(handoff.browser.trim_end_matches(SECOND_TRY), headers, &here.url) {
        if handoff.browser.ends_with(SECOND_TRY) {
            return Err(NO_COOKIES);
        }
        // The mark may have expired while they sat at the sign-in page. A new hand-off is silent,
        // and can only bring this browser's own session.
        let return_to = ReturnTo { site: here.clone(), rest: handoff.rest };
        let second_try = Start { choose_account: false, is_second_try: true };
        return start(login, here, headers, &return_to, second_try).await;
    }
    let secret = Secret::generate();
    let user = add_cookie(login, here, handoff.session, secret.digest()).await?.ok_or(USED_UP)?;
    let mut response = redirect(&handoff.rest);
    response.headers_mut().append(SET_COOKIE, login.sessions.cookie(here, user, secret, now)?);
    Ok(response)
}

/// Adds a cookie for the site `here` to `session`, and notes the sign-in in the wiki's audit log.
/// Returns the session's user, or `None` if the session has ended.
async fn add_cookie(
    login: &Login,
    here: &Site,
    session: SessionId,
    secret_hash: Digest,
) -> Result<Option<UserId>, Refusal> {
    let config = login.config.clone();
    let cookie_wiki = here.cookie_wiki();
    let wiki = here.wiki.clone();
    let add = move |db: &Db<'_>| {
        let Some(user_id) = db.add_cookie(session, cookie_wiki, secret_hash)? else {
            return Ok(None);
        };
        // Owners learn of those whom they gave access, and not of every reader of a public wiki.
        if let Some(user) = db.user(user_id)?
            && let Some(wiki) = wiki
            && user.status.someone().has_a_grant_in(&wiki.policy)
        {
            let act = ActorContext::new(db, &config, Some(&user));
            act.note(Some(&wiki), false, "wiki.sign-in", "Signed in")?;
        }
        Ok(Some(user_id))
    };
    login.store.write(add).await
}
