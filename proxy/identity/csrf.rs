//! Cross-site request forgery. Wikis are same-site to one another, so SameSite is not enough.

use http::HeaderMap;
use http::header::ORIGIN;
use http::request::Parts;

use super::{Principal, SignedIn};
use crate::route::Site;
use crate::web::Refusal;

/// Refuses an unsafe request that rides on a cookie and is not same-origin.
pub fn check_origin(head: &Parts, site: &Site, principal: &Principal) -> Result<(), Refusal> {
    let rides_on_cookie = principal.session().is_some_and(|session| session.by_cookie);
    if rides_on_cookie
        && !head.method.is_safe()
        && is_same_origin(&head.headers, site) != Some(true)
    {
        return Err(Refusal::CROSS_ORIGIN);
    }
    Ok(())
}

/// `None` if the request does not say.
pub fn is_same_origin(headers: &HeaderMap, site: &Site) -> Option<bool> {
    match headers.get("sec-fetch-site") {
        Some(relation) => Some(relation == "same-origin"),
        None => headers.get(ORIGIN).map(|origin| {
            origin.to_str().ok().and_then(|origin| origin.parse().ok()).as_ref() == Some(&site.url)
        }),
    }
}

/// The gateway's own mutating routes need the session's token as well.
pub fn check_token(
    session: &SignedIn,
    headers: &HeaderMap,
    field: Option<&str>,
) -> Result<(), Refusal> {
    let header = headers.get("x-csrf-token").and_then(|value| value.to_str().ok());
    let given = header.or(field).is_some_and(|token| session.csrf_token().matches(token));
    if given || !session.by_cookie { Ok(()) } else { Err(Refusal::BAD_CSRF_TOKEN) }
}
