//! Where a request is going. Host and path are made canonical here, once.

mod actions;
mod client;
mod host;
mod path;
mod return_to;
mod share_links;
mod site;

use std::net::IpAddr;
use std::sync::Arc;

pub use actions::Action;
use actions::Class;
pub use client::Client;

pub use host::{canonical as canonical_host, of_request as host_of};
use http::Method;
use http::header::{AUTHORIZATION, COOKIE};
use http::request::Parts;
pub use path::RequestPath;
pub use return_to::{ReturnTo, login_url};
pub use share_links::{ShareLinks, is_part_of_every_page};

pub use site::Site;

use crate::access::Visibility;
use crate::base::names::path_below;
use crate::config::Config;
use crate::store::{View, Wiki};
use crate::web::Refusal;

pub const RESOURCE_METADATA: &str = "/.well-known/oauth-protected-resource";

pub const SERVER_METADATA: &str = "/.well-known/oauth-authorization-server";

/// On the platform host.
pub const ALL_WIKIS: &str = "/app/mcp";

#[derive(Clone)]
pub struct Target {
    pub client: Client,
    pub site: Site,
    /// Within the site.
    pub path: RequestPath,
    pub destination: Destination,
    pub shares: ShareLinks,
}

#[derive(Clone)]
pub enum Destination {
    Gateway(Credentials),
    Wiki(Arc<Wiki>, Action),
    /// MCP for all the wikis that a consent names.
    AllWikis,
    Redirect(String),
    /// The same request belongs at this URL.
    Moved(String),
    /// A browser asks whether another origin may call.
    Preflight,
}

impl Destination {
    fn is_our_rest(&self) -> bool {
        matches!(self, Self::Wiki(wiki, action) if action.is_rest() && wiki.upstream.is_none())
    }

    pub fn is_for_any_origin(&self) -> bool {
        matches!(
            self,
            Self::Preflight
                | Self::Moved(_)
                | Self::AllWikis
                | Self::Gateway(Credentials::AnyOrigin)
                | Self::Wiki(_, Action::Mcp)
        )
    }
}

/// Whether a route of the gateway's own cares who is asking. Where it does not, the request is
/// anonymous, so it may come from another site or carry some other kind of `Authorization`.
#[derive(Clone, Copy, PartialEq)]
pub enum Credentials {
    Read,
    IgnoredOnPost,
    Ignored,
    /// Ignored, and pages on other origins may read the answer.
    AnyOrigin,
}

impl Target {
    pub fn action(&self) -> Option<Action> {
        match self.destination {
            Destination::Wiki(_, action) => Some(action),
            _ => None,
        }
    }

    /// Whether it is part of a wiki that anyone may read.
    pub fn is_public(&self) -> bool {
        matches!(&self.destination, Destination::Wiki(wiki, _) if wiki.visibility() == Visibility::Public)
    }

    /// A word for the way in, for metrics.
    pub fn kind(&self) -> &'static str {
        match self.action() {
            None if self.is_for_all_wikis() => "mcp",
            None => "gateway",
            Some(Action::Mcp) => "mcp",
            Some(action) if action.is_rest() => "rest",
            Some(action) if action.is_git() => "git",
            Some(_) => "page",
        }
    }

    /// Whether it only asks if the gateway is alive, or ready.
    pub fn is_a_probe(&self) -> bool {
        matches!(self.destination, Destination::Gateway(Credentials::Ignored))
            && matches!(self.path.decoded(), "/healthz" | "/readyz")
    }

    /// As opposed to an upstream's.
    pub fn is_our_mcp(&self) -> bool {
        self.is_for_all_wikis()
            || matches!(&self.destination, Destination::Wiki(wiki, Action::Mcp) if wiki.upstream.is_none())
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

    pub fn is_our_rest(&self) -> bool {
        self.destination.is_our_rest()
    }

    pub fn reads_credentials(&self, method: &Method) -> bool {
        match self.destination {
            Destination::Gateway(Credentials::Ignored | Credentials::AnyOrigin)
            | Destination::Moved(_)
            | Destination::Preflight => false,
            Destination::Gateway(Credentials::IgnoredOnPost) => method.is_safe(),
            _ => true,
        }
    }
}

