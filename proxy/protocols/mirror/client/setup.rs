//! Prepares the files, the settings and the sandbox with which git reaches one remote.

use std::fs;
use std::net::IpAddr;
use std::path::Path;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use url::Host;

use crate::base::names::{HostKey, Remote};
use crate::base::private_files::write_private;
use crate::config::{Config, Roots};
use crate::protocols::mirror::ssh;
use crate::repository::Folder;
use crate::repository::sandbox::Sandbox;
use crate::store::{Mirror, MirrorCredential};

const SYSTEM_CERTIFICATE_FOLDER: &str = "/etc/ssl/certs";
/// Where systems keep their trusted roots. All of `/etc/ssl` would include private keys.
const SYSTEM_ROOT_PATHS: [&str; 8] = [
    SYSTEM_CERTIFICATE_FOLDER,
    "/etc/ssl/cert.pem",
    "/etc/ssl/openssl.cnf",
    "/etc/pki/tls/certs",
    "/etc/pki/tls/openssl.cnf",
    "/etc/pki/ca-trust",
    "/etc/ca-certificates",
    "/etc/crypto-policies",
];
/// The user name that goes with a token, if the mirror names none.
const DEFAULT_USER: &str = "x-access-token";
/// A credential helper that gives a dummy password, because git shows the text of a 401 only once
/// it has been given one. The `Authorization` header that we set still wins.
const DUMMY_CREDENTIAL_HELPER: &str = "!echo username=none; echo password=none; :";

/// All that git is given to reach a remote.
pub struct Setup {
    pub sandbox: Sandbox,
    pub url: String,
    /// git gets these through its environment, where other users cannot see them.
    pub settings: Vec<Setting>,
    /// The texts to blank out of git's errors, since a remote may echo them.
    pub secrets: Vec<String>,
}

/// One entry of git's config.
pub struct Setting {
    pub key: &'static str,
    pub value: String,
}

impl Setting {
    fn new(key: &'static str, value: impl Into<String>) -> Self {
        Self { key, value: value.into() }
    }
}

impl Setup {
    /// Makes the empty folder `repo` a bare repository, with the files that git needs to reach the
    /// mirror's remote at `address`. This blocks.
    pub fn prepare(
        repo: &Path,
        config: &Config,
        wiki: &Folder,
        mirror: &Mirror,
        credential: &MirrorCredential,
        address: IpAddr,
    ) -> Result<Self> {
        init_bare_repository(repo, wiki)?;
        let remote = &mirror.remote;
        let login = Login::of(remote, credential);
        let mut sandbox = Sandbox::default()
            .reading(wiki.path())
            .writing(repo)
            .connecting_to(remote.port)
            .with_files_up_to(config.limits.upload_bytes);
        // A fetch is kept as one file, so that the limit on a file's size is the limit on a fetch.
        let mut settings =
            vec![Setting::new("fetch.unpackLimit", "1"), Setting::new("pack.threads", "1")];

        let url = if let Some(host_key) = &mirror.host_key {
            write_ssh_files(repo, &login.secret, host_key, address, remote.port)?;
            sandbox = ssh::with_user_names(sandbox);
            ssh_url(&login.escaped_user, &remote.path)
        } else {
            settings.extend(https_settings(remote, &login, address));
            settings.extend(trust_configured_roots(repo, config)?);
            for path in SYSTEM_ROOT_PATHS {
                sandbox = sandbox.reading(path);
            }
            let Remote { host, port, path, .. } = remote;
            format!("https://{host}:{port}{path}")
        };
        Ok(Self { sandbox, url, settings, secrets: login.into_secrets() })
    }
}

/// Who the mirror signs in to its remote as.
struct Login {
    /// The user name as the remote's address had it, with any percent escapes.
    escaped_user: String,
    user: String,
    /// Whether the user name was kept out of the remote's address, since it may be a token.
    is_user_secret: bool,
    /// The token, or the private deploy key.
    secret: String,
}

