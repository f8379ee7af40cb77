//! The headers that a wiki may send back. It speaks for its own site, and for nothing more.

use http::header::{CACHE_CONTROL, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use super::header_filter::keep_only;
use crate::base::names::PublicUrl;
use crate::guard::identity::cookies;
use crate::otterwiki::header_lists::list_items;

const DEFAULT_CACHE_CONTROL: HeaderValue = HeaderValue::from_static("private, no-cache");

pub fn rewrite(head: &mut http::response::Parts, site: &PublicUrl) {
    let headers = &mut head.headers;
    let cache_control = private_cache_control(headers);
    keep_only(headers, wiki_may_send);
    headers.insert(CACHE_CONTROL, cache_control);
    if headers.contains_key(SET_COOKIE) {
        confine_cookies(headers, site);
    }
    head.version = http::Version::HTTP_11;
    head.extensions.clear();
}

fn wiki_may_send(name: &str) -> bool {
    !name.starts_with("x-otter")
        // These headers speak to a proxy or a CDN in front of us.
        && !name.starts_with("x-accel-")
        && !name.ends_with("cache-control")
        && !matches!(name, "surrogate-control" | "x-sendfile" | "server")
        // These headers reach past the one response, or past the wiki's own host.
        && !matches!(name, "clear-site-data" | "service-worker-allowed" | "set-cookie2")
        && !matches!(name, "alt-svc" | "strict-transport-security")
}

/// Drops the cookies that a wiki may not set, and confines the others to its site.
fn confine_cookies(headers: &mut HeaderMap, site: &PublicUrl) {
    let allowed = headers.get_all(SET_COOKIE).iter().filter(|cookie| wiki_may_set(cookie));
    let confined: Vec<_> =
        allowed.filter_map(|cookie| cookies::confine_to_site(cookie, site)).collect();
    headers.remove(SET_COOKIE);
    for cookie in confined {
        headers.append(SET_COOKIE, cookie);
    }
}

/// A wiki may set none of the gateway's cookies, and no cookie that has a `Domain`.
fn wiki_may_set(cookie: &HeaderValue) -> bool {
    let mut parts = cookie.as_bytes().split(|byte| *byte == b';');
    let name_and_value = parts.next();
    if name_and_value.is_some_and(cookies::is_ours) {
        return false;
    }
    let has_domain = parts.any(|attribute| {
        let name = attribute.split(|byte| *byte == b'=').next().unwrap_or_default();
        name.trim_ascii().eq_ignore_ascii_case(b"domain")
    });
    !has_domain
}

/// Returns the wiki's own directives, less any that would let a shared cache keep the response.
fn private_cache_control(headers: &HeaderMap) -> HeaderValue {
    let kept: Vec<&str> = list_items(headers, CACHE_CONTROL)
        .filter(|directive| !is_for_shared_caches(directive) && !directive.contains('"'))
        .collect();
    if kept.is_empty() {
        return DEFAULT_CACHE_CONTROL;
    }
    format!("private, {}", kept.join(", ")).try_into().unwrap_or(DEFAULT_CACHE_CONTROL)
}

fn is_for_shared_caches(directive: &str) -> bool {
    let name = directive.split('=').next().unwrap_or_default().trim();
    ["public", "private", "s-maxage"].iter().any(|shared| name.eq_ignore_ascii_case(shared))
}
