//! The operator's configuration: a TOML file, overlaid by the environment.
//!
//! Most tables are read in a file named after them. `docs/configuration.md` lists every key.

mod addresses;
mod api;
mod auth;
pub mod data_dir;
mod embeddings;
mod limits;
mod log;
mod mail;
mod mirror;
mod oauth;
mod otterwiki;
mod outbound;
mod plans;
mod providers;
mod roots;
mod section;
mod shared;
mod text;
mod tls;
mod warnings;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

pub use addresses::server_url;
use addresses::{network, socket_address};
use anyhow::{Context, Result, bail};
pub use api::Api;
pub use auth::Auth;
pub use embeddings::Embeddings;
use ipnet::IpNet;
pub use limits::{Limits, Workers};
pub use log::{Log, LogFormat, LogLevel};
pub use mail::{Mail, MailSecurity};
pub use mirror::Mirror;
pub use oauth::{Issuer, OAuth};
pub use otterwiki::Otterwiki;
pub use outbound::Outbound;
pub use providers::{
    APPLE, Atproto, GITHUB, GOOGLE, Github, MICROSOFT, Oidc, Preset, Protocol, Provider,
};
pub use roots::Roots;
use section::{Reader, Section};
pub use text::{decode as decode_text, read as read_text};
pub use tls::{Acme, CertificateFiles, Tls};

use crate::access::plans::{Plan, Plans};
use crate::base::clock::days;
use crate::base::names::{PublicUrl, Slug, word_enum};
use crate::base::secret::Secret;
use crate::store::{Identity, Store, Wiki};
use data_dir::DataDir;

pub const DEFAULT_FILE: &str = "ottergate.toml";

const SYSTEM_FILE: &str = "/etc/ottergate/ottergate.toml";

pub struct Config {
    pub public_url: PublicUrl,
    /// Whether wikis are at paths below `public_url`, and not at its subdomains.
    pub has_wikis_at_paths: bool,
    pub listen: SocketAddr,
    pub tls: Tls,
    pub metrics_listen: Option<SocketAddr>,
    pub data_dir: DataDir,
    /// A wiki that is also served at `public_url` itself.
    pub root_wiki: Option<Slug>,
    pub trusted_proxies: Vec<IpNet>,
    pub auth: Auth,
    /// The memory that the page cache may take. Zero turns it off.
    pub cache_bytes: u64,
    /// The disk that excerpts may take, beyond those in use.
    pub excerpt_bytes: u64,
    /// The disk that local copies of wikis in object storage may take, beyond those in use.
    pub replica_bytes: u64,
    /// Whether share links can be made and used.
    pub share_links: bool,
    pub plans: Plans,
    pub audit_retention: Duration,
    pub oauth: OAuth,
    pub api: Api,
    pub mail: Option<Mail>,
    /// The key of SCIM clients. Without one, SCIM is off.
    pub scim_key: Option<Secret>,
    pub embeddings: Option<Embeddings>,
    /// Whether MCP clients are offered the page widget.
    pub offers_mcp_widget: bool,
    pub mirror: Mirror,
    pub otterwiki: Otterwiki,
    pub workers: Workers,
    pub limits: Limits,
    pub outbound: Outbound,
    pub log: Log,
    /// The `OTTERGATE_*` variables that name no key. Container platforms set some of their own, so
    /// these are reported and not refused.
    unknown_variables: Vec<String>,
}

word_enum!(WikiAddresses, "a kind of address", { Subdomains = "subdomains", Paths = "paths" });

