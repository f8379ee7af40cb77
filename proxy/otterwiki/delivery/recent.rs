//! Remembers the pages that a browser has seen last, which Otterwiki's create form suggests.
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
use crate::otterwiki::forward::Visited;
use crate::web::Refusal;

/// The header in which a worker is given the list.
pub const HEADER: HeaderName = HeaderName::from_static("x-ottergate-recent");
const COOKIE: &str = "recent";
const MAX_PAGES: usize = 8;
const MAX_COOKIE_BYTES: usize = 1500;

pub fn header_value(head: &Parts, target: &Target) -> Option<HeaderValue> {
    HeaderValue::from_str(list_in_cookie(&head.headers, target)).ok()
}

/// If the response shows a page, this puts that page at the end of the browser's list.
pub fn note_visit(
    request: &HeaderMap,
    target: &Target,
    response: &mut Response,
) -> Result<(), Refusal> {
    let Some(Visited(page)) = response.extensions_mut().remove() else { return Ok(()) };
    let list = list_in_cookie(request, target);
    let is_last_already = list.rsplit('|').next() == Some(&page);
    if is_last_already {
        return Ok(());
    }
    let is_another_page = |listed: &&str| !listed.is_empty() && !listed.eq_ignore_ascii_case(&page);
    let mut pages: Vec<&str> = list.split('|').filter(is_another_page).chain([&*page]).collect();
    while !fits_in_cookie(&pages) {
        pages.remove(0);
    }
    let cookie = cookies::set(&target.site.url, COOKIE, &pages.join("|"), days(1))?;
    response.headers_mut().append(SET_COOKIE, cookie);
    Ok(())
}

/// Returns percent-encoded paths, the oldest first, with `|` between them.
fn list_in_cookie<'a>(request: &'a HeaderMap, target: &Target) -> &'a str {
    match cookies::values(request, &target.site.url, COOKIE).next() {
        Some(list) if list.len() <= MAX_COOKIE_BYTES && list.is_ascii() => list,
        _ => "",
    }
}

fn fits_in_cookie(pages: &[&str]) -> bool {
    let bytes: usize = pages.iter().map(|page| page.len() + 1).sum();
    pages.len() <= MAX_PAGES && bytes <= MAX_COOKIE_BYTES
}
