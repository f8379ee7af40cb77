//! The share links that a request comes with.
//!
//! A link's secret is in its address. A cookie then carries the secret to the page's pictures and
//! subpages.

use http::header::{REFERRER_POLICY, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use super::{RequestPath, Site};
use crate::access::PathKey;
use crate::base::clock::{Time, days};
use crate::base::secret::Secret;
use crate::config::Config;
use crate::guard::identity::cookies;
use crate::platform::shares;
use crate::store::{Share, Wiki};

const COOKIE: &str = "shares";
const MAX_LINKS_IN_COOKIE: usize = 8;

#[derive(Clone, Default)]
pub struct ShareLinks {
    /// The request's links that are in force, the one that was opened last first.
    links: Vec<ShareLink>,
    /// Whether the link in the request's address works, or `None` if the address had no link.
    in_address: Option<bool>,
}

#[derive(Clone)]
struct ShareLink {
    secret: Secret,
    share: Share,
}

/// How well a link fits a path at or below its page. The fields are compared in order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Fit {
    /// Whether the path is the link's page itself, or the link includes subpages.
    covers_path: bool,
    /// How deep the link's page is, so that the nearest page wins.
    depth: usize,
}

impl ShareLinks {
    /// Finds the links in the address and in the cookie. A secret in the address is taken out of
    /// `path`, so that nothing else sees it.
    pub fn take(config: &Config, site: &Site, path: &mut RequestPath, headers: &HeaderMap) -> Self {
        let query_value = path.take_query_value("share", Share::PREFIX);
        // A mail program may take the full stop after a link for a part of it.
        let secret_in_address =
            query_value.as_deref().map(|text| text.trim_end_matches(['.', ',', ')', '>']));
        let mut found = Self::default();
        if secret_in_address.is_some() {
            found.in_address = Some(false);
        }
        let Some(wiki) = &site.wiki else { return found };
        if wiki.shares.is_empty() {
            return found;
        }
        // The link in the address must also pass the protection rules. If a later rule stops it, it
        // must not reveal where its page has gone.
        if let Some(secret) = secret_in_address
            && let Some(link) = ShareLink::in_force(config, wiki, secret)
            && shares::works(config, wiki, &link.share, Time::now())
        {
            found.links.push(link);
            found.in_address = Some(true);
        }
        let secrets_in_cookie = cookies::values(headers, &site.url, COOKIE)
            .flat_map(|list| list.split('.'))
            .filter(|secret| Some(*secret) != secret_in_address)
            .take(MAX_LINKS_IN_COOKIE - 1);
        found
            .links
            .extend(secrets_in_cookie.filter_map(|text| ShareLink::in_force(config, wiki, text)));
        found
    }

    /// Returns the proper address of the link that was opened at `path`, if that differs: either
    /// its page has been renamed, or `path` spells the page's name as that of a route.
    pub(super) fn redirect_from(&self, path: &RequestPath) -> Option<String> {
        if !self.has_working_link_in_address() {
            return None;
        }
        let ShareLink { secret, share } = self.links.first()?;
        let path = path.decoded();
        let needs_capitals = path[1..] == share.page && path != shares::path_of(share);
        let has_moved = PathKey::of(path) != PathKey::of_folder(&share.page);
        (needs_capitals || has_moved).then(|| shares::address_of(share, secret))
    }

    pub fn all(&self) -> impl DoubleEndedIterator<Item = &Share> {
        self.links.iter().map(|link| &link.share)
    }

    /// Returns the link that shows the most at `path`. Of equals, the one opened last wins.
    pub fn for_path(&self, path: &RequestPath) -> Option<&Share> {
        if self.links.is_empty() || is_part_of_every_page(path.decoded()) {
            return self.all().next();
        }
        let key = PathKey::of(path.decoded());
        let mut best_share = None;
        let mut best_fit = None;
        for share in self.all() {
            let page = PathKey::of_folder(&share.page);
            let Some(below_page) = key.relative_to(&page) else { continue };
            let covers_path = below_page.is_empty() || share.subpages;
            let fit = Fit { covers_path, depth: page.depth() };
            if best_fit.is_none_or(|best_fit| fit > best_fit) {
                best_share = Some(share);
                best_fit = Some(fit);
            }
        }
        best_share
    }

    /// Whether the request has no link in force, and not even a dead one in its address.
    pub fn is_empty(&self) -> bool {
        self.links.is_empty() && self.in_address.is_none()
    }

    /// Adds the headers of a response to a request that came with links.
    pub fn add_headers(&self, site: &Site, headers: &mut HeaderMap) {
        headers.insert("x-robots-tag", HeaderValue::from_static("noindex, nofollow"));
        if self.has_link_in_address() {
            headers.insert(REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
        }
        if self.has_working_link_in_address() {
            let secrets: Vec<&str> = self.links.iter().map(|link| link.secret.expose()).collect();
            if let Ok(cookie) = cookies::set(&site.url, COOKIE, &secrets.join("."), days(1)) {
                headers.append(SET_COOKIE, cookie);
            }
        }
    }

    fn has_working_link_in_address(&self) -> bool {
        self.in_address == Some(true)
    }

    /// Whether the address has a link, whether or not that works.
    pub fn has_link_in_address(&self) -> bool {
        self.in_address.is_some()
    }
}

impl ShareLink {
    /// Returns the link of `wiki` that has this secret, if there is one and it is in force.
    fn in_force(config: &Config, wiki: &Wiki, secret: &str) -> Option<Self> {
        let secret = Secret::new(secret);
        let digest = secret.digest();
        let share = wiki.shares.iter().find(|share| share.secret == digest)?;
        if !shares::is_in_force(config, wiki, share, Time::now()) {
            return None;
        }
        Some(Self { secret, share: share.clone() })
    }
}

/// Whether `path` is a static file that a browser loads with any page of a wiki.
pub fn is_part_of_every_page(path: &str) -> bool {
    path.starts_with("/static/")
        || matches!(path, "/favicon.ico" | "/manifest.webmanifest" | "/-/plugin-static.css")
}