/// The paths that the gateway answers itself. Every other path belongs to a wiki.
#[derive(Clone, Default)]
pub struct OwnPaths {
    pub on_platform: matchit::Router<Credentials>,
    pub on_wikis: matchit::Router<Credentials>,
}

pub struct Router {
    pub config: Arc<Config>,
    pub own_paths: OwnPaths,
}

impl Router {
    pub async fn route(
        &self,
        view: View<'_>,
        peer: IpAddr,
        head: &Parts,
    ) -> Result<Target, Refusal> {
        let client = Client::of(peer, &head.headers, &self.config.trusted_proxies);
        if self.config.auth.dev_mode && client.through_proxy && !client.proxy_is_trusted {
            return Err(Refusal::DEV_MODE_BEHIND_PROXY);
        }
        if !is_served(&head.method) {
            return Err(Refusal::METHOD_NOT_ALLOWED);
        }
        let mut path = RequestPath::parse(&head.uri)?;
        let (platform, asks_for_health) =
            (&self.config.public_url, matches!(path.decoded(), "/healthz" | "/readyz"));
        let mut name = match host::of_request(head, client.forwarded_host.as_deref()) {
            // HAProxy's check names no host.
            Err(_) if asks_for_health && !head.headers.contains_key(http::header::HOST) => {
                platform.host().to_owned()
            }
            name => name?,
        };
        let by_address = host::is_ip_address(&name) && name != platform.host();
        // ATProto sends a client on localhost back to 127.0.0.1, where it has no cookies.
        let is_stray_callback = by_address
            && platform.is_local()
            && path_below(path.decoded(), platform.path()) == Some("/auth/callback");
        // Load balancers ask by address too, and at the root.
        let is_a_probe = (by_address || name == platform.host()) && asks_for_health;
        if is_stray_callback {
            name = platform.host().to_owned();
        }
        let (site, has_moved) = match is_a_probe {
            true => (Site::platform(&self.config, view).await?, false),
            false => self.locate(view, head, &name, &mut path).await?,
        };
        if has_moved {
            let destination = Destination::Moved(format!("{}{}", site.url, path.with_query()));
            return Ok(Target { client, site, path, destination, shares: ShareLinks::default() });
        }
        let shares = ShareLinks::take(&self.config, &site, &mut path, &head.headers);
        let destination = if let Some(address) = shares.moved_from(&path) {
            Destination::Redirect(address)
        } else if is_stray_callback {
            Destination::Redirect(format!("{platform}{}", path.with_query()))
        } else {
            match self.destination(&site, &path, head)? {
                other if head.method != Method::OPTIONS => other,
                open if open.is_for_any_origin() => Destination::Preflight,
                rest if self.config.widget && rest.is_our_rest() => Destination::Preflight,
                other => other,
            }
        };
        Ok(Target { client, site, path, destination, shares })
    }

    /// For a request that cannot be routed without the database. It leads nowhere, but a refusal can
    /// say where to send it again.
    pub fn unplaced(&self, peer: IpAddr, head: &Parts) -> Result<Target, Refusal> {
        let client = Client::of(peer, &head.headers, &self.config.trusted_proxies);
        let url = self
            .config
            .public_url
            .at(host::of_request(head, client.forwarded_host.as_deref())?, "");
        let site = Site { url, is_platform: false, wiki: None };
        let (mut path, destination) =
            (RequestPath::parse(&head.uri)?, Destination::Gateway(Credentials::Ignored));
        // Only so that no link's secret is left in the path.
        ShareLinks::take(&self.config, &site, &mut path, &head.headers);
        Ok(Target { client, site, path, destination, shares: ShareLinks::default() })
    }

