//! The `[tls]` table.

use std::net::{Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use http::HeaderValue;
use url::Url;

use super::section::Section;
use super::{listen_address, server_url};
use crate::base::clock::days;
use crate::base::names::{Email, PublicUrl};

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

pub struct Tls {
    pub files: Option<CertificateFiles>,
    /// For the names that the files do not cover.
    pub acme: Option<Acme>,
    /// Where plain HTTP is redirected from.
    pub http_listen: Option<SocketAddr>,
    /// Set whenever `public_url` is HTTPS, so also behind a proxy.
    pub hsts: Option<HeaderValue>,
}

#[derive(Clone, PartialEq)]
pub struct CertificateFiles {
    pub chain: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, PartialEq)]
pub struct Acme {
    pub directory: String,
    pub email: Option<Email>,
    /// Trusted for the directory, in place of the system's roots.
    pub root: Option<PathBuf>,
}

impl Tls {
    pub fn is_on(&self) -> bool {
        self.files.is_some() || self.acme.is_some()
    }

    pub(super) fn read(mut section: Section<'_>, url: Option<&PublicUrl>) -> Self {
        let files = match (section.path("cert_file"), section.path("key_file")) {
            (Some(chain), Some(key)) => Some(CertificateFiles { chain, key }),
            (None, None) => None,
            (chain, _) => {
                let missing = if chain.is_none() { "cert_file" } else { "key_file" };
                section.problem(missing, "is missing; a certificate and its key go together");
                None
            }
        };
        let directory = section.parsed_with("acme_directory", server_url);
        let acme = Acme {
            directory: directory.as_ref().map_or(LETS_ENCRYPT, Url::as_str).into(),
            email: section.parsed("acme_email"),
            root: section.path("acme_ca_file"),
        };
        let acme = section.flag("acme", false).then_some(acme);
        let is_https = url.is_some_and(PublicUrl::is_https);
        let seconds = days(section.number("hsts_days", 0..=3650, 365)).as_secs();
        let hsts = HeaderValue::try_from(format!("max-age={seconds}")).ok().filter(|_| is_https);
        let mut tls = Self { files, acme, http_listen: None, hsts };

        let has_usual_port = url.is_some_and(|url| url.port() == 443);
        let usual = (tls.is_on() && has_usual_port && !section.has("http_listen"))
            .then_some((Ipv6Addr::UNSPECIFIED, 80).into());
        tls.http_listen = section.parsed_with("http_listen", listen_address).or(usual);
        if tls.http_listen.is_some() && !tls.is_on() {
            section.problem("http_listen", "has nothing to redirect to; set tls.acme or the files");
        }
        let key = if tls.acme.is_some() { "acme" } else { "cert_file" };
        if tls.is_on() && url.is_some() && !is_https {
            section.problem(key, "needs a public_url that starts with https://");
        }
        if tls.files.is_none() && tls.is_on() && url.is_some_and(PublicUrl::is_ip_address) {
            section.problem(key, "needs a public_url with a name, not an IP address");
        }
        tls
    }
}
