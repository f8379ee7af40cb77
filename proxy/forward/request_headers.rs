//! The headers that Otterwiki is sent. It believes them all, so none of the client's may speak
//! for the gateway.

use http::header::{CONNECTION, COOKIE, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::identity::cookies;
use crate::permit::Permit;
use crate::route::{Client, Target};
use crate::web::Refusal;

pub fn rewrite(head: &Parts, permit: &Permit, target: &Target) -> Result<HeaderMap, Refusal> {
    let mut headers = HeaderMap::with_capacity(head.headers.len() + 8);
    let hop_by_hop = HopByHop::of(&head.headers);
    // A safe request's body is dropped, and what describes it goes with it.
    let describes_dropped_body = |name: &str| head.method.is_safe() && name.starts_with("content-");
    for (name, value) in &head.headers {
        if passes(name.as_str()) && !hop_by_hop.has(name) && !describes_dropped_body(name.as_str())
        {
            headers.append(name, value.clone());
        }
    }

    let mut set = |name: HeaderName, value: Vec<u8>| -> Result<(), Refusal> {
        headers.insert(name, HeaderValue::try_from(value).map_err(anyhow::Error::from)?);
        Ok(())
    };
    let theirs: Vec<&[u8]> =
        cookies::pairs(&head.headers).filter(|pair| !cookies::is_ours(pair)).collect();
    if !theirs.is_empty() {
        set(COOKIE, theirs.join(&b"; "[..]))?;
    }
    let (url, author) = (&target.site.url, permit.author());
    set(HOST, url.authority().into())?;
    for (name, value) in [
        ("x-forwarded-for", target.client.address.to_string()),
        ("x-forwarded-host", url.authority()),
        ("x-forwarded-proto", url.scheme().to_owned()),
        ("x-otterwiki-name", author.name),
        ("x-otterwiki-email", author.email),
        ("x-otterwiki-permissions", permit.flags().to_string()),
    ] {
        set(HeaderName::from_static(name), value.into())?;
    }
    Ok(headers)
}

fn passes(name: &str) -> bool {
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

/// The headers that concern one connection only.
pub struct HopByHop(Vec<String>);

impl HopByHop {
    pub fn of(headers: &HeaderMap) -> Self {
        let lists = headers.get_all(CONNECTION).iter().filter_map(|value| value.to_str().ok());
        Self(
            lists
                .flat_map(|list| list.split(','))
                .map(|name| name.trim().to_ascii_lowercase())
                .collect(),
        )
    }

    pub fn has(&self, name: &HeaderName) -> bool {
        let name = name.as_str();
        matches!(name, "connection" | "keep-alive" | "te" | "trailer" | "transfer-encoding")
            || matches!(name, "upgrade" | "http2-settings")
            || name.starts_with("proxy")
            || self.0.iter().any(|listed| listed == name)
    }
}
