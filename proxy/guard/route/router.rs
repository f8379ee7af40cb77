//! Routes a request: first to its site, then to its destination there.

use std::net::IpAddr;
use std::sync::Arc;

use http::Method;
use http::header::{AUTHORIZATION, COOKIE, HOST};
use http::request::Parts;

use super::actions::{self, Class};
use super::share_links::ShareLinks;
use super::{
    ALL_WIKIS, Client, CredentialUse, Destination, RESOURCE_METADATA, RequestPath, SERVER_METADATA,
    Site, Target, host, login_url,
};
use crate::base::names::path_below;
use crate::config::Config;
use crate::store::{View, Wiki};
use crate::web::Refusal;

/// Python servers upper-case the method, so an unknown one such as `head` must not pass.
const SERVED_METHODS: [Method; 7] = [
    Method::GET,
    Method::POST,
    Method::HEAD,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
    Method::OPTIONS,
];

/// The paths that the gateway answers itself. Every other path belongs to a wiki.
#[derive(Clone, Default)]
pub struct OwnPaths {
    pub on_platform: matchit::Router<CredentialUse>,
    pub on_wikis: matchit::Router<CredentialUse>,
}

pub struct Router {
    pub config: Arc<Config>,
    pub own_paths: OwnPaths,
}

/// The site that a request is for.
struct RequestedSite {
    site: Site,
    /// Whether the request must be sent again, to the site's proper address.
    needs_redirect: bool,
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
        if !SERVED_METHODS.contains(&head.method) {
            return Err(Refusal::METHOD_NOT_ALLOWED);
        }
        let mut path = RequestPath::parse(&head.uri)?;
        let host_name = self.host_name(head, &client, &path)?;

        let platform = &self.config.public_url;
        let is_platform_host = host_name == platform.host();
        let is_other_ip_address = host::is_ip_address(&host_name) && !is_platform_host;
        // ATProto sends a client on localhost back to 127.0.0.1, where it has no cookies.
        let is_stray_callback = is_other_ip_address
            && platform.is_local()
            && path_below(path.decoded(), platform.path()) == Some("/auth/callback");
        // Load balancers may ask by IP address, and ask at the root whatever the platform's path.
        let is_a_probe = (is_other_ip_address || is_platform_host) && path.is_health_check();

        let RequestedSite { site, needs_redirect } = if is_a_probe {
            RequestedSite { site: Site::platform(&self.config, view).await?, needs_redirect: false }
        } else {
            let host_name = if is_stray_callback { platform.host() } else { &host_name };
            self.find_site(view, head, host_name, &mut path).await?
        };
        if needs_redirect {
            let destination = Destination::Moved(format!("{}{}", site.url, path.with_query()));
            return Ok(Target { client, site, path, destination, shares: ShareLinks::default() });
        }

