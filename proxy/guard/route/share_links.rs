//! The share links that a request comes with. A link's secret is in its address; a cookie then
//! carries it to the page's pictures and subpages.

use http::header::{REFERRER_POLICY, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use super::{RequestPath, Site};
use crate::access::Key;
use crate::base::clock::{Time, days};
use crate::base::secret::Secret;
use crate::config::Config;
use crate::guard::identity::cookies;
use crate::platform::shares;
use crate::store::Share;

const COOKIE: &str = "shares";
const MOST_KEPT: usize = 8;

#[derive(Clone, Default)]
pub struct ShareLinks {
    /// Those that are in force, the latest first.
    held: Vec<(Secret, Share)>,
    /// Whether the address had one, and whether that works.
    pub in_address: Option<bool>,
}

impl ShareLinks {
    /// Takes the secret out of `path`, so that nothing else sees it.
    pub fn take(config: &Config, site: &Site, path: &mut RequestPath, headers: &HeaderMap) -> Self {
        let given = path.take_query_value("share", Share::PREFIX);
        let has_links = site.wiki.as_ref().is_some_and(|wiki| !wiki.shares.is_empty());
        if given.is_none() && !has_links {
            return Self::default();
        }
        let find = |text: &str| {
            let (wiki, secret) = (site.wiki.as_ref()?, Secret::new(text));
            let digest = secret.digest();
            let share = wiki.shares.iter().find(|one| one.secret == digest)?;
            shares::is_in_force(config, wiki, share, Time::now()).then(|| (secret, share.clone()))
        };
        // A mail program may take the full stop after a link for a part of it.
        let given = given.as_deref().map(|text| text.trim_end_matches(['.', ',', ')', '>']));
        // One that a later rule stops must not tell where its page has gone.
        let works = |(_, share): &(Secret, Share)| {
            site.wiki.as_ref().is_some_and(|wiki| shares::works(config, wiki, share, Time::now()))
        };
        let mut held: Vec<_> = given.and_then(find).filter(works).into_iter().collect();
        let in_address = given.map(|_| !held.is_empty());
        let kept = cookies::values(headers, &site.url, COOKIE).flat_map(|list| list.split('.'));
        held.extend(kept.filter(|text| Some(*text) != given).take(MOST_KEPT - 1).filter_map(find));
        Self { held, in_address }
    }

    /// Where the link's page is, if it has been renamed, or if this spelling is that of a route.
    pub fn moved_from(&self, path: &RequestPath) -> Option<String> {
        let (secret, share) = self.held.first().filter(|_| self.in_address == Some(true))?;
        let path = path.decoded();
        let needs_capitals = path[1..] == share.page && path != shares::path_of(share);
        let has_moved = Key::of(path) != Key::of_folder(&share.page);
        (needs_capitals || has_moved).then(|| shares::address_of(share, secret))
    }

    pub fn all(&self) -> impl DoubleEndedIterator<Item = &Share> {
        self.held.iter().map(|(_, share)| share)
    }

    /// The one that shows the most at this address.
    pub fn for_path(&self, path: &RequestPath) -> Option<&Share> {
        let (mut shares, path) = (self.all().peekable(), path.decoded());
        if shares.peek().is_none() || is_part_of_every_page(path) {
            return shares.next();
        }
        let key = Key::of(path);
        let rank = |share: &Share| {
            let own = Key::of_folder(&share.page);
            key.within(&own).map(|rest| (rest.is_empty() || share.subpages, own.depth()))
        };
        shares
            .rev()
            .filter_map(|share| Some((rank(share)?, share)))
            .max_by_key(|one| one.0)
            .map(|one| one.1)
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.in_address.is_none()
    }

    pub fn add_headers(&self, site: &Site, headers: &mut HeaderMap) {
        headers.insert("x-robots-tag", HeaderValue::from_static("noindex, nofollow"));
        if self.in_address.is_some() {
            headers.insert(REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
        }
        if self.in_address == Some(true) {
            let list: Vec<&str> = self.held.iter().map(|(secret, _)| secret.expose()).collect();
            if let Ok(cookie) = cookies::set(&site.url, COOKIE, &list.join("."), days(1)) {
                headers.append(SET_COOKIE, cookie);
            }
        }
    }
}

pub fn is_part_of_every_page(path: &str) -> bool {
    path.starts_with("/static/")
        || matches!(path, "/favicon.ico" | "/manifest.webmanifest" | "/-/plugin-static.css")
}
