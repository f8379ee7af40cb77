//! The operator's configuration: a TOML file, overlaid by the environment.

mod auth;
pub mod data_dir;
mod embeddings;
mod limits;
mod mail;
mod oauth;
mod otterwiki;
mod plans;
mod providers;
mod roots;
mod section;
mod shared;
mod text;
mod tls;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
pub use auth::Auth;
pub use embeddings::Embeddings;
use ipnet::IpNet;
pub use limits::{Limits, Workers};
pub use mail::{Mail, MailSecurity};
pub use oauth::{Issuer, OAuth};
pub use otterwiki::Otterwiki;
pub use providers::{
    APPLE, Atproto, GITHUB, GOOGLE, Github, MICROSOFT, Oidc, Preset, Protocol, Provider,
};
pub use roots::Roots;
use section::{Reader, Section};
pub use text::{decode as decode_text, read as read_text};
pub use tls::{Acme, CertificateFiles, Tls};

use crate::access::plans::{Plan, Plans};
use crate::base::clock::days;
use crate::base::names::{Invalid, PublicUrl, Slug, word_enum};
use crate::base::programs::SYSTEM;
use crate::base::secret::Secret;
use crate::store::{Identity, Store, Wiki};
use data_dir::DataDir;

pub const DEFAULT_FILE: &str = "ottergate.toml";

const SYSTEMS_FILE: &str = "/etc/ottergate/ottergate.toml";

pub struct Config {
    pub public_url: PublicUrl,
    /// As opposed to subdomains.
    pub has_wikis_at_paths: bool,
    pub listen: SocketAddr,
    pub tls: Tls,
    pub metrics_listen: Option<SocketAddr>,
    pub data_dir: DataDir,
    pub root_wiki: Option<Slug>,
    pub trusted_proxies: Vec<IpNet>,
    pub auth: Auth,
    /// Zero turns the page cache off.
    pub cache_bytes: u64,
    /// The disk that excerpts may take, beyond those in use.
    pub excerpt_bytes: u64,
    /// The same for the copies of wikis that are in object storage.
    pub replica_bytes: u64,
    pub share_links: bool,
    pub plans: Plans,
    pub audit_retention: Duration,
    pub oauth: OAuth,
    pub api: Api,
    pub mail: Option<Mail>,
    /// Without it, there is no SCIM.
    pub scim_key: Option<Secret>,
    pub embeddings: Option<Embeddings>,
    /// Whether MCP clients are offered the page widget.
    pub widget: bool,
    pub mirror: Mirror,
    pub otterwiki: Otterwiki,
    pub workers: Workers,
    pub limits: Limits,
    pub outbound: Outbound,
    pub log: Log,
    /// `OTTERGATE_*` variables that name no key. Container platforms set some of their own, so
    /// these are reported and not refused.
    unknown_variables: Vec<String>,
}

pub struct Api {
    /// The internal API key, and the one before it.
    pub keys: Vec<Secret>,
}

pub struct Mirror {
    /// How often a remote that is pulled from is looked at.
    pub pull_interval: Duration,
    /// Trusted for remotes, beside the system's roots.
    pub root: Option<PathBuf>,
    /// A push waits until the wiki has had no write for this long.
    pub quiet_period: Duration,
}

#[derive(Default)]
pub struct Outbound {
    /// Trusted beside the system's.
    pub roots: Roots,
    pub allow: Vec<IpNet>,
    pub dns_server: Option<SocketAddr>,
}

pub struct Log {
    pub level: LogLevel,
    pub format: LogFormat,
}

word_enum!(WikiAddresses, "a kind of address", { Subdomains = "subdomains", Paths = "paths" });
word_enum!(LogLevel, "a log level", { Error = "error", Warn = "warn", Info = "info", Debug = "debug" });
word_enum!(LogFormat, "a log format", { Text = "text", Json = "json" });

