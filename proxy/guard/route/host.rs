//! The host that a request names.

use http::header::HOST;
use http::request::Parts;

use crate::base::names::Slug;
use crate::web::Refusal;

#[derive(Debug, PartialEq)]
pub enum Host {
    Platform,
    Wiki(Slug),
    Other,
}

impl Host {
    /// Both names are canonical.
    pub fn classify(name: &str, platform: &str) -> Self {
        if name == platform {
            return Self::Platform;
        }
        let label = name.strip_suffix(platform).and_then(|rest| rest.strip_suffix('.'));
        label.and_then(|label| label.parse().ok()).map_or(Self::Other, Self::Wiki)
    }
}

/// The canonical host name. A request that names two hosts is refused.
pub fn of_request(head: &Parts, forwarded: Option<&str>) -> Result<String, Refusal> {
    let mut headers =
        head.headers.get_all(HOST).iter().map(|value| value.to_str().ok().and_then(canonical));
    let in_target = head.uri.authority().map(|authority| canonical(authority.as_str()));
    let name = match (in_target, headers.next(), headers.next()) {
        (Some(target), Some(header), None) if target == header => target,
        (Some(only), None, _) | (None, Some(only), None) => only,
        _ => None,
    };
    name.and_then(|name| forwarded.map_or(Some(name), canonical)).ok_or(Refusal::BAD_HOST)
}

/// Lower case, with no trailing dot and no port. The port is not judged, since proxies change it
/// and no address that we hand out is built from it.
pub fn canonical(authority: &str) -> Option<String> {
    let (name, port) = match authority.rsplit_once(':') {
        Some((name, port)) if !port.contains(']') => (name, port),
        _ => (authority, ""),
    };
    let name = name.strip_suffix('.').unwrap_or(name);
    let is_dns = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    let valid = (1..=253).contains(&name.len())
        && (is_dns || (name.starts_with('[') && is_ip_address(name)))
        && port.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| name.to_ascii_lowercase())
}

pub fn is_ip_address(name: &str) -> bool {
    name.trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_ok()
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
                prop_assert_eq!(name.strip_suffix('.').unwrap_or(&name), format!("{slug}.wiki.test"));
                prop_assert!(!authority.contains(['@', '/']));
            }
        }
    }
}