        let shares = ShareLinks::take(&self.config, &site, &mut path, &head.headers);
        let destination = if let Some(address) = shares.redirect_from(&path) {
            Destination::Redirect(address)
        } else if is_stray_callback {
            Destination::Redirect(format!("{platform}{}", path.with_query()))
        } else {
            let destination = self.destination(&site, &path, head)?;
            if self.is_preflight(head, &destination) { Destination::Preflight } else { destination }
        };
        Ok(Target { client, site, path, destination, shares })
    }

    /// Makes a target for a request that cannot be routed because the database is out of reach.
    /// The target leads nowhere, but lets a refusal say where to send the request again.
    pub fn route_without_database(&self, peer: IpAddr, head: &Parts) -> Result<Target, Refusal> {
        let client = Client::of(peer, &head.headers, &self.config.trusted_proxies);
        let host_name = host::of_request(head, client.forwarded_host.as_deref())?;
        let url = self.config.public_url.at(host_name, "");
        let site = Site { url, is_platform: false, wiki: None };
        let mut path = RequestPath::parse(&head.uri)?;
        // The links are taken only so that no link's secret is left in the path.
        ShareLinks::take(&self.config, &site, &mut path, &head.headers);
        let destination = Destination::Gateway(CredentialUse::Ignored);
        Ok(Target { client, site, path, destination, shares: ShareLinks::default() })
    }

    fn host_name(
        &self,
        head: &Parts,
        client: &Client,
        path: &RequestPath,
    ) -> Result<String, Refusal> {
        match host::of_request(head, client.forwarded_host.as_deref()) {
            // HAProxy's health check names no host.
            Err(_) if path.is_health_check() && !head.headers.contains_key(HOST) => {
                Ok(self.config.public_url.host().to_owned())
            }
            outcome => outcome,
        }
    }

    /// Finds the site that a request is for, and takes the site's own path out of `path`.
    async fn find_site(
        &self,
        view: View<'_>,
        head: &Parts,
        host_name: &str,
        path: &mut RequestPath,
    ) -> Result<RequestedSite, Refusal> {
        let site_path_start = metadata_prefix(path.decoded()).len();
        let rest = &path.decoded()[site_path_start..];
        let Some(mut found) = Site::find(&self.config, view, host_name, rest).await? else {
            if self.is_our_host(view, host_name).await? {
                return Err(Refusal::UNKNOWN_PATH);
            }
            return Err(Refusal::UNKNOWN_HOST);
        };
        // A browser takes `/a/..%2Fb/` to be in `/a/`, while we would take it to be in `/b/`.
        let paths_name_sites = found.prefix_length > 0 || self.config.has_wikis_at_paths;
        if paths_name_sites && path.had_parent_segment {
            return Err(Refusal::BAD_PATH);
        }
        // An editor that was open before a rename has its session at the old address, and must not
        // lose its text.
        let is_change_by_cookie = !head.method.is_safe()
            && head.headers.contains_key(COOKIE)
            && !head.headers.contains_key(AUTHORIZATION);
        if found.has_moved && is_change_by_cookie {
            found.site.url = self.config.public_url.at(host_name, &rest[..found.prefix_length]);
            found.has_moved = false;
        }
        // Without its slash, a front page's relative links would lead out of the site.
        let lacks_slash = site_path_start == 0 && found.prefix_length == rest.len();
        path.remove_site_path(site_path_start..site_path_start + found.prefix_length);
        Ok(RequestedSite { site: found.site, needs_redirect: found.has_moved || lacks_slash })
    }

    async fn is_our_host(&self, view: View<'_>, host_name: &str) -> Result<bool, Refusal> {
        if host::is_ip_address(host_name) {
            return Ok(host_name == self.config.public_url.host());
        }
        Site::is_our_host(&self.config, view, host_name).await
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
        let own_paths =
            if site.is_platform { &self.own_paths.on_platform } else { &self.own_paths.on_wikis };
        let is_for_upstream_api = site.wiki.as_ref().is_some_and(|wiki| wiki.upstream.is_some())
            && path.decoded().starts_with("/api/v1/");
        if !is_for_upstream_api && let Ok(own_route) = own_paths.at(path.encoded()) {
            return Ok(Destination::Gateway(*own_route.value));
        }
        match &site.wiki {
            Some(wiki) => destination_in_wiki(wiki, site, path, head),
            None if path.decoded() == "/" => Ok(Destination::Redirect("/app".into())),
            None => Err(Refusal::NOT_FOUND),
        }
    }

    /// Whether the request is an `OPTIONS` for something that pages on other origins may call.
    fn is_preflight(&self, head: &Parts, destination: &Destination) -> bool {
        let is_for_the_widget = self.config.offers_mcp_widget && destination.is_our_rest();
        head.method == Method::OPTIONS && (destination.is_for_any_origin() || is_for_the_widget)
    }
}

/// Returns the path of OAuth metadata that `path` starts with, or else nothing. RFC 8414 and
/// RFC 9728 put those paths before a site's own path.
fn metadata_prefix(path: &str) -> &'static str {
    let mut prefixes = [RESOURCE_METADATA, SERVER_METADATA].into_iter();
    prefixes.find(|prefix| path_below(path, prefix).is_some()).unwrap_or("")
}

fn destination_in_wiki(
    wiki: &Arc<Wiki>,
    site: &Site,
    path: &RequestPath,
    head: &Parts,
) -> Result<Destination, Refusal> {
    // An upstream wiki needs a host of its own: its editors can run script, and it does not know
    // of a site's path.
    if wiki.upstream.is_some() && (site.is_platform || !site.url.path().is_empty()) {
        return Err(Refusal::UPSTREAM_AT_A_PATH);
    }
    // An attachment installed as a service worker would see every later request, sign-in too.
    if head.headers.contains_key("service-worker") {
        return Err(Refusal::NOT_FOUND);
    }
    if wiki.upstream.is_none()
        && let Some(action) = actions::git_at_any_address(&head.method, path)
    {
        return Ok(Destination::Wiki(wiki.clone(), action));
    }
    match actions::classify(&head.method, path) {
        Class::Open(action) => Ok(Destination::Wiki(wiki.clone(), action)),
        Class::Closed => Err(Refusal::CLOSED_ROUTE),
        Class::Logout => Ok(Destination::Redirect("/auth/logout".into())),
        Class::Login => {
            let next = path.query_value("next").unwrap_or_else(|| "/".into());
            let prefix = if next.starts_with('/') { site.url.path() } else { "" };
            Ok(Destination::Redirect(login_url(&format!("{prefix}{next}"))))
        }
    }
}
