//! The `[tls]` table: where the gateway's certificates come from, if it serves HTTPS itself.

use std::net::{Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use http::HeaderValue;
use url::Url;

use super::addresses::{server_url, socket_address};
use super::section::Section;
use crate::base::clock::days;
use crate::base::names::{Email, PublicUrl};

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

pub struct Tls {
    pub files: Option<CertificateFiles>,
    /// The ACME authority that issues certificates for the names that `files` do not cover.
    pub acme: Option<Acme>,
    /// The address at which plain HTTP is accepted, and redirected to HTTPS.
    pub http_listen: Option<SocketAddr>,
    /// The `Strict-Transport-Security` header. It is set whenever `public_url` is HTTPS, and so
    /// also behind a proxy.
    pub hsts: Option<HeaderValue>,
}

#[derive(Clone, PartialEq)]
pub struct CertificateFiles {
    pub chain: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, PartialEq)]
pub struct Acme {
    /// The URL of the authority's ACME directory.
    pub directory: String,
    pub email: Option<Email>,
    /// A file of certificates that are trusted for the directory, in place of the system's roots.
    pub ca_file: Option<PathBuf>,
}

impl Tls {
    pub fn is_on(&self) -> bool {
        self.files.is_some() || self.acme.is_some()
    }

    pub(super) fn read(mut section: Section<'_>, public_url: Option<&PublicUrl>) -> Self {
        let files = CertificateFiles::read(&mut section);
        let acme = Acme::read(&mut section);
        let hsts = read_hsts(&mut section, public_url);
        let mut tls = Self { files, acme, http_listen: None, hsts };

        // An `http_listen` that is set and empty turns the default off.
        let listens_by_default = tls.is_on()
            && public_url.is_some_and(|url| url.port() == 443)
            && !section.has("http_listen");
        tls.http_listen = section.parsed_with("http_listen", socket_address);
        if listens_by_default {
            tls.http_listen = Some((Ipv6Addr::UNSPECIFIED, 80).into());
        }
        if tls.http_listen.is_some() && !tls.is_on() {
            section.problem("http_listen", "has nothing to redirect to; set tls.acme or the files");
        }
        if tls.is_on()
            && let Some(public_url) = public_url
        {
            tls.check_public_url(&section, public_url);
        }
        tls
    }

    /// Checks that the gateway can serve `public_url` with TLS.
    fn check_public_url(&self, section: &Section<'_>, public_url: &PublicUrl) {
        let key = if self.acme.is_some() { "acme" } else { "cert_file" };
        if !public_url.is_https() {
            section.problem(key, "needs a public_url that starts with https://");
        }
        if self.files.is_none() && public_url.is_ip_address() {
            section.problem(key, "needs a public_url with a name, not an IP address");
        }
    }
}

impl CertificateFiles {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let chain = section.path("cert_file");
        let key = section.path("key_file");
        if chain.is_some() != key.is_some() {
            let missing = if chain.is_none() { "cert_file" } else { "key_file" };
            section.problem(missing, "is missing; a certificate and its key go together");
        }
        Some(Self { chain: chain?, key: key? })
    }
}

impl Acme {
    /// Returns `None` unless `acme` is on. The other keys are read and checked either way.
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let directory = section.parsed_with("acme_directory", server_url);
        let acme = Self {
            directory: directory.as_ref().map_or(LETS_ENCRYPT, Url::as_str).into(),
            email: section.parsed("acme_email"),
            ca_file: section.path("acme_ca_file"),
        };
        let is_on = section.flag("acme", false);
        is_on.then_some(acme)
    }
}

fn read_hsts(section: &mut Section<'_>, public_url: Option<&PublicUrl>) -> Option<HeaderValue> {
    let seconds = days(section.number("hsts_days", 0..=3650, 365)).as_secs();
    if !public_url.is_some_and(PublicUrl::is_https) {
        return None;
    }
    HeaderValue::try_from(format!("max-age={seconds}")).ok()
}
