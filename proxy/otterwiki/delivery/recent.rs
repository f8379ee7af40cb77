//! The pages that a browser has seen last, which Otterwiki's create form suggests.
//!
//! Otterwiki would note them in its own cookie, but a page from the cache never reaches it. So the
//! worker only says which page it showed, and the list is kept here.

use axum::response::Response;
use http::header::SET_COOKIE;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::base::clock::days;
use crate::guard::identity::cookies;
use crate::guard::route::Target;
pub use crate::otterwiki::forward::Visited;
use crate::web::Refusal;

const COOKIE: &str = "recent";
const MOST: usize = 8;
const MAX_BYTES: usize = 1500;

/// Percent-encoded paths, the oldest first, with `|` between them.
fn list<'a>(request: &'a HeaderMap, target: &Target) -> &'a str {
    let list = cookies::values(request, &target.site.url, COOKIE).next();
    list.filter(|list| list.len() <= MAX_BYTES && list.is_ascii()).unwrap_or_default()
}

pub fn header(head: &Parts, target: &Target) -> Option<(HeaderName, HeaderValue)> {
    let value = HeaderValue::from_str(list(&head.headers, target)).ok()?;
    Some((HeaderName::from_static("x-ottergate-recent"), value))
}

pub fn note_visit(
    request: &HeaderMap,
    target: &Target,
    response: &mut Response,
) -> Result<(), Refusal> {
    let Some(Visited(page)) = response.extensions_mut().remove() else { return Ok(()) };
    let old = list(request, target);
    if old.rsplit('|').next() == Some(&page) {
        return Ok(());
    }
    let others = old.split('|').filter(|one| !one.is_empty() && !one.eq_ignore_ascii_case(&page));
    let mut pages: Vec<&str> = others.chain([&*page]).collect();
    while pages.len() > MOST || pages.iter().map(|one| one.len() + 1).sum::<usize>() > MAX_BYTES {
        pages.remove(0);
    }
    let cookie = cookies::set(&target.site.url, COOKIE, &pages.join("|"), days(1))?;
    response.headers_mut().append(SET_COOKIE, cookie);
    Ok(())
}
