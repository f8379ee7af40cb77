//! What a worker is told of the rules at the page that it shows.

use http::request::Parts;
use http::{HeaderName, HeaderValue};

use crate::access::{Cut, Flags, Protected};
use crate::guard::permit::Permit;
use crate::guard::route::{Action, Target, is_part_of_every_page};
use crate::wiki::PreparedPermit;
use crate::wiki::preferences::PreferenceCache;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Notice {
    /// The wiki has no rule and no share link.
    None,
    /// Nothing is to be said of this page.
    Elsewhere,
    Protected(Protected),
    /// It is seen by a share link.
    Shared,
}

impl Notice {
    pub fn header(self) -> Option<(HeaderName, HeaderValue)> {
        let word = match self {
            Self::None => return None,
            Self::Elsewhere => "elsewhere",
            Self::Protected(Protected::Reading) => "reading",
            Self::Protected(Protected::Writing) => "writing",
            Self::Shared => "shared",
        };
        Some((HeaderName::from_static("x-ottergate-protection"), HeaderValue::from_static(word)))
    }
}

/// With the permit to show the page under, if that is another. A write keeps its flags, since what
/// it does is judged, and not its address.
pub async fn at_page(
    preferences: &PreferenceCache,
    permit: &PreparedPermit,
    target: &Target,
    head: &Parts,
) -> (Option<PreparedPermit>, Notice) {
    let (wiki, path) = (permit.wiki(), target.path.decoded());
    if !wiki.has_rules_or_shares() {
        return (None, Notice::None);
    }
    if permit.cut().is_some_and(Cut::is_a_links) {
        return (None, Notice::Shared);
    }
    if !head.method.is_safe() || path.starts_with("/-/") || is_part_of_every_page(path) {
        return (None, Notice::Elsewhere);
    }
    let front = match path {
        "/" => Box::pin(permit.served().preferences(preferences)).await,
        _ => None,
    };
    let path = front.as_ref().map_or(path, |preferences| &preferences.home);
    match wiki.policy.protection_of(path) {
        None => (None, Notice::Elsewhere),
        Some(_) if permit.cut().is_some_and(|cut| !cut.shows(path)) => {
            (Some(permit.at_page(path)), Notice::Elsewhere)
        }
        Some(kind) => (Some(permit.at_page(path)), Notice::Protected(kind)),
    }
}

/// Whether Otterwiki may read or change the sender's drafts. A save's draft is the gateway's to end.
pub fn concerns_drafts(permit: &Permit, target: &Target, head: &Parts) -> bool {
    let path = target.path.decoded();
    let names_them =
        path.split('/').any(|word| matches!(word, "edit" | "draft" | "housekeeping" | "rename"));
    permit.flags().contains(Flags::WRITE)
        && match permit.action() {
            Action::Save => false,
            Action::Change if !head.method.is_safe() => {
                !path.ends_with("attachments") && !path.ends_with("attachment")
            }
            _ => names_them || target.path.query_value("edit").is_some(),
        }
}
