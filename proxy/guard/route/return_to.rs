//! Decides where to send someone after they sign in.
//!
//! They go to the address that they asked for if it is in one of our sites, and otherwise to the
//! front page of the site that they are in.

use url::{Position, Url, form_urlencoded};

use super::{Site, host};
use crate::base::names::PublicUrl;
use crate::config::Config;
use crate::store::View;
use crate::web::Refusal;

const MAX_LENGTH: usize = 4096;

pub struct ReturnTo {
    pub site: Site,
    /// The path within the site, the query and the fragment. It starts with exactly one slash.
    pub rest: String,
}

impl ReturnTo {
    /// Resolves the address `text`, which may be relative, for a browser that is on `here`.
    pub async fn resolve(
        config: &Config,
        view: View<'_>,
        here: &Site,
        text: &str,
    ) -> Result<Self, Refusal> {
        let front_page = || Self { site: here.clone(), rest: "/".into() };
        // A bare slash means the front page of `here`, even if that site is under a path.
        if text == "/" {
            return Ok(front_page());
        }
        let Some(address) = Address::parse(&here.url, text) else { return Ok(front_page()) };
        let Some(found) = Site::find(config, view, &address.host, address.path()).await? else {
            return Ok(front_page());
        };
        let rest = with_one_leading_slash(&address.rest[found.prefix_length..]);
        Ok(Self { site: found.site, rest })
    }

    pub fn absolute(&self) -> String {
        format!("{}{}", self.site.url, self.rest)
    }

    /// Returns the address in its shortest form for a browser that is on `here`.
    pub fn seen_from(&self, here: &Site) -> String {
        if self.site.url == here.url && here.url.path().is_empty() {
            self.rest.clone()
        } else {
            self.absolute()
        }
    }
}

/// Returns the address of the sign-in page of whichever site the browser is in. `return_to` must
/// include the site's own path.
pub fn login_url(return_to: &str) -> String {
    let encoded: String = form_urlencoded::byte_serialize(return_to.as_bytes()).collect();
    format!("/auth/login?return_to={encoded}")
}

/// An address with our scheme and port, whose host may or may not be ours.
struct Address {
    /// The canonical host name.
    host: String,
    /// The path, the query and the fragment. It starts with exactly one slash.
    rest: String,
}

impl Address {
    /// Reads `text` as a browser on `here` would.
    fn parse(here: &PublicUrl, text: &str) -> Option<Self> {
        let base = Url::parse(&format!("{here}/")).ok()?;
        let url = base.join(text).ok()?;
        let is_acceptable = text.len() <= MAX_LENGTH
            && url.as_str().len() <= MAX_LENGTH
            && !text.contains(char::is_control)
            && url.scheme() == base.scheme()
            && url.port() == base.port()
            && url.username().is_empty()
            && url.password().is_none();
        if !is_acceptable {
            return None;
        }
        let host = host::canonical(url.host_str()?)?;
        Some(Self { host, rest: with_one_leading_slash(&url[Position::BeforePath..]) })
    }

    fn path(&self) -> &str {
        self.rest.split(['?', '#']).next().unwrap_or("/")
    }
}

/// A browser would take what follows two slashes for another host.
fn with_one_leading_slash(path: &str) -> String {
    format!("/{}", path.trim_start_matches('/'))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse_here(text: &str) -> Option<Address> {
        Address::parse(&"https://wiki.test".parse().unwrap(), text)
    }

    #[test]
    fn it_is_read_as_a_browser_would_read_it() {
        for (text, expected) in [
            ("/A b?x=1&y=%26#top", Some(("wiki.test", "/A%20b?x=1&y=%26#top"))),
            ("https://DEMO.wiki.test./A", Some(("demo.wiki.test", "/A"))),
            ("/.//evil.test", Some(("wiki.test", "/evil.test"))),
            ("//evil.test", Some(("evil.test", "/"))),
            ("/\\evil.test", Some(("evil.test", "/"))),
            ("/\t/evil.test", None),
            ("https://wiki.test@evil.test", None),
            ("https://wiki.test:8443/", None),
            ("http://wiki.test/", None),
            ("javascript:alert(1)", None),
        ] {
            let found = parse_here(text);
            assert_eq!(
                found.as_ref().map(|found| (&*found.host, &*found.rest)),
                expected,
                "{text}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_rest_never_leaves_its_host(
            text in "(https:|/|//|\\\\|\\.|\\.\\.|@|:|%2f|%5c|\\?|#| |é|\
                     wiki\\.test|evil\\.test){0,8}"
        ) {
            if let Some(Address { rest, .. }) = parse_here(&text) {
                let landed = Url::parse("https://ours.test/").unwrap().join(&rest).unwrap();
                prop_assert_eq!(landed.host_str(), Some("ours.test"));
                prop_assert!(http::HeaderValue::from_str(&rest).is_ok());
            }
        }
    }
}
