//! The result of routing: which site a request is for, and what it asks of that site.

use std::sync::Arc;

use http::Method;

use super::share_links::ShareLinks;
use super::{Action, Client, RequestPath, Site};
use crate::access::Visibility;
use crate::store::Wiki;

#[derive(Clone)]
pub struct Target {
    pub client: Client,
    pub site: Site,
    /// The path within the site, which lacks the site's own path.
    pub path: RequestPath,
    pub destination: Destination,
    pub shares: ShareLinks,
}

#[derive(Clone)]
pub enum Destination {
    /// A route that the gateway answers itself.
    Gateway(CredentialUse),
    Wiki(Arc<Wiki>, Action),
    /// The MCP endpoint for all the wikis that a consent names.
    AllWikis,
    /// The browser is sent on to this address.
    Redirect(String),
    /// The same request belongs at this URL.
    Moved(String),
    /// A browser asks whether a page on another origin may call.
    Preflight,
}

/// Whether a route of the gateway's own cares who is asking. Where it does not, the request is
/// anonymous, so it may come from another site or carry some other kind of `Authorization`.
#[derive(Clone, Copy, PartialEq)]
pub enum CredentialUse {
    Read,
    /// Credentials are read only if the request's method is safe.
    IgnoredOnPost,
    Ignored,
    /// Credentials are ignored, and pages on other origins may read the answer.
    AnyOrigin,
}

impl Target {
    /// Returns `None` if the request is not for one wiki.
    pub fn action(&self) -> Option<Action> {
        match self.destination {
            Destination::Wiki(_, action) => Some(action),
            _ => None,
        }
    }

    /// Whether the request is for a wiki that anyone may read.
    pub fn is_public(&self) -> bool {
        match &self.destination {
            Destination::Wiki(wiki, _) => wiki.visibility() == Visibility::Public,
            _ => false,
        }
    }

    /// Returns the label under which the metrics count this request.
    pub fn metrics_label(&self) -> &'static str {
        match self.action() {
            None if self.is_for_all_wikis() => "mcp",
            None => "gateway",
            Some(Action::Mcp) => "mcp",
            Some(action) if action.is_rest() => "rest",
            Some(action) if action.is_git() => "git",
            Some(_) => "page",
        }
    }

    /// Whether the request only asks if the gateway is alive, or ready.
    pub fn is_a_probe(&self) -> bool {
        matches!(self.destination, Destination::Gateway(CredentialUse::Ignored))
            && self.path.is_health_check()
    }

    /// Whether the request is for an MCP endpoint that the gateway serves, and not an upstream.
    pub fn is_our_mcp(&self) -> bool {
        match &self.destination {
            Destination::AllWikis => true,
            Destination::Wiki(wiki, Action::Mcp) => wiki.upstream.is_none(),
            _ => false,
        }
    }

    /// Whether the request is for a REST API that the gateway serves, and not an upstream.
    pub fn is_our_rest(&self) -> bool {
        self.destination.is_our_rest()
    }

    pub fn is_for_all_wikis(&self) -> bool {
        matches!(self.destination, Destination::AllWikis)
    }

    pub fn is_management_api(&self) -> bool {
        let path = self.path.decoded();
        self.site.is_platform
            && self.action().is_none()
            && path.starts_with("/api/")
            && !path.starts_with("/api/v1/")
    }

    pub fn reads_credentials(&self, method: &Method) -> bool {
        match self.destination {
            Destination::Gateway(CredentialUse::Ignored | CredentialUse::AnyOrigin)
            | Destination::Moved(_)
            | Destination::Preflight => false,
            Destination::Gateway(CredentialUse::IgnoredOnPost) => method.is_safe(),
            _ => true,
        }
    }
}

impl Destination {
    pub(super) fn is_our_rest(&self) -> bool {
        matches!(self, Self::Wiki(wiki, action) if action.is_rest() && wiki.upstream.is_none())
    }

    /// Whether pages on any origin may read the answer.
    pub fn is_for_any_origin(&self) -> bool {
        matches!(
            self,
            Self::Preflight
                | Self::Moved(_)
                | Self::AllWikis
                | Self::Gateway(CredentialUse::AnyOrigin)
                | Self::Wiki(_, Action::Mcp)
        )
    }
}
