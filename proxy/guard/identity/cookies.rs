//! The gateway's cookies: host-only, HttpOnly, SameSite=Lax, and `__Host-` under HTTPS.

use std::time::Duration;

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

use crate::base::names::PublicUrl;
use crate::web::Refusal;

const OURS: &str = "ottergate_";
pub const SESSION: &str = "session";

/// A lifetime of zero removes the cookie.
pub fn set(
    site: &PublicUrl,
    name: &str,
    value: &str,
    lifetime: Duration,
) -> Result<HeaderValue, Refusal> {
    let (prefix, secure) = if site.is_https() { ("__Host-", "; Secure") } else { ("", "") };
    let seconds = lifetime.as_secs();
    let cookie = format!(
        "{prefix}{OURS}{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}"
    );
    Ok(HeaderValue::try_from(cookie).map_err(anyhow::Error::from)?)
}

pub fn values<'a>(
    headers: &'a HeaderMap,
    site: &PublicUrl,
    name: &'a str,
) -> impl Iterator<Item = &'a str> + use<'a> {
    let prefix = if site.is_https() { "__Host-" } else { "" };
    pairs(headers).filter_map(move |pair| {
        let unprefixed =
            std::str::from_utf8(pair).ok()?.strip_prefix(prefix)?.strip_prefix(OURS)?;
        unprefixed.strip_prefix(name)?.strip_prefix('=')
    })
}

/// Every `name=value` of a request. They are bytes, since other cookies need not be text.
pub fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    // memchr, since a session cookie is long and is looked through more than once.
    let all = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).flat_map(|list| {
        let mut start = 0;
        let ends = memchr::memchr_iter(b';', list).chain([list.len()]);
        ends.map(move |end| &list[std::mem::replace(&mut start, end + 1)..end])
    });
    all.map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

/// Whether a `name=value` is, or could be taken for, one of ours.
pub fn is_ours(pair: &[u8]) -> bool {
    // A browser sends a cookie with an empty name back as its bare value.
    let start = pair.iter().position(|byte| !b"= \t".contains(byte)).unwrap_or(pair.len());
    let name = pair[start..].split(|byte| *byte == b'=').next().unwrap_or_default();
    name.windows(OURS.len()).any(|window| window.eq_ignore_ascii_case(OURS.as_bytes()))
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
