//! Carries a session from the platform host to one wiki's host.
//!
//! 1. `ask`: the wiki's host marks the browser, and sends it to the platform host.
//! 2. `offer`: the platform host issues a code for that wiki and that mark.
//! 3. `finish`: the wiki's host swaps the code for a cookie, if the browser bears the mark.

use std::time::Duration;

use axum::response::Response;
use http::header::SET_COOKIE;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use super::{Login, SignInOptions, browser};
use crate::base::clock::{MINUTE, Time};
use crate::base::names::{SessionId, WikiId};
use crate::base::secret::{Digest, Secret};
use crate::guard::own_routes::Visit;
use crate::guard::route::{ReturnTo, Site, login_url};
use crate::platform::ActorContext;
use crate::store::{Db, Ticket};
use crate::web::{Refusal, redirect};

/// Ends the mark of a second try, so that a browser without cookies does not go round for ever.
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

#[derive(Serialize, Deserialize)]
struct Handoff {
    session: SessionId,
    wiki: Option<WikiId>,
    origin: String,
    browser: String,
    rest: String,
}

impl Ticket for Handoff {
    const KIND: &str = "handoff";
    const LIFETIME: Duration = MINUTE;
}

pub struct Ask {
    pub choose_account: bool,
    pub second_try: bool,
}

pub async fn ask(
    login: &Login,
    here: &Site,
    headers: &HeaderMap,
    return_to: &ReturnTo,
    how: Ask,
) -> Result<Response, Refusal> {
    let (mut mark, cookie) = browser::mark(&login.store, headers, &here.url).await?;
    mark.extend(how.second_try.then_some(SECOND_TRY));
    let options = SignInOptions {
        return_to: return_to.absolute(),
        browser: (return_to.site.url == here.url).then_some(mark),
        choose_account: how.choose_account,
    };
    let mut response = redirect(&format!("{}{}", login.config.public_url, options.url()));
    response.headers_mut().append(SET_COOKIE, cookie);
    Ok(response)
}

pub async fn offer(
    login: &Login,
    session: SessionId,
    return_to: ReturnTo,
    mark: Option<&str>,
) -> Result<Response, Refusal> {
    let origin = return_to.site.url.to_string();
    let Some(mark) = mark else {
        return Ok(redirect(&format!(
            "{origin}{}",
            login_url(&format!("{}{}", return_to.site.url.path(), return_to.rest))
        )));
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

pub async fn finish(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    code: &str,
) -> Result<Response, Refusal> {
    let (here, code, now) = (visit.site(), Digest::of(code), Time::now());
    let handoff = login.store.write(move |db| db.redeem_ticket::<Handoff>(code, now)).await?;
    let is_for_here = |handoff: &Handoff| {
        handoff.wiki == here.cookie_wiki() && handoff.origin == here.url.to_string()
    };
    let Handoff { session, wiki, browser: mark, rest, .. } =
        handoff.filter(is_for_here).ok_or(USED_UP)?;

    if !browser::bears(mark.trim_end_matches(SECOND_TRY), headers, &here.url) {
        if mark.ends_with(SECOND_TRY) {
            return Err(NO_COOKIES);
        }
        // The mark may have expired while they sat at the sign-in page. A new hand-off is silent,
        // and can only bring this browser's own session.
        return ask(
            login,
            here,
            headers,
            &ReturnTo { site: here.clone(), rest },
            Ask { choose_account: false, second_try: true },
        )
        .await;
    }
    let secret = Secret::generate();
    let digest = secret.digest();
    let (config, entered) = (login.config.clone(), here.wiki.clone());
    let enter = move |db: &Db<'_>| {
        let id = db.add_cookie(session, wiki, digest)?;
        // Owners learn of those whom they gave access, and not of every reader of a public wiki.
        if let Some((user, wiki)) = id.map(|id| db.user(id)).transpose()?.flatten().zip(entered)
            && user.status.someone().has_a_grant_in(&wiki.policy)
        {
            ActorContext::new(db, &config, Some(&user)).note(
                Some(&wiki),
                false,
                "wiki.sign-in",
                "Signed in",
            )?;
        }
        Ok::<_, Refusal>(id)
    };
    let user = login.store.write(enter).await?.ok_or(USED_UP)?;
    let mut response = redirect(&rest);
    response.headers_mut().append(SET_COOKIE, login.sessions.cookie(here, user, secret, now)?);
    Ok(response)
}
