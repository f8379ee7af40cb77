//! Defends against cross-site request forgery.
//!
//! Wikis are same-site to one another, so the cookie's `SameSite` attribute is not enough.

use http::HeaderMap;
use http::header::{ORIGIN, REFERER};
use http::request::Parts;
use url::Url;

use super::{ActiveSession, Principal};
use crate::base::names::{PublicUrl, Slug, path_below};
use crate::guard::route::Site;
use crate::web::Refusal;

/// Judges a request that is signed in by a cookie. An unsafe one is refused unless it is
/// same-origin. A safe one becomes anonymous if another site's page is loading it as a resource.
pub fn check_origin(head: &Parts, site: &Site, principal: &mut Principal) -> Result<(), Refusal> {
    if !principal.session().is_some_and(|session| session.by_cookie) {
        return Ok(());
    }
    if !head.method.is_safe() && is_same_origin(&head.headers, site) != Some(true) {
        return Err(Refusal::CROSS_ORIGIN);
    }
    if is_foreign_resource(&head.headers) {
        *principal = Principal::Anonymous;
    }
    Ok(())
}

/// Whether another site's page is loading this as a script, an image or the like. The browser
/// sends the cookie all the same if the two are same-site, as wikis are.
fn is_foreign_resource(headers: &HeaderMap) -> bool {
    headers.get("sec-fetch-site").is_some_and(|site| site == "same-site" || site == "cross-site")
        && headers.get("sec-fetch-mode").is_some_and(|mode| mode != "navigate")
}

/// Whether a request comes from a page of `site`. Returns `None` if its headers do not say.
pub fn is_same_origin(headers: &HeaderMap, site: &Site) -> Option<bool> {
    if comes_from_a_neighbour(headers, site) {
        return Some(false);
    }
    if let Some(relation) = headers.get("sec-fetch-site") {
        return Some(relation == "same-origin");
    }
    let origin = headers.get(ORIGIN)?.to_str().ok();
    let origin: Option<PublicUrl> = origin.and_then(|origin| origin.parse().ok());
    let origin_of_site = site.url.at(site.url.host(), "");
    Some(origin == Some(origin_of_site))
}

/// Whether the path in `Referer` is another site's. Sites under paths share an origin, so nothing
/// else tells them apart.
fn comes_from_a_neighbour(headers: &HeaderMap, site: &Site) -> bool {
    let referer = headers.get(REFERER).and_then(|value| Url::parse(value.to_str().ok()?).ok());
    let Some(referer) = referer else { return false };
    // A browser may cut the path off, so a bare origin shows nothing.
    if referer.path() == "/" {
        return false;
    }
    match path_below(referer.path(), site.url.path()) {
        None => true,
        // The wikis at paths are below the platform's own path.
        Some(rest) => site.wiki.is_none() && Slug::at_start_of_path(rest).is_some(),
    }
}

/// Checks the session's CSRF token, which the gateway's own routes require for a change, on top of
/// `check_origin`. The token comes in a header, or else in the form's `field`.
pub fn check_token(
    session: &ActiveSession,
    headers: &HeaderMap,
    field: Option<&str>,
) -> Result<(), Refusal> {
    let header = headers.get("x-csrf-token").and_then(|value| value.to_str().ok());
    let has_token = header.or(field).is_some_and(|token| session.csrf_token().matches(token));
    if session.by_cookie && !has_token {
        return Err(Refusal::BAD_CSRF_TOKEN);
    }
    Ok(())
}