impl Login {
    fn of(remote: &Remote, credential: &MirrorCredential) -> Self {
        let escaped_user =
            credential.user.as_deref().or(remote.user.as_deref()).unwrap_or(DEFAULT_USER);
        let user = percent_decode_str(escaped_user).decode_utf8_lossy().into_owned();
        // A token that came in the address, as `https://TOKEN@host/`, has the same escapes.
        let secret = credential.secret.expose();
        let secret = if secret == escaped_user { user.clone() } else { secret.to_owned() };
        let is_user_secret = remote.user.is_none() && escaped_user != DEFAULT_USER;
        Self { escaped_user: escaped_user.to_owned(), user, is_user_secret, secret }
    }

    /// Returns the user name and the token as HTTP's Basic authentication encodes them.
    fn basic(&self) -> String {
        STANDARD.encode(format!("{}:{}", self.user, self.secret))
    }

    /// Returns each form of the credential that must not be shown.
    fn into_secrets(self) -> Vec<String> {
        let mut secrets = vec![self.basic(), self.secret];
        if self.is_user_secret {
            secrets.push(self.user);
        }
        secrets
    }
}

/// Makes a repository in `repo` that borrows the wiki's objects.
fn init_bare_repository(repo: &Path, wiki: &Folder) -> Result<()> {
    fs::create_dir_all(repo.join("refs/heads"))?;
    write_file(repo, "HEAD", "ref: refs/heads/ours\n")?;
    let wiki_objects = format!("{}/.git/objects\n", wiki.repo().display());
    write_file(repo, "objects/info/alternates", &wiki_objects)
}

fn write_ssh_files(
    repo: &Path,
    private_key: &str,
    host_key: &HostKey,
    address: IpAddr,
    port: u16,
) -> Result<()> {
    write_file(repo, "key", private_key)?;
    write_file(repo, "known_hosts", &format!("remote {host_key}\n"))?;
    let ssh_config = format!("HostName {address}\nPort {port}\n{}", include_str!("../ssh_config"));
    write_file(repo, "ssh_config", &ssh_config)
}

/// Returns a URL whose host is the stand-in `remote`, since `ssh_config` has the real address.
fn ssh_url(user: &str, path: &str) -> String {
    if path.starts_with('/') {
        format!("ssh://{user}@remote{path}")
    } else {
        format!("{user}@remote:{path}")
    }
}

/// With these settings, git connects to `address`, which the outbound rule has permitted, and
/// follows no redirect elsewhere.
fn https_settings(remote: &Remote, login: &Login, address: IpAddr) -> Vec<Setting> {
    let Remote { host, port, .. } = remote;
    let mut settings = Vec::new();
    if matches!(host, Host::Domain(_)) {
        let literal = if address.is_ipv6() { format!("[{address}]") } else { address.to_string() };
        settings.push(Setting::new("http.curloptResolve", format!("{host}:{port}:{literal}")));
    }
    settings.extend([
        Setting::new("credential.helper", DUMMY_CREDENTIAL_HELPER),
        Setting::new("http.followRedirects", "false"),
        Setting::new("http.extraHeader", format!("Authorization: Basic {}", login.basic())),
        Setting::new("http.lowSpeedLimit", "1000"),
        Setting::new("http.lowSpeedTime", "120"),
    ]);
    settings
}

/// Writes the roots that the config adds to the system's, if there are any. Returns the settings
/// that make git trust both.
fn trust_configured_roots(repo: &Path, config: &Config) -> Result<Vec<Setting>> {
    let mut roots = config.outbound.roots.clone();
    if let Some(file) = &config.mirror.ca_file {
        roots.certificates.extend(Roots::read(file)?.certificates);
    }
    if roots.certificates.is_empty() {
        return Ok(Vec::new());
    }
    write_file(repo, "roots.pem", &roots.to_pem())?;
    Ok(vec![
        Setting::new("http.sslCAInfo", "roots.pem"),
        Setting::new("http.sslCAPath", SYSTEM_CERTIFICATE_FOLDER),
    ])
}

fn write_file(repo: &Path, name: &str, text: &str) -> Result<()> {
    write_private(&repo.join(name), text.as_bytes())
}
