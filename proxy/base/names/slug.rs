//! A wiki's short name, and the names that no wiki may have.

use std::str::FromStr;

use super::{Invalid, text_type};

/// Labels that infrastructure, mail clients and browsers give a meaning of their own.
#[rustfmt::skip]
const RESERVED: &[&str] = &[
    "account", "accounts", "acme", "admin", "api", "app", "assets", "auth", "autoconfig",
    "autodiscover", "cdn", "dashboard", "dns", "ftp", "git", "health", "healthz", "imap", "isatap",
    "localhost", "login", "logout", "mail", "mcp", "metrics", "mta-sts", "ns1", "ns2", "oauth",
    "ottergate", "pop", "pop3", "smtp", "sso", "static", "status", "webmail", "wpad", "www",
];

text_type! {
    /// A wiki's name in its address and in its folder.
    Slug
}

impl Slug {
    /// Returns whether the platform may have a route whose path starts with this name.
    pub fn is_a_platform_path(&self) -> bool {
        self.is_reserved() || matches!(self.as_str(), "readyz" | "scim")
    }

    /// Returns the first part of a path on the platform's host, if that could name a wiki.
    pub fn at_start_of_path(path: &str) -> Option<Self> {
        let first = path.split('/').nth(1)?;
        if !first.starts_with(|c: char| c.is_ascii_lowercase() || c.is_ascii_digit()) {
            return None;
        }
        let slug: Self = first.parse().ok()?;
        if slug.is_a_platform_path() { None } else { Some(slug) }
    }

    pub fn is_reserved(&self) -> bool {
        // A browser would show an `xn--` label as some other, internationalized name.
        self.0.starts_with("xn--") || RESERVED.contains(&self.as_str())
    }
}

impl FromStr for Slug {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        if (3..=30).contains(&text.len())
            && text.bytes().all(allowed)
            && !text.starts_with('-')
            && !text.ends_with('-')
        {
            return Ok(Self(text.to_owned()));
        }
        Err(Invalid(format!(
            "{text:?} is not a slug: use 3 to 30 of a-z, 0-9 and '-', with no '-' at either end"
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slug_is_one_short_lower_case_label() {
        for good in ["abc", "a-1", "123", &"a".repeat(30)] {
            assert!(good.parse::<Slug>().is_ok(), "{good}");
        }
        for bad in ["", "ab", "-ab", "ab-", "Abc", "a.b", "a_b", "../x", "äbc", &"a".repeat(31)] {
            assert!(bad.parse::<Slug>().is_err(), "{bad}");
        }
    }

    #[test]
    fn infrastructure_names_are_reserved() {
        for name in ["www", "api", "app", "auth", "admin", "mail", "mcp", "git", "static", "xn--a"]
        {
            assert!(name.parse::<Slug>().unwrap().is_reserved(), "{name}");
        }
        assert!(!"demo".parse::<Slug>().unwrap().is_reserved());
    }
}