impl Config {
    /// With no `file` named, reads `ottergate.toml`, or else the environment alone, or else the system's.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        let environment: Vec<(String, String)> = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
            .collect();
        let has_own =
            Path::new(DEFAULT_FILE).exists() || std::env::var_os("OTTERGATE_PUBLIC_URL").is_some();
        let file = file.or(Some(Path::new(SYSTEMS_FILE)).filter(|file| !has_own && file.exists()));
        let path = std::path::absolute(file.unwrap_or(Path::new(DEFAULT_FILE)))?;
        let text = if file.is_some() || path.exists() {
            text::read(&path)?
        } else if std::env::var_os("OTTERGATE_PUBLIC_URL").is_some() {
            String::new()
        } else {
            bail!(
                "there is no {DEFAULT_FILE} here; name one with --config (`ottergate dev` keeps \
                 its own in dev-data/), or write one with `ottergate init --public-url URL`"
            );
        };
        Self::parse(&text, path.parent().unwrap_or(&path), environment)
            .with_context(|| path.display().to_string())
    }

    pub fn parse(text: &str, folder: &Path, environment: Vec<(String, String)>) -> Result<Self> {
        let reader = Reader::new(folder, environment);
        let config = Self::read(reader.root(text::parse_toml(text)?));
        let unknown_variables = reader.finish()?;
        Ok(Self { unknown_variables, ..config.context("public_url is missing")? })
    }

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
        let usual = match public_url.as_ref().map(PublicUrl::port) {
            Some(port) if tls.is_on() => (Ipv6Addr::UNSPECIFIED, port).into(),
            Some(port @ 1024..) => (Ipv4Addr::LOCALHOST, port).into(),
            _ => (Ipv4Addr::LOCALHOST, 8080).into(),
        };
        let listen = root.parsed_with("listen", listen_address).unwrap_or(usual);
        let metrics_listen = root.section("metrics").parsed_with("listen", listen_address);
        let folder = root.path("data_dir").unwrap_or_else(|| root.resolve("data"));
        let root_wiki = root.parsed("root_wiki");
        let trusted_proxies = root.list_with("trusted_proxies", network);
        let mail = Mail::read(root.section("mail"));
        let by_mail = mail.as_ref().is_some_and(|mail| mail.sign_in);
        let api = Api::read(root.section("api"));
        let scim_key = scim_key(root.section("scim"), &api);
        let has_scim = scim_key.is_some();
        let auth = Auth::read(root.section("auth"), public_url.as_ref(), listen, by_mail, has_scim);
        let [cache_bytes, excerpt_bytes, replica_bytes] = {
            let mut cache = root.section("cache");
            [("pages_mib", 128), ("excerpts_mib", 4096), ("wikis_mib", 10_240)]
                .map(|(key, usual)| cache.number(key, 0..=1 << 24, usual) << 20)
        };
        let share_links = root.section("sharing").flag("links", true);
        let plans = plans::read(&mut root);
        let audit_retention = days(root.section("audit").number("retention_days", 1..=36_500, 365));
        let oauth = OAuth::read(root.section("oauth"), &auth);
        let outbound = Outbound::read(root.section("outbound"));
        let data_dir = match shared::read(
            root.section("database"),
            root.section("storage"),
            &outbound.roots,
        ) {
            Some(settings) => DataDir::as_a_cache(folder, settings),
            None => DataDir::new(folder),
        };
        let embeddings = Embeddings::read(root.section("embeddings"), &outbound.roots);
        let widget = root.section("mcp").flag("widget", false);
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
            widget,
            mirror,
            otterwiki,
            workers,
            limits,
            outbound,
            log,
            unknown_variables: Vec::new(),
        })
    }

    /// What is allowed, but is worth a word.
    pub fn warnings(&self) -> Vec<String> {
        let unknown = |name| format!("the variable {name} names no config key");
        let mut warnings: Vec<String> = self.unknown_variables.iter().map(unknown).collect();
        warnings.extend(
            self.why_no_subdomains().filter(|_| self.root_wiki.is_none()).map(str::to_owned),
        );
        if !self.plans.named.is_empty() && !self.plans.named.contains_key(&self.plans.default.name)
        {
            warnings
                .push("there are plans but no default_plan, so new users have no limits".into());
        }
        if self.public_url.is_https() && !self.tls.is_on() && self.trusted_proxies.is_empty() {
            warnings.push(
                "public_url is https, so set [tls], or name the proxy in front in trusted_proxies; \
                 until then all clients share one address's limits"
                    .into(),
            );
        }
        let data = self.data_dir.path().canonicalize().unwrap_or(self.data_dir.path().into());
        if let Some(open) = SYSTEM.iter().find(|open| data.starts_with(open)) {
            warnings.push(format!("every worker can read {}; move data_dir out", open.display()));
        }
        if std::env::var_os("RENDERER_HTML_ALLOWLIST").is_some() {
            warnings.push(
                "RENDERER_HTML_ALLOWLIST does not reach Otterwiki; set otterwiki.html_allowlist"
                    .into(),
            );
        }
        if let Some(shared) = self.data_dir.shared() {
            if self.data_dir.database().exists() {
                warnings.push("data_dir has one machine's data, which is not used; `backup` without database.url, then `restore` with it, moves that over".into());
            }
            if shared
                .settings
                .endpoint
                .as_ref()
                .is_some_and(|url| server_url(url.as_str()).is_err())
            {
                warnings.push("storage.endpoint is not https, so pages and keys cross the network in the clear".into());
            }
        }
        warnings.extend(self.auth.warnings());
        warnings
    }

    /// If so, no wiki but `root_wiki` can be reached.
    pub fn why_no_subdomains(&self) -> Option<&'static str> {
        (self.public_url.is_ip_address() && !self.has_wikis_at_paths).then_some("an IP address has no subdomains for wikis; set wiki_addresses = \"paths\", or for one wiki root_wiki")
    }

    /// The keys that differ in `new`, of those that only a start reads.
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
        store.judge_people_by(self.auth.admission.clone());
        Ok(store)
    }

    /// Whether an account at `authority` may open, by its address alone, a user who has signed in.
    /// Our own links prove an address, and dev mode lets anyone be anyone.
    pub fn joins_by_email(&self, authority: &str) -> bool {
        let mut providers = self.auth.providers.iter().filter(|one| one.joins_by_email);
        let mut issuers = self.oauth.issuers.iter().filter(|one| one.joins_by_email);
        [Identity::OURS, Auth::DEV_PROVIDER].contains(&authority)
            || providers.any(|one| one.authority() == authority)
            || issuers.any(|one| one.authority == authority)
    }

    pub fn plan_of(&self, wiki: &Wiki) -> &Plan {
        self.plans.get(wiki.plan.as_deref())
    }

    /// Where people open a wiki.
    pub fn wiki_url(&self, slug: &Slug) -> PublicUrl {
        if self.root_wiki.as_ref() == Some(slug) {
            return self.public_url.clone();
        }
        self.own_url_of(slug)
    }

    /// A root wiki is here too.
    pub fn own_url_of(&self, slug: &Slug) -> PublicUrl {
        let platform = &self.public_url;
        match self.has_wikis_at_paths {
            true => platform.at(platform.host(), [platform.path(), "/", slug.as_str()].concat()),
            false => platform.at(format!("{slug}.{}", platform.host()), ""),
        }
    }
}