    /// Takes the site's own path off `path`. Also says whether the request belongs at another address.
    async fn locate(
        &self,
        view: View<'_>,
        head: &Parts,
        name: &str,
        path: &mut RequestPath,
    ) -> Result<(Site, bool), Refusal> {
        // RFC 8414 and RFC 9728 put these before a site's path.
        let before =
            |start: &'static str| path_below(path.decoded(), start).map(|rest| (start, rest));
        let (start, rest) = [RESOURCE_METADATA, SERVER_METADATA]
            .into_iter()
            .find_map(before)
            .unwrap_or(("", path.decoded()));
        let Some(mut found) = Site::find(&self.config, view, name, rest).await? else {
            let is_ours =
                !host::is_ip_address(name) && Site::is_at(&self.config, view, name).await?;
            return Err(if is_ours || name == self.config.public_url.host() {
                Refusal::UNKNOWN_PATH
            } else {
                Refusal::UNKNOWN_HOST
            });
        };
        // A browser takes `/a/..%2Fb/` to be in `/a/`.
        if (found.taken > 0 || self.config.has_wikis_at_paths) && path.has_climbed {
            return Err(Refusal::BAD_PATH);
        }
        // An editor that was open before a rename has its session at the old address, and must not lose its text.
        if found.has_moved
            && !head.method.is_safe()
            && head.headers.contains_key(COOKIE)
            && !head.headers.contains_key(AUTHORIZATION)
        {
            (found.site.url, found.has_moved) =
                (self.config.public_url.at(name, &rest[..found.taken]), false);
        }
        // Without its slash, a front page's relative links would lead out of the site.
        let lacks_slash = start.is_empty() && found.taken == rest.len();
        path.remove(start.len()..start.len() + found.taken);
        Ok((found.site, found.has_moved || lacks_slash))
    }

    fn destination(
        &self,
        site: &Site,
        path: &RequestPath,
        head: &Parts,
    ) -> Result<Destination, Refusal> {
        if site.is_platform && path.decoded().trim_end_matches('/') == ALL_WIKIS {
            return Ok(Destination::AllWikis);
        }
        let own =
            if site.is_platform { &self.own_paths.on_platform } else { &self.own_paths.on_wikis };
        let is_upstreams = site.wiki.as_ref().is_some_and(|wiki| wiki.upstream.is_some())
            && path.decoded().starts_with("/api/v1/");
        if let Some(found) = own.at(path.encoded()).ok().filter(|_| !is_upstreams) {
            return Ok(Destination::Gateway(*found.value));
        }
        let Some(wiki) = site.wiki.clone() else {
            let is_front_door = path.decoded() == "/";
            return is_front_door
                .then(|| Destination::Redirect("/app".into()))
                .ok_or(Refusal::NOT_FOUND);
        };
        // Its editors can run script, and it does not know of the path.
        if wiki.upstream.is_some() && (site.is_platform || !site.url.path().is_empty()) {
            return Err(Refusal::UPSTREAM_AT_A_PATH);
        }
        // An attachment installed as a service worker would see every later request, sign-in too.
        if head.headers.contains_key("service-worker") {
            return Err(Refusal::NOT_FOUND);
        }
        let git =
            actions::git_at_any_address(&head.method, path).filter(|_| wiki.upstream.is_none());
        match git.map_or_else(|| actions::classify(&head.method, path), Class::Open) {
            Class::Open(action) => Ok(Destination::Wiki(wiki, action)),
            Class::Closed => Err(Refusal::CLOSED_ROUTE),
            Class::Logout => Ok(Destination::Redirect("/auth/logout".into())),
            Class::Login => {
                let next = path.query_value("next").unwrap_or_else(|| "/".into());
                let prefix = if next.starts_with('/') { site.url.path() } else { "" };
                Ok(Destination::Redirect(login_url(&format!("{prefix}{next}"))))
            }
        }
    }
}

/// Python servers upper-case the method, so an unknown one such as `head` must not pass.
fn is_served(method: &Method) -> bool {
    [
        Method::GET,
        Method::POST,
        Method::HEAD,
        Method::PUT,
        Method::PATCH,
        Method::DELETE,
        Method::OPTIONS,
    ]
    .contains(method)
}