impl Config {
    /// Reads `file` and the environment. If no file is named, it takes the first of these:
    /// `ottergate.toml` in the current folder; the environment alone, if that sets `public_url`;
    /// the system's file in `/etc`.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        let environment: Vec<(String, String)> = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
            .collect();
        let environment_suffices = std::env::var_os("OTTERGATE_PUBLIC_URL").is_some();
        let local_file = Path::new(DEFAULT_FILE);
        let system_file = Path::new(SYSTEM_FILE);
        let chosen_file = match file {
            Some(file) => Some(file),
            None if local_file.exists() => Some(local_file),
            None if environment_suffices => None,
            None if system_file.exists() => Some(system_file),
            None => bail!(
                "there is no {DEFAULT_FILE} here; name one with --config (`ottergate dev` keeps \
                 its own in dev-data/), or write one with `ottergate init --public-url URL`"
            ),
        };
        let path = std::path::absolute(chosen_file.unwrap_or(local_file))?;
        let text = if chosen_file.is_some() { text::read(&path)? } else { String::new() };
        Self::parse(&text, path.parent().unwrap_or(&path), environment)
            .with_context(|| path.display().to_string())
    }

    /// Parses the text of a config file. Relative paths in it start at `folder`.
    pub fn parse(text: &str, folder: &Path, environment: Vec<(String, String)>) -> Result<Self> {
        let reader = Reader::new(folder, environment);
        let config = Self::read(reader.root(text::parse_toml(text)?));
        let unknown_variables = reader.finish()?;
        let config = config.context("public_url is missing")?;
        Ok(Self { unknown_variables, ..config })
    }

    /// Reads every key, even after a problem, so that all problems are reported at once. Returns
    /// `None` if there is no usable `public_url`.
    fn read(mut root: Section<'_>) -> Option<Self> {
        let public_url: Option<PublicUrl> = root
            .required("public_url", "the address that people open, like https://wiki.example.com");
        let has_wikis_at_paths = root.parsed("wiki_addresses") == Some(WikiAddresses::Paths);
        if !has_wikis_at_paths && public_url.as_ref().is_some_and(|url| !url.path().is_empty()) {
            root.problem(
                "public_url",
                "has a path, so wikis cannot be at subdomains; set wiki_addresses = \"paths\"",
            );
        }
        let tls = Tls::read(root.section("tls"), public_url.as_ref());
        let listen = root
            .parsed_with("listen", socket_address)
            .unwrap_or_else(|| default_listen_address(public_url.as_ref(), &tls));
        let metrics_listen = root.section("metrics").parsed_with("listen", socket_address);
        let data_folder = root.path("data_dir").unwrap_or_else(|| root.resolve("data"));
        let root_wiki = root.parsed("root_wiki");
        let trusted_proxies = root.list_with("trusted_proxies", network);

        let mail = Mail::read(root.section("mail"));
        let by_mail = mail.as_ref().is_some_and(|mail| mail.sign_in);
        let api = Api::read(root.section("api"));
        let scim_key = api::read_scim_key(root.section("scim"), &api);
        let has_scim = scim_key.is_some();
        let auth = Auth::read(root.section("auth"), public_url.as_ref(), listen, by_mail, has_scim);

        let mut cache = root.section("cache");
        let cache_bytes = cache.mib_as_bytes("pages_mib", 0..=1 << 24, 128);
        let excerpt_bytes = cache.mib_as_bytes("excerpts_mib", 0..=1 << 24, 4096);
        let replica_bytes = cache.mib_as_bytes("wikis_mib", 0..=1 << 24, 10_240);
        // Dropping the section reports its unknown keys, beside its other problems.
        drop(cache);

        let share_links = root.section("sharing").flag("links", true);
        let plans = plans::read(&mut root);
        let audit_retention = days(root.section("audit").number("retention_days", 1..=36_500, 365));
        let oauth = OAuth::read(root.section("oauth"), &auth);
        let outbound = Outbound::read(root.section("outbound"));
        let shared_settings =
            shared::read(root.section("database"), root.section("storage"), &outbound.roots);
        let data_dir = match shared_settings {
            Some(settings) => DataDir::as_a_cache(data_folder, settings),
            None => DataDir::new(data_folder),
        };
        let embeddings = Embeddings::read(root.section("embeddings"), &outbound.roots);
        let offers_mcp_widget = root.section("mcp").flag("widget", false);
        let mirror = Mirror::read(root.section("mirror"));
        let otterwiki = Otterwiki::read(root.section("otterwiki"));
        let workers = Workers::read(root.section("workers"));
        let limits = Limits::read(root.section("limits"));
        let log = Log::read(root.section("log"));
        Some(Self {
            public_url: public_url?,
            has_wikis_at_paths,
            listen,
            tls,
            metrics_listen,
            data_dir,
            root_wiki,
            trusted_proxies,
            auth,
            cache_bytes,
            excerpt_bytes,
            replica_bytes,
            share_links,
            plans,
            audit_retention,
            oauth,
            api,
            mail,
            scim_key,
            embeddings,
            offers_mcp_widget,
            mirror,
            otterwiki,
            workers,
            limits,
            outbound,
            log,
            unknown_variables: Vec::new(),
        })
    }

    /// Says why wikis cannot be at subdomains, if the config puts them there and they cannot. No
    /// wiki but `root_wiki` can then be reached.
    pub fn why_no_subdomains(&self) -> Option<&'static str> {
        if self.has_wikis_at_paths || !self.public_url.is_ip_address() {
            return None;
        }
        Some(
            "an IP address has no subdomains for wikis; set wiki_addresses = \"paths\", or for one \
             wiki root_wiki",
        )
    }

    /// Returns the keys that differ in `new` and that a reload cannot change.
    pub fn needs_restart_for(&self, new: &Self) -> Vec<&'static str> {
        let changes = [
            ("public_url", self.public_url != new.public_url),
            ("listen", self.listen != new.listen),
            ("data_dir", self.data_dir.path() != new.data_dir.path()),
            ("database or storage", !self.data_dir.shares_as(&new.data_dir)),
            ("tls", self.tls.is_on() != new.tls.is_on() || self.tls.acme != new.tls.acme),
            ("tls.http_listen", self.tls.http_listen != new.tls.http_listen),
            ("metrics.listen", self.metrics_listen != new.metrics_listen),
            ("otterwiki", self.otterwiki != new.otterwiki),
            ("workers", self.workers != new.workers),
            ("log.format", self.log.format != new.log.format),
        ];
        changes.into_iter().filter(|(_, differs)| *differs).map(|(key, _)| key).collect()
    }

    /// Opens the database, so that each user who is read from it is judged by this config.
    pub fn open_store(&self) -> Result<Store> {
        let store = self.data_dir.open_store()?;
        store.set_admission(self.auth.admission.clone());
        Ok(store)
    }

    /// Whether an account at `authority` may join, by its email address alone, a user who has
    /// signed in some other way.
    pub fn joins_by_email(&self, authority: &str) -> bool {
        // Our own links prove an address, and dev mode lets anyone be anyone.
        if authority == Identity::OURS || authority == Auth::DEV_PROVIDER {
            return true;
        }
        let mut providers = self.auth.providers.iter();
        let mut issuers = self.oauth.issuers.iter();
        providers.any(|provider| provider.joins_by_email && provider.authority() == authority)
            || issuers.any(|issuer| issuer.joins_by_email && issuer.authority == authority)
    }

    pub fn plan_of(&self, wiki: &Wiki) -> &Plan {
        self.plans.get(wiki.plan.as_deref())
    }

    /// Returns where people open a wiki. For the root wiki, that is `public_url`.
    pub fn wiki_url(&self, slug: &Slug) -> PublicUrl {
        if self.root_wiki.as_ref() == Some(slug) {
            return self.public_url.clone();
        }
        self.own_url_of(slug)
    }

    /// Returns a wiki's own subdomain or path. The root wiki has one too.
    pub fn own_url_of(&self, slug: &Slug) -> PublicUrl {
        let platform = &self.public_url;
        if self.has_wikis_at_paths {
            platform.at(platform.host(), [platform.path(), "/", slug.as_str()].concat())
        } else {
            platform.at(format!("{slug}.{}", platform.host()), "")
        }
    }
}

/// Returns where to listen if `listen` is not set. With TLS the gateway serves the public itself,
/// and without TLS it listens only on this machine.
fn default_listen_address(public_url: Option<&PublicUrl>, tls: &Tls) -> SocketAddr {
    match public_url.map(PublicUrl::port) {
        Some(port) if tls.is_on() => (Ipv6Addr::UNSPECIFIED, port).into(),
        Some(port @ 1024..) => (Ipv4Addr::LOCALHOST, port).into(),
        _ => (Ipv4Addr::LOCALHOST, 8080).into(),
    }
}

#[cfg(test)]
mod tests;