impl Api {
    fn read(mut section: Section<'_>) -> Self {
        Self {
            keys: ["key", "previous_key"]
                .into_iter()
                .filter_map(|name| key(&mut section, name))
                .collect(),
        }
    }
}

fn key(section: &mut Section<'_>, name: &str) -> Option<Secret> {
    let key = section.secret(name)?;
    if key.expose().len() < 16 || !key.expose().bytes().all(|byte| byte.is_ascii_graphic()) {
        section
            .problem(name, "must be 16 or more ASCII characters; `openssl rand -hex 32` makes one");
    }
    Some(key)
}

fn scim_key(mut section: Section<'_>, api: &Api) -> Option<Secret> {
    let key = key(&mut section, "key")?;
    if api.keys.iter().any(|other| other.matches(key.expose())) {
        section.problem("key", "is the internal API key, which opens every wiki; make another");
    }
    Some(key)
}

impl Mirror {
    fn read(mut section: Section<'_>) -> Self {
        let root = section.path("ca_file");
        if root.as_ref().is_some_and(|file| !file.is_file()) {
            section.problem("ca_file", "names no file");
        }
        let seconds = section.number("pull_seconds", 1..=86_400, 300);
        let quiet_period = Duration::from_secs(section.number("quiet_seconds", 0..=600, 5));
        Self { pull_interval: Duration::from_secs(seconds), root, quiet_period }
    }
}

impl Outbound {
    fn read(mut section: Section<'_>) -> Self {
        Self {
            roots: section.roots("ca_file"),
            allow: section.list_with("allow", network),
            dns_server: section.parsed_with("dns_server", listen_address),
        }
    }
}

impl Log {
    fn read(mut section: Section<'_>) -> Self {
        Self {
            level: section.parsed("level").unwrap_or(LogLevel::Info),
            format: section.parsed("format").unwrap_or(LogFormat::Text),
        }
    }
}

fn listen_address(text: &str) -> Result<SocketAddr, Invalid> {
    let numeric = text.trim().to_ascii_lowercase().replace("localhost:", "127.0.0.1:");
    numeric.parse().map_err(|_| {
        Invalid(format!("{text:?} is not an address and port; write it like 127.0.0.1:8080"))
    })
}

/// A server that is trusted with secrets or with saying who someone is.
pub fn server_url(text: &str) -> Result<url::Url, Invalid> {
    let is_safe = |url: &url::Url| {
        let origin = url.origin().ascii_serialization().parse::<PublicUrl>();
        url.password().is_none()
            && origin.is_ok_and(|origin| origin.is_https() || origin.is_local())
    };
    let url = text.parse().ok().filter(is_safe);
    url.ok_or_else(|| Invalid("must be an https:// URL, or http:// on localhost".into()))
}

fn network(text: &str) -> Result<IpNet, Invalid> {
    let one_address = text.parse::<std::net::IpAddr>().map(IpNet::from);
    one_address.or_else(|_| text.parse()).map_err(|_| {
        Invalid(format!(
            "{text:?} is not an address or network; write it like 127.0.0.1 or ::1/128"
        ))
    })
}

#[cfg(test)]
mod tests;
