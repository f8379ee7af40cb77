//! Works out what a worker is told of the protection rules at the page that it shows.

use http::request::Parts;
use http::{HeaderName, HeaderValue};

use crate::access::{Flags, Protected, ReadLimits};
use crate::guard::permit::Permit;
use crate::guard::route::{Action, Target, is_part_of_every_page};
use crate::wiki::PreparedPermit;
use crate::wiki::preferences::PreferenceCache;

/// What a page is to say about its own protection.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Notice {
    /// The wiki has no rule and no share link.
    None,
    /// The wiki has rules or share links, but nothing is to be said of this page.
    Elsewhere,
    Protected(Protected),
    /// The page is being read through a share link.
    Shared,
}

impl Notice {
    pub const HEADER: HeaderName = HeaderName::from_static("x-ottergate-protection");

    pub fn header_value(self) -> Option<HeaderValue> {
        let word = match self {
            Self::None => return None,
            Self::Elsewhere => "elsewhere",
            Self::Protected(Protected::Reading) => "reading",
            Self::Protected(Protected::Writing) => "writing",
            Self::Shared => "shared",
        };
        Some(HeaderValue::from_static(word))
    }
}

pub struct PageProtection {
    pub notice: Notice,
    /// The permit under which to show a protected page, in place of the request's own.
    pub page_permit: Option<PreparedPermit>,
}

impl From<Notice> for PageProtection {
    fn from(notice: Notice) -> Self {
        Self { notice, page_permit: None }
    }
}

/// Finds how the page that a request shows is protected. A write keeps its permit, since it is
/// judged by what it does, and not by its address.
pub async fn at_page(
    preferences: &PreferenceCache,
    permit: &PreparedPermit,
    target: &Target,
    head: &Parts,
) -> PageProtection {
    let wiki = permit.wiki();
    let path = target.path.decoded();
    if !wiki.has_rules_or_shares() {
        return Notice::None.into();
    }
    if permit.read_limits().is_some_and(ReadLimits::is_for_share_link) {
        return Notice::Shared.into();
    }
    if !head.method.is_safe() || path.starts_with("/-/") || is_part_of_every_page(path) {
        return Notice::Elsewhere.into();
    }
    // The wiki's preferences say which page is shown at `/`.
    let preferences =
        if path == "/" { Box::pin(permit.served().preferences(preferences)).await } else { None };
    let page = preferences.as_ref().map_or(path, |preferences| &preferences.home);
    let Some(protected) = wiki.policy.protection_of(page) else {
        return Notice::Elsewhere.into();
    };
    let is_hidden = permit.read_limits().is_some_and(|read_limits| !read_limits.shows(page));
    let notice = if is_hidden { Notice::Elsewhere } else { Notice::Protected(protected) };
    PageProtection { notice, page_permit: Some(permit.at_page(page)) }
}

/// Returns whether Otterwiki may read or change the sender's drafts while it answers this request.
pub fn concerns_drafts(permit: &Permit, target: &Target, head: &Parts) -> bool {
    if !permit.flags().contains(Flags::WRITE) {
        return false;
    }
    let path = target.path.decoded();
    match permit.action() {
        // The gateway itself discards the draft of a page that has been saved.
        Action::Save => false,
        Action::Change if !head.method.is_safe() => {
            !path.ends_with("attachments") && !path.ends_with("attachment")
        }
        _ => {
            path.split('/').any(|word| matches!(word, "edit" | "draft" | "housekeeping" | "rename"))
                || target.path.query_value("edit").is_some()
        }
    }
}
