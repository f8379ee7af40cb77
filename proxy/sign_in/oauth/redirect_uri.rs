//! The addresses to which a client may have a person sent back.

use url::{Host, Url};

const MAX_BYTES: usize = 2000;

/// A browser handles these schemes itself, instead of handing them to an app.
const BROWSER_SCHEMES: &[&str] = &[
    "about",
    "blob",
    "data",
    "file",
    "filesystem",
    "ftp",
    "intent",
    "jar",
    "javascript",
    "vbscript",
    "view-source",
    "ws",
    "wss",
];

#[derive(Clone)]
pub struct RedirectUri(Url);

impl RedirectUri {
    /// Accepts HTTPS, HTTP on loopback, or an app's own scheme.
    pub fn parse(text: &str) -> Option<Self> {
        let url: Url = text.parse().ok()?;
        let is_acceptable = text.len() <= MAX_BYTES
            && !text.contains(|c: char| c.is_control() || c.is_whitespace() || c == '\\')
            && url.fragment().is_none()
            && url.username().is_empty()
            && url.password().is_none()
            && !BROWSER_SCHEMES.contains(&url.scheme())
            && (url.scheme() != "http" || is_http_on_loopback(&url));
        is_acceptable.then_some(Self(url))
    }

    /// Whether this is the `registered` address. On loopback the port may differ, and so may the
    /// host among its usual names: a program on the person's own computer listens on whichever port
    /// is free, and has several names for that computer.
    pub fn matches(&self, registered: &str) -> bool {
        let Self(requested) = self;
        let Some(Self(mut registered)) = Self::parse(registered) else { return false };
        if is_http_on_loopback(requested) {
            if has_usual_loopback_name(requested) && has_usual_loopback_name(&registered) {
                let _ = registered.set_host(requested.host_str());
            }
            let _ = registered.set_port(requested.port());
        }
        registered == *requested
    }

    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    /// Returns the part of the address that says who gets the code, for the consent page.
    pub fn recipient(&self) -> String {
        match self.0.scheme() {
            "https" | "http" => self.0.authority().to_owned(),
            scheme => format!("{scheme}:"),
        }
    }

    /// Says in words what kind of thing gets the code, for the consent page.
    pub fn kind_of_recipient(&self) -> &'static str {
        match self.0.scheme() {
            "https" => "a website",
            "http" => "a program on this computer",
            _ => "an app on this device",
        }
    }

    /// Returns the address with these names and values added to its query.
    pub fn with_parameters<'a>(
        &self,
        parameters: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> String {
        let mut url = self.0.clone();
        url.query_pairs_mut().extend_pairs(parameters);
        url.into()
    }
}

fn is_http_on_loopback(url: &Url) -> bool {
    let is_loopback = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    url.scheme() == "http" && is_loopback
}

fn has_usual_loopback_name(url: &Url) -> bool {
    matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_match_differs_from_what_was_registered_in_a_loopback_port_at_most(
            text in concat!(
                r"https?://(localhost|app\.example|evil\.example|",
                r"[:@.\\/#?]|80|99|/cb|/\.\.){1,6}",
            ),
        ) {
            let registered = ["http://localhost:1/cb", "https://app.example/cb"];
            if let Some(uri) = RedirectUri::parse(&text)
                && registered.iter().any(|registered| uri.matches(registered))
            {
                let url: Url = uri.with_parameters([("code", "c")]).parse().unwrap();
                let is_the_program = url.scheme() == "http" && url.host_str() == Some("localhost");
                let is_the_website = url.scheme() == "https"
                    && url.host_str() == Some("app.example")
                    && url.port().is_none();
                prop_assert!(is_the_program || is_the_website);
                prop_assert_eq!(url.path(), "/cb");
                prop_assert_eq!(url.query(), Some("code=c"));
            }
        }
    }
}
