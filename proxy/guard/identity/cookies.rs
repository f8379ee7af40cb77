//! Sets and reads the gateway's cookies, and keeps them apart from those of a wiki.
//!
//! The gateway's cookies are host-only, `HttpOnly`, `SameSite=Lax`, and for one site's path.

use std::time::Duration;

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

use crate::base::names::PublicUrl;
use crate::web::Refusal;

pub const SESSION: &str = "session";

/// The name of each of the gateway's cookies has this prefix.
const OUR_PREFIX: &str = "ottergate_";

/// Otterwiki's scripts set the theme's cookies, with this prefix, for the whole host.
const THEME_PREFIX: &[u8] = b"halfmoon_";

/// Returns the `Set-Cookie` value for a cookie of ours. A lifetime of zero removes the cookie.
pub fn set(
    site: &PublicUrl,
    name: &str,
    value: &str,
    lifetime: Duration,
) -> Result<HeaderValue, Refusal> {
    let prefix = security_prefix(site);
    let suffix = name_suffix(site, name);
    let path = if site.path().is_empty() { "/" } else { site.path() };
    let seconds = lifetime.as_secs();
    let secure = if site.is_https() { "; Secure" } else { "" };
    let cookie = format!(
        "{prefix}{OUR_PREFIX}{name}{suffix}={value}; Path={path}; Max-Age={seconds}; HttpOnly; \
         SameSite=Lax{secure}"
    );
    Ok(HeaderValue::try_from(cookie).map_err(anyhow::Error::from)?)
}

/// Returns every value that a request has for our cookie `name`.
pub fn values<'a>(
    headers: &'a HeaderMap,
    site: &PublicUrl,
    name: &'a str,
) -> impl Iterator<Item = &'a str> + use<'a> {
    let prefix = security_prefix(site);
    let suffix = name_suffix(site, name);
    pairs(headers).filter_map(move |pair| {
        let pair = str::from_utf8(pair).ok()?;
        let unprefixed = pair.strip_prefix(prefix)?.strip_prefix(OUR_PREFIX)?;
        unprefixed.strip_prefix(name)?.strip_prefix(&suffix)?.strip_prefix('=')
    })
}

/// Whether a `name=value` is, or could be taken for, one of our cookies.
pub fn is_ours(pair: &[u8]) -> bool {
    // A browser sends a cookie with an empty name back as its bare value.
    let start = pair.iter().position(|byte| !b"= \t".contains(byte)).unwrap_or(pair.len());
    let name = pair[start..].split(|byte| *byte == b'=').next().unwrap_or_default();
    name.windows(OUR_PREFIX.len()).any(|window| window.eq_ignore_ascii_case(OUR_PREFIX.as_bytes()))
}

/// Returns the `name=value` pairs that a wiki may be sent. It gets none of our cookies, and none
/// of whatever else shares its host.
pub fn sent_to_wiki<'a>(
    headers: &'a HeaderMap,
    site: &'a PublicUrl,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    pairs(headers).filter_map(move |pair| as_the_wiki_sees_it(pair, site))
}

/// Returns a `name=value` under the name that the wiki gave it, or `None` if it is not the wiki's.
fn as_the_wiki_sees_it<'a>(pair: &'a [u8], site: &PublicUrl) -> Option<&'a [u8]> {
    if site.path().is_empty() || pair.starts_with(THEME_PREFIX) {
        return if is_ours(pair) { None } else { Some(pair) };
    }
    // Most cookies here are ours, and this rules them out without building the wiki's prefix.
    if !pair.strip_prefix(OUR_PREFIX.as_bytes())?.starts_with(b"wiki") {
        return None;
    }
    pair.strip_prefix(wiki_prefix(site).as_bytes())
}

/// Rewrites a `Set-Cookie` of a wiki that is under a path, so that only that wiki gets it back.
pub fn confine_to_site(cookie: &HeaderValue, site: &PublicUrl) -> Option<HeaderValue> {
    if site.path().is_empty() {
        return Some(cookie.clone());
    }
    let mut parts = cookie.to_str().ok()?.split(';');
    let name_and_value = parts.next()?;
    let mut kept = vec![name_and_value];
    kept.extend(parts.filter(|attribute| !is_path_attribute(attribute)));
    format!("{}{}; Path={}", wiki_prefix(site), kept.join(";"), site.path()).try_into().ok()
}

fn is_path_attribute(attribute: &str) -> bool {
    let name = attribute.split('=').next().unwrap_or_default();
    name.trim().eq_ignore_ascii_case("path")
}

fn security_prefix(site: &PublicUrl) -> &'static str {
    if !site.is_https() {
        return "";
    }
    // A browser takes `__Host-` only with the path `/`.
    if site.path().is_empty() { "__Host-" } else { "__Secure-" }
}

/// A site is also sent the cookies of the sites above its path, so a cookie's name ends in the
/// path of its own site. The session cookie needs no suffix, since its token names the site.
fn name_suffix(site: &PublicUrl, name: &str) -> String {
    if name == SESSION { String::new() } else { path_in_a_name(site) }
}

/// Returns what `confine_to_site` puts before the name of each cookie that a wiki under a path
/// sets.
fn wiki_prefix(site: &PublicUrl) -> String {
    [OUR_PREFIX, "wiki", &path_in_a_name(site), "!!"].concat()
}

/// Returns the site's path without slashes, which a cookie's name may not have.
fn path_in_a_name(site: &PublicUrl) -> String {
    site.path().replace('/', "!")
}

/// Returns every `name=value` of a request, as bytes, since others' cookies need not be text.
fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lists = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes);
    lists.flat_map(split_at_semicolons).map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

/// This uses memchr, since a session cookie is long and is searched more than once per request.
fn split_at_semicolons(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = memchr::memchr_iter(b';', list).chain([list.len()]);
    let mut start = 0;
    ends.map(move |end| {
        let part = &list[start..end];
        start = end + 1;
        part
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn under_https_only_a_host_prefixed_cookie_is_written_or_read() {
        let site: PublicUrl = "https://wiki.test".parse().unwrap();
        assert_eq!(
            set(&site, SESSION, "v", Duration::from_secs(5)).unwrap(),
            "__Host-ottergate_session=v; Path=/; Max-Age=5; HttpOnly; SameSite=Lax; Secure"
        );
        let sent = b"ottergate_session=tossed; x=\xff; __Host-ottergate_session=v";
        let headers = HeaderMap::from_iter([(COOKIE, HeaderValue::from_bytes(sent).unwrap())]);
        assert_eq!(values(&headers, &site, SESSION).collect::<Vec<_>>(), ["v"]);
    }
}
