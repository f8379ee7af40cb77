//! Accepts TLS connections, with the certificate for the name that each client asks for.

mod acme;
mod certificate;
mod files;
mod issued;

use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use certificate::Certificate;
use files::LoadedFiles;
use issued::IssuedCertificates;
use parking_lot::RwLock;
use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use crate::base::clock::{HOUR, Time};
use crate::base::erased::spawn_blocking;
use crate::config::{Acme, CertificateFiles, Config, Roots};
use crate::guard::route::{Site, canonical_host};
use crate::store::{Directory, Store};

const FILE_CHECK_PERIOD: Duration = Duration::from_secs(2);
/// A fatal `unrecognized_name` alert, which lets the client say what is wrong.
const UNKNOWN_NAME_ALERT: [u8; 7] = [21, 3, 3, 0, 2, 2, 112];

pub struct Certificates {
    config: RwLock<Arc<Config>>,
    directory: Arc<Directory>,
    files: RwLock<Option<LoadedFiles>>,
    issued: Option<Arc<IssuedCertificates>>,
}

impl Certificates {
    /// Returns `None` if the config has no TLS.
    pub fn start(
        config: Arc<Config>,
        directory: Arc<Directory>,
        store: &Store,
    ) -> Result<Option<Arc<Self>>> {
        if !config.tls.is_on() {
            return Ok(None);
        }
        let files = RwLock::new(load_files(&config)?);
        let acme = config.tls.acme.as_ref();
        let issued =
            acme.map(|acme| Arc::new(IssuedCertificates::new(acme, &config, store.clone())));
        let certificates = Arc::new(Self { config: RwLock::new(config), directory, files, issued });
        tokio::spawn(Self::watch_files(Arc::downgrade(&certificates)));
        tokio::spawn(Self::renew_unvisited(Arc::downgrade(&certificates)));
        Ok(Some(certificates))
    }

    /// This blocks, and changes nothing if it fails.
    pub fn reconfigure(&self, config: Arc<Config>) -> Result<()> {
        let files = load_files(&config)?;
        *self.files.write() = files;
        *self.config.write() = config;
        Ok(())
    }

