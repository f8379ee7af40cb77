//! Reads the host that a request names, and tells whether that is one of our own names.

use std::net::IpAddr;

use http::header::HOST;
use http::request::Parts;

use crate::base::names::Slug;
use crate::web::Refusal;

const MAX_NAME_BYTES: usize = 253;

#[derive(Debug, PartialEq)]
pub enum Host {
    Platform,
    /// A subdomain of the platform's host that could name a wiki.
    Wiki(Slug),
    /// Any other host, which may be a wiki's custom domain.
    Other,
}

impl Host {
    /// Both `name` and `platform` must be canonical.
    pub fn classify(name: &str, platform: &str) -> Self {
        if name == platform {
            return Self::Platform;
        }
        let label = name.strip_suffix(platform).and_then(|rest| rest.strip_suffix('.'));
        match label.and_then(|label| label.parse().ok()) {
            Some(slug) => Self::Wiki(slug),
            None => Self::Other,
        }
    }
}

/// Returns a request's canonical host name. The host that a trusted proxy has `forwarded` wins, but
/// the request must still name exactly one valid host itself.
pub fn of_request(head: &Parts, forwarded: Option<&str>) -> Result<String, Refusal> {
    let name = named_in(head).ok_or(Refusal::BAD_HOST)?;
    match forwarded {
        Some(forwarded) => canonical(forwarded).ok_or(Refusal::BAD_HOST),
        None => Ok(name),
    }
}

/// Returns the host in the `Host` header or in the request's URI. If both name one, they must
/// agree.
fn named_in(head: &Parts) -> Option<String> {
    let mut host_headers = head.headers.get_all(HOST).iter();
    let in_header = match host_headers.next() {
        Some(value) => Some(canonical(value.to_str().ok()?)?),
        None => None,
    };
    if host_headers.next().is_some() {
        return None;
    }
    let Some(authority) = head.uri.authority() else { return in_header };
    let in_uri = canonical(authority.as_str())?;
    if in_header.is_some_and(|in_header| in_header != in_uri) {
        return None;
    }
    Some(in_uri)
}

/// Returns the host name in lower case, with no trailing dot and no port. Any port is accepted,
/// since proxies change it and no address that we hand out is built from it.
pub fn canonical(authority: &str) -> Option<String> {
    let (name, port) = match authority.rsplit_once(':') {
        // A colon before a bracket is part of an IPv6 address.
        Some((name, port)) if !port.contains(']') => (name, port),
        _ => (authority, ""),
    };
    let name = name.strip_suffix('.').unwrap_or(name);
    let is_dns = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    let is_valid = (1..=MAX_NAME_BYTES).contains(&name.len())
        && (is_dns || (name.starts_with('[') && is_ip_address(name)))
        && port.bytes().all(|byte| byte.is_ascii_digit());
    is_valid.then(|| name.to_ascii_lowercase())
}

pub fn is_ip_address(name: &str) -> bool {
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn classify(authority: &str) -> Option<Host> {
        canonical(authority).map(|name| Host::classify(&name, "wiki.test"))
    }

    #[test]
    fn only_our_own_names_are_ours() {
        let demo = || Some(Host::Wiki("demo".parse().unwrap()));
        for (authority, expected) in [
            ("wiki.test", Some(Host::Platform)),
            ("WIKI.test.:443", Some(Host::Platform)),
            ("Demo.Wiki.Test.", demo()),
            ("demo.wiki.test:8080", demo()),
            ("a.demo.wiki.test", Some(Host::Other)),
            ("demowiki.test", Some(Host::Other)),
            ("demo.wiki.test.evil.test", Some(Host::Other)),
            ("demo.wiki.test..", Some(Host::Other)),
            ("[::1]:80", Some(Host::Other)),
            ("x@demo.wiki.test", None),
            ("demo.wiki.test:80@evil.test", None),
            ("demo.wiki.test/x", None),
            ("demo.wiki.test, evil.test", None),
            ("", None),
        ] {
            assert_eq!(classify(authority), expected, "{authority}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_host_is_a_wiki_only_if_it_spells_that_wiki(
            authority in "[a-cA-C.:@/-]{0,6}(\\.?[wW]iki\\.test)?[.:@0-9x]{0,3}"
        ) {
            if let Some(Host::Wiki(slug)) = classify(&authority) {
                let name = authority.split(':').next().unwrap().to_lowercase();
                let name = name.strip_suffix('.').unwrap_or(&name);
                prop_assert_eq!(name, format!("{slug}.wiki.test"));
                prop_assert!(!authority.contains(['@', '/']));
            }
        }
    }
}
