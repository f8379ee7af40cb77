//! Where the platform is reached, and where an outside Otterwiki is.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use http::uri::{Authority, Scheme};
use url::Url;

use super::{Domain, Invalid, text_type};

/// Where a site is: an origin, and perhaps a path. Every address that the gateway hands out is
/// built from the platform's, never from a request.
#[derive(Clone, Debug, PartialEq)]
pub struct PublicUrl {
    https: bool,
    host: String,
    port: Option<u16>,
    /// The path is empty, or like `/wiki`. It needs no escaping.
    path: String,
}

impl PublicUrl {
    pub fn is_https(&self) -> bool {
        self.https
    }

    pub fn scheme(&self) -> &'static str {
        if self.https { "https" } else { "http" }
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn port(&self) -> u16 {
        self.port.unwrap_or(if self.https { 443 } else { 80 })
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn origin(&self) -> String {
        format!("{}://{}", self.scheme(), self.authority())
    }

    /// Returns the URL of another of our sites, which shares the platform's scheme and port.
    pub fn at(&self, host: impl Into<String>, path: impl Into<String>) -> Self {
        Self { https: self.https, host: host.into(), port: self.port, path: path.into() }
    }

    pub fn authority(&self) -> String {
        match self.port {
            Some(port) => format!("{}:{port}", self.host),
            None => self.host.clone(),
        }
    }

    pub fn is_ip_address(&self) -> bool {
        self.ip_address().is_some()
    }

    pub fn is_local(&self) -> bool {
        self.host == "localhost"
            || self.host.ends_with(".localhost")
            || self.ip_address().is_some_and(|address| address.is_loopback())
    }

    /// WebAuthn needs a secure context, and a host that is a name.
    pub fn suits_passkeys(&self) -> bool {
        (self.https || self.is_local()) && !self.is_ip_address()
    }

    fn ip_address(&self) -> Option<IpAddr> {
        self.host.trim_matches(['[', ']']).parse().ok()
    }
}

impl FromStr for PublicUrl {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let url = web_url(text, "https://wiki.example.com")?;
        let host = url.host_str().unwrap_or_default().trim_end_matches('.').to_owned();
        if url.domain().is_some() {
            host.parse::<Domain>()?;
        }
        Ok(Self {
            https: url.scheme() == "https",
            host,
            port: url.port(),
            path: site_path(url.path())?,
        })
    }
}

impl fmt::Display for PublicUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority(), self.path)
    }
}

/// Checks the path that a site is under, and returns it with no slash at its end.
fn site_path(path: &str) -> Result<String, Invalid> {
    let path = path.trim_end_matches('/');
    let is_plain = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '~')
            && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte))
    };
    if path.len() <= 100 && path.split('/').skip(1).all(is_plain) {
        return Ok(path.into());
    }
    Err(Invalid("write its path like /team/wiki, in up to 100 letters, digits, and - . _ ~".into()))
}

/// Returns what is left of `path` after `prefix`, if it is `prefix` or is below it.
pub fn path_below<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    path.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

text_type! {
    /// A custom domain, perhaps with a path: `ann.example.com/notes`.
    CustomAddress
}

impl CustomAddress {
    pub fn host(&self) -> &str {
        self.0.split('/').next().unwrap_or_default()
    }

    pub fn path(&self) -> &str {
        &self.0[self.host().len()..]
    }
}

impl FromStr for CustomAddress {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (host, path) = text.split_at(text.find('/').unwrap_or(text.len()));
        let host: Domain = host.parse()?;
        let path = site_path(&path.to_ascii_lowercase())?;
        // A wiki at a shorter path on the same domain would have these routes.
        let is_route = |part: &&str| matches!(*part, "api" | "auth" | "mcp" | "static");
        if let Some(part) = path.split('/').find(is_route) {
            return Err(Invalid(format!("a wiki cannot be under /{part}; choose another path")));
        }
        Ok(Self(format!("{host}{path}")))
    }
}

/// The origin of an Otterwiki that the operator runs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Upstream {
    pub scheme: Scheme,
    pub authority: Authority,
}

impl FromStr for Upstream {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let url = web_url(text, "http://127.0.0.1:8000")?;
        if url.path() != "/" {
            return Err(Invalid(
                "the URL may not have a path; write it like http://127.0.0.1:8000".into(),
            ));
        }
        let scheme = if url.scheme() == "https" { Scheme::HTTPS } else { Scheme::HTTP };
        let authority =
            url.authority().parse().map_err(|_| Invalid("the host is not valid".into()))?;
        Ok(Self { scheme, authority })
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme, self.authority)
    }
}

/// Parses an HTTP or HTTPS URL. The messages leave the URL out, since it may hold a password.
fn web_url(text: &str, example: &str) -> Result<Url, Invalid> {
    let invalid = |why| Invalid(format!("{why}; write it like {example}"));
    let url = match Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => url,
        _ => return Err(invalid("this is not an http:// or https:// URL")),
    };
    if !url.username().is_empty() || url.password().is_some() {
        return Err(invalid("the URL may not hold a user or password"));
    }
    if url.query().is_some() || url.fragment().is_some() {
        return Err(invalid("the URL may not have a query"));
    }
    Ok(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_public_url_is_canonical() {
        let url: PublicUrl = "HTTPS://Wiki.Example.com.:443/".parse().unwrap();
        assert_eq!(url.to_string(), "https://wiki.example.com");
        assert_eq!("http://x.org/a/../Wiki/".parse::<PublicUrl>().unwrap().path(), "/Wiki");
        for bad in [
            "example.com",
            "ftp://x.org",
            "http://x.org/a b",
            "http://x.org//a",
            "http://x.org/a;b",
            "http://x.org/?a",
            "http://a:b@x.org",
            "http://*.x",
        ] {
            assert!(bad.parse::<PublicUrl>().is_err(), "{bad}");
        }
    }

    #[test]
    fn only_loopback_names_are_local() {
        let is_local = |url: &str| url.parse::<PublicUrl>().unwrap().is_local();
        assert!(
            ["http://localhost:1", "http://a.localhost", "http://[::1]"].into_iter().all(is_local)
        );
        assert!(!["http://localhost.example", "http://xlocalhost"].into_iter().any(is_local));
    }
}
