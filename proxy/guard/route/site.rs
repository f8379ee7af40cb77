//! Finds which of our sites an address is in: the platform, or a wiki at a host or under a path.

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use url::Url;

use super::host::{self, Host};
use super::{ALL_WIKIS, RequestPath};
use crate::base::names::{PublicUrl, Slug, WikiId, path_below};
use crate::config::Config;
use crate::store::{View, Wiki};
use crate::web::Refusal;

#[derive(Clone, Debug)]
pub struct Site {
    pub url: PublicUrl,
    pub is_platform: bool,
    /// The site's wiki. For the platform that is the root wiki, if there is one.
    pub wiki: Option<Arc<Wiki>>,
}

/// The site that an address is in.
pub struct SiteMatch {
    pub site: Site,
    /// How many bytes at the start of the address's path name the site.
    pub prefix_length: usize,
    /// Whether the address is one that the site no longer has.
    pub has_moved: bool,
}

pub struct PageAddress {
    pub site: Site,
    /// The page's decoded path in `site`.
    pub path: String,
}

impl Site {
    /// Returns the wiki that this site's session cookies are tied to. The platform's cookies are
    /// tied to none, even if it has a root wiki.
    pub fn cookie_wiki(&self) -> Option<WikiId> {
        if self.is_platform {
            return None;
        }
        self.wiki.as_ref().map(|wiki| wiki.id)
    }

    /// Whether an OAuth resource is the MCP endpoint that serves several wikis.
    pub fn is_resource_for_all_wikis(config: &Config, resource: &str) -> bool {
        let Some(base) = resource.trim_end_matches('/').strip_suffix(ALL_WIKIS) else {
            return false;
        };
        base.parse::<PublicUrl>().is_ok_and(|base| base == config.public_url)
    }

    /// Finds the site that an OAuth resource or audience names, by the address of the site itself
    /// or of one of its APIs.
    pub async fn of_resource(
        config: &Config,
        view: View<'_>,
        resource: &str,
    ) -> Result<Option<Self>, Refusal> {
        let bare = resource.strip_suffix('/').unwrap_or(resource);
        let base = bare.strip_suffix("/mcp").or(bare.strip_suffix("/api/v1")).unwrap_or(bare);
        let Ok(base) = base.parse::<PublicUrl>() else { return Ok(None) };
        let found = Self::find(config, view, base.host(), base.path()).await?;
        Ok(found.map(|found| found.site).filter(|site| site.url == base))
    }

    /// Returns the site that a page's address is in, and the page's decoded path in that site.
    pub async fn of_url(
        config: &Config,
        view: View<'_>,
        url: &Url,
    ) -> Result<Option<PageAddress>, Refusal> {
        let host_name = url.host_str().unwrap_or_default();
        let path = RequestPath::of_decoded(&percent_decode_str(url.path()).decode_utf8_lossy());
        let Some(found) = Self::find(config, view, host_name, path.decoded()).await? else {
            return Ok(None);
        };
        let path_in_site = path.decoded()[found.prefix_length..].to_owned();
        Ok(Some(PageAddress { site: found.site, path: path_in_site }))
    }

    /// Whether any of our sites is on this host.
    pub async fn is_our_host(
        config: &Config,
        view: View<'_>,
        host_name: &str,
    ) -> Result<bool, Refusal> {
        Ok(match Host::classify(host_name, config.public_url.host()) {
            Host::Platform => true,
            Host::Wiki(slug) => Self::find_by_slug(config, view, &slug).await?.is_some(),
            Host::Other => view.wikis_at(host_name).await?.is_some(),
        })
    }

    /// Finds the site that an address is in. Both `host_name` and `path` must be canonical.
    pub async fn find(
        config: &Config,
        view: View<'_>,
        host_name: &str,
        path: &str,
    ) -> Result<Option<SiteMatch>, Refusal> {
        match Host::classify(host_name, config.public_url.host()) {
            Host::Platform => Self::find_on_platform_host(config, view, path).await,
            Host::Wiki(slug) => {
                let Some(found) = Self::find_by_slug(config, view, &slug).await? else {
                    return Ok(None);
                };
                // While wikis are at paths, a wiki's subdomain only leads to its path.
                let has_moved = found.has_moved || config.has_wikis_at_paths;
                Ok(Some(SiteMatch { has_moved, ..found }))
            }
            Host::Other if host::is_ip_address(host_name) => Ok(None),
            Host::Other => Self::find_on_custom_domain(config, view, host_name, path).await,
        }
    }

    pub(super) async fn platform(config: &Config, view: View<'_>) -> Result<Self, Refusal> {
        let wiki = match &config.root_wiki {
            Some(slug) => view.wiki(slug).await?,
            None => None,
        };
        Ok(Self { url: config.public_url.clone(), is_platform: true, wiki })
    }

    async fn find_on_platform_host(
        config: &Config,
        view: View<'_>,
        path: &str,
    ) -> Result<Option<SiteMatch>, Refusal> {
        let platform_path = config.public_url.path();
        let Some(rest) = path_below(path, platform_path) else { return Ok(None) };
        if config.has_wikis_at_paths
            && let Some(slug) = Slug::at_start_of_path(rest)
            && let Some(found) = Self::find_by_slug(config, view, &slug).await?
        {
            let prefix_length = platform_path.len() + "/".len() + slug.as_str().len();
            return Ok(Some(SiteMatch { prefix_length, ..found }));
        }
        let site = Self::platform(config, view).await?;
        Ok(Some(SiteMatch { site, prefix_length: platform_path.len(), has_moved: false }))
    }

    /// Several wikis may share a custom domain. The longest of their paths that fits wins.
    async fn find_on_custom_domain(
        config: &Config,
        view: View<'_>,
        host_name: &str,
        path: &str,
    ) -> Result<Option<SiteMatch>, Refusal> {
        let Some(wikis) = view.wikis_at(host_name).await? else { return Ok(None) };
        let fitting = wikis.iter().filter(|(wiki_path, _)| path_below(path, wiki_path).is_some());
        let Some((wiki_path, wiki)) = fitting.max_by_key(|(wiki_path, _)| wiki_path.len()) else {
            return Ok(None);
        };
        // An upstream wiki's editors can run script, which would reach the host's other wikis.
        if wikis.len() > 1 && wiki.upstream.is_some() {
            return Err(Refusal::UPSTREAM_AT_A_PATH);
        }
        let url = config.public_url.at(host_name, wiki_path);
        let site = Self { url, is_platform: false, wiki: Some(wiki.clone()) };
        Ok(Some(SiteMatch { site, prefix_length: wiki_path.len(), has_moved: false }))
    }

    /// Finds the wiki that has this slug, or else the one that once had it.
    async fn find_by_slug(
        config: &Config,
        view: View<'_>,
        slug: &Slug,
    ) -> Result<Option<SiteMatch>, Refusal> {
        let mut wiki = view.wiki(slug).await?;
        if wiki.is_none() {
            wiki = view.wiki_once_named(slug).await?;
        }
        let Some(wiki) = wiki else { return Ok(None) };
        let has_moved = wiki.slug != *slug;
        let url = config.own_url_of(&wiki.slug);
        let site = Self { url, is_platform: false, wiki: Some(wiki) };
        Ok(Some(SiteMatch { site, prefix_length: 0, has_moved }))
    }
}
