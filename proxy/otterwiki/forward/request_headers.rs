//! The headers that Otterwiki is sent. It believes them all, so none of the client's may speak
//! for the gateway.

use std::sync::{LazyLock, OnceLock};

use http::header::{COOKIE, HOST, REFERER};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::header_filter::keep_only;
use crate::access::Flags;
use crate::guard::identity::cookies;
use crate::guard::permit::Permit;
use crate::guard::route::{Client, Target};
use crate::web::Refusal;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const NAME: HeaderName = HeaderName::from_static("x-otterwiki-name");
const EMAIL: HeaderName = HeaderName::from_static("x-otterwiki-email");
const PERMISSIONS: HeaderName = HeaderName::from_static("x-otterwiki-permissions");

/// The value of `PERMISSIONS` for each combination of the four flags that Otterwiki knows, which
/// are the lowest bits of `Flags`.
static PERMISSION_LISTS: LazyLock<[HeaderValue; 16]> = LazyLock::new(|| {
    std::array::from_fn(|bits| {
        let list = Flags::from_bits_truncate(bits as u8).to_string();
        HeaderValue::from_static(list.leak())
    })
});

/// Makes the head of a client's request into the one that Otterwiki is sent.
pub fn rewrite(head: &mut Parts, permit: &Permit, target: &Target) -> Result<(), Refusal> {
    let wiki_cookies: Vec<&[u8]> = cookies::sent_to_wiki(&head.headers, &target.site.url).collect();
    let wiki_cookies = wiki_cookies.join(&b"; "[..]);
    // A safe request's body is dropped, and what describes it goes with it.
    let has_no_body = head.method.is_safe();
    keep_only(&mut head.headers, |name| {
        client_may_send(name) && !(has_no_body && name.starts_with("content-"))
    });
    head.uri = target.path.to_uri()?;
    head.version = http::Version::HTTP_11;
    head.extensions.clear();

    let headers = &mut head.headers;
    headers.reserve(8);
    if !wiki_cookies.is_empty() {
        headers.insert(COOKIE, header_value(wiki_cookies)?);
    }
    Ok(add_gateway_headers(headers, permit, target)?)
}

/// Adds the headers that say where the wiki is, who is asking, and what they may do.
fn add_gateway_headers(
    headers: &mut HeaderMap,
    permit: &Permit,
    target: &Target,
) -> anyhow::Result<()> {
    let url = &target.site.url;
    let host = header_value(url.authority())?;
    let [name, email] = name_and_email(permit)?;
    // The four lowest flags are Otterwiki's permissions. PROPOSE, above them, is the gateway's own.
    let permissions = &PERMISSION_LISTS[usize::from(permit.flags().bits() % 16)];
    headers.insert(HOST, host.clone());
    headers.insert(FORWARDED_HOST, host);
    headers.insert(FORWARDED_FOR, header_value(target.client.address.to_string())?);
    headers.insert(FORWARDED_PROTO, HeaderValue::from_static(url.scheme()));
    headers.insert(NAME, name);
    headers.insert(EMAIL, email);
    headers.insert(PERMISSIONS, permissions.clone());
    if !url.path().is_empty() {
        headers.insert("x-ottergate-prefix", header_value(url.path())?);
        // A browser tells a site the whole address of any page on the same host.
        headers.remove(REFERER);
    }
    if permit.flags().contains(Flags::PROPOSE) {
        headers.insert("x-ottergate-proposes", HeaderValue::from_static("1"));
    }
    Ok(())
}

/// A user's two values are made once, and kept with the user.
fn name_and_email(permit: &Permit) -> anyhow::Result<[HeaderValue; 2]> {
    let cache = permit.user().map(|user| &user.as_headers);
    if let Some(cached) = cache.and_then(OnceLock::get) {
        return Ok(cached.clone());
    }
    let author = permit.author();
    let values = [header_value(author.name)?, header_value(author.email)?];
    match cache {
        Some(cache) => Ok(cache.get_or_init(|| values).clone()),
        None => Ok(values),
    }
}

/// The value is made from bytes, since a name need not be ASCII.
fn header_value(bytes: impl Into<Vec<u8>>) -> anyhow::Result<HeaderValue> {
    Ok(HeaderValue::try_from(bytes.into())?)
}

fn client_may_send(name: &str) -> bool {
    // Servers fold `_`, and some fold `.`, into `-`; gunicorn obeys a `SCRIPT_NAME` header.
    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        && !name.starts_with("x-otter")
        && !name.starts_with("x-original-")
        && !Client::is_proxy_header(name)
        && !matches!(name, "authorization" | "cookie" | "host" | "expect" | "x-csrf-token")
        // Middleware takes these for the path or the method, which have already been judged.
        && !matches!(name, "x-rewrite-url" | "x-script-name" | "x-scheme" | "x-method-override")
        && !name.starts_with("x-http-method")
}