    /// Does the handshake, in which each wait for the client may take `time_limit`. Returns `None`
    /// if the client was the ACME authority, which checks a name and sends no requests.
    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        time_limit: Duration,
    ) -> Result<Option<TlsStream<S>>> {
        let mut handshake =
            timeout(time_limit, LazyConfigAcceptor::new(Acceptor::default(), stream)).await??;
        let hello = handshake.client_hello();
        let name = hello.server_name().and_then(canonical_host);
        let is_challenge =
            hello.alpn().is_some_and(|protocols| protocols.eq([acme::CHALLENGE_PROTOCOL]));
        let server_config = if is_challenge
            && let Some(issued) = &self.issued
            && let Some(name) = &name
        {
            issued.authority.proof_of(name).await
        } else {
            let certificate = self.choose(name.as_deref()).await;
            certificate.map(|certificate| certificate.server_config.clone())
        };
        let Some(server_config) = server_config else {
            let _ = timeout(time_limit, handshake.io.write_all(&UNKNOWN_NAME_ALERT)).await;
            return Err(anyhow!("there is no certificate for {name:?}"));
        };
        let mut stream = timeout(time_limit, handshake.into_stream(server_config)).await??;
        if is_challenge {
            timeout(time_limit, stream.shutdown()).await??;
            return Ok(None);
        }
        Ok(Some(stream))
    }

    /// Returns when the first of the certificates in use expires.
    pub fn first_expiry(&self) -> Option<Time> {
        let of_files = self.certificate_in_files().map(|certificate| certificate.expires);
        let of_issued = self.issued.as_ref().and_then(|issued| issued.first_expiry());
        of_files.into_iter().chain(of_issued).min()
    }

    /// A client that names no host, such as a load balancer, gets the platform's certificate.
    async fn choose(&self, name: Option<&str>) -> Option<Arc<Certificate>> {
        let config = self.config.read().clone();
        let name = name.unwrap_or(config.public_url.host());
        self.issued_certificate(name).await.or_else(|| self.certificate_in_files())
    }

    async fn issued_certificate(&self, name: &str) -> Option<Arc<Certificate>> {
        let issued = self.issued.as_ref()?;
        match self.needs_issued(name).await {
            Some(true) => issued.certificate_of(name).await,
            Some(false) => None,
            // The database is away. With a certificate that is at hand, the client can be told so.
            None => issued.in_memory(name),
        }
    }

    fn certificate_in_files(&self) -> Option<Arc<Certificate>> {
        self.files.read().as_ref().map(|loaded| loaded.certificate.clone())
    }

    /// Returns whether `name` needs a certificate from ACME, or `None` if that cannot be told. It
    /// does if the operator's files do not cover it, and it is the host of the platform, of a wiki
    /// that exists, or a verified domain.
    async fn needs_issued(&self, name: &str) -> Option<bool> {
        if self.certificate_in_files().is_some_and(|certificate| certificate.covers(name)) {
            return Some(false);
        }
        let view = self.directory.view().await.ok()?;
        let config = self.config.read().clone();
        Site::is_our_host(&config, view, name).await.ok()
    }

    async fn watch_files(certificates: Weak<Self>) {
        while let Some(certificates) = certificates.upgrade() {
            let _ = spawn_blocking(move || certificates.refresh_files()).await;
            sleep(FILE_CHECK_PERIOD).await;
        }
    }

    /// This blocks.
    fn refresh_files(&self) {
        let Some(old) = self.files.read().clone() else { return };
        let Some(new) = old.refreshed() else { return };
        // A reload may have named other files meanwhile.
        if let Some(current) = &mut *self.files.write()
            && current.files == old.files
        {
            *current = new;
        }
    }

    /// A handshake renews a certificate that is due. This renews those of wikis that nobody visits.
    async fn renew_unvisited(certificates: Weak<Self>) {
        while let Some(certificates) = certificates.upgrade() {
            let Some(issued) = &certificates.issued else { return };
            certificates.renew_or_forget_each(issued).await;
            drop(certificates);
            sleep(HOUR).await;
        }
    }

    async fn renew_or_forget_each(&self, issued: &Arc<IssuedCertificates>) {
        let to_list = issued.clone();
        let names = spawn_blocking(move || to_list.stored_names()).await.unwrap_or_default();
        for name in names {
            match self.needs_issued(&name).await {
                Some(true) => issued.clone().renew(name).await,
                Some(false) => issued.forget(&name).await,
                None => {}
            }
        }
    }
}

fn load_files(config: &Config) -> Result<Option<LoadedFiles>> {
    config.tls.files.as_ref().map(LoadedFiles::read).transpose()
}

/// Returns what `ottergate check` says of each source of certificates.
pub fn check(config: &Config) -> Vec<Result<String>> {
    let mut findings = Vec::new();
    if let Some(files) = &config.tls.files {
        findings.push(check_files(files, config));
    }
    if let Some(acme) = &config.tls.acme {
        findings.push(check_acme(acme));
    }
    findings
}

fn check_files(files: &CertificateFiles, config: &Config) -> Result<String> {
    let certificate = LoadedFiles::read(files)?.certificate;
    let host = config.public_url.host();
    let expires = certificate.expires.in_words();
    ensure!(certificate.expires > Time::now(), "tls.cert_file expired on {expires}; renew it");
    let has_acme = config.tls.acme.is_some();
    let is_covered = certificate.covers(host.trim_matches(['[', ']']));
    ensure!(has_acme || is_covered, "tls.cert_file is not for {host}; get one that is");
    let lacks_wikis =
        !has_acme && !config.has_wikis_at_paths && !certificate.covers(&format!("any-wiki.{host}"));
    let note = if lacks_wikis { format!(", and is not for *.{host}") } else { String::new() };
    Ok(format!("the certificate lasts until {expires}{note}"))
}

fn check_acme(acme: &Acme) -> Result<String> {
    if let Some(ca_file) = &acme.ca_file {
        Roots::read(ca_file).context("tls.acme_ca_file must be a certificate in PEM format")?;
    }
    Ok(format!("each host gets its certificate from {} on its first visit", acme.directory))
}
