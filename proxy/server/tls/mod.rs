//! TLS: finds the certificate for the name that a client asks for.

mod acme;
mod certificate;
mod files;
mod issued;

use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use certificate::Certificate;
use files::Loaded;
use issued::Issued;
use parking_lot::RwLock;
use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use crate::base::clock::{HOUR, Time};
use crate::base::erased::spawn_blocking;
use crate::config::{Config, Roots};
use crate::guard::route::{Site, canonical_host};
use crate::store::{Directory, Store};

const FILES_PERIOD: Duration = Duration::from_secs(2);
/// A fatal `unrecognized_name` alert, so that the client can say what is wrong.
const UNKNOWN_NAME: [u8; 7] = [21, 3, 3, 0, 2, 2, 112];

pub struct Certificates {
    config: RwLock<Arc<Config>>,
    directory: Arc<Directory>,
    files: RwLock<Option<Loaded>>,
    issued: Option<Arc<Issued>>,
}

impl Certificates {
    /// `None` if the config has no TLS.
    pub fn start(
        config: Arc<Config>,
        directory: Arc<Directory>,
        store: &Store,
    ) -> Result<Option<Arc<Self>>> {
        if !config.tls.is_on() {
            return Ok(None);
        }
        let files = RwLock::new(config.tls.files.as_ref().map(Loaded::read).transpose()?);
        let issued =
            config.tls.acme.as_ref().map(|acme| Issued::new(acme, &config, store.clone()).into());
        let all = Arc::new(Self { config: RwLock::new(config), directory, files, issued });
        tokio::spawn(Self::watch_files(Arc::downgrade(&all)));
        tokio::spawn(Self::renew_unvisited(Arc::downgrade(&all)));
        Ok(Some(all))
    }

    /// It blocks, and changes nothing if it fails.
    pub fn reconfigure(&self, config: Arc<Config>) -> Result<()> {
        let files = config.tls.files.as_ref().map(Loaded::read).transpose()?;
        *self.files.write() = files;
        *self.config.write() = config;
        Ok(())
    }

    /// `None` for a connection that carries no requests: the ACME authority's check.
    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        patience: Duration,
    ) -> Result<Option<TlsStream<S>>> {
        let mut start =
            timeout(patience, LazyConfigAcceptor::new(Acceptor::default(), stream)).await??;
        let hello = start.client_hello();
        let name = hello.server_name().and_then(canonical_host);
        let is_check = hello.alpn().is_some_and(|all| all.eq([acme::CHALLENGE_PROTOCOL]));
        let server = match (&self.issued, &name) {
            (Some(issued), Some(name)) if is_check => issued.authority.proof_of(name).await,
            _ => self.choose(name.as_deref()).await.map(|found| found.server.clone()),
        };
        let Some(server) = server else {
            let _ = timeout(patience, start.io.write_all(&UNKNOWN_NAME)).await;
            return Err(anyhow!("there is no certificate for {name:?}"));
        };
        let mut stream = timeout(patience, start.into_stream(server)).await??;
        if is_check {
            timeout(patience, stream.shutdown()).await??;
            return Ok(None);
        }
        Ok(Some(stream))
    }

    /// A client that names no host, such as a load balancer, gets the platform's.
    async fn choose(&self, name: Option<&str>) -> Option<Arc<Certificate>> {
        let config = self.config.read().clone();
        let name = name.unwrap_or(config.public_url.host());
        match &self.issued {
            Some(issued) => match self.needs_issued(name).await {
                Some(true) => issued.certificate_of(name).await,
                Some(false) => None,
                // With the database away, the client can still be told so.
                None => issued.in_memory(name),
            },
            None => None,
        }
        .or_else(|| self.of_files())
    }

    fn of_files(&self) -> Option<Arc<Certificate>> {
        self.files.read().as_ref().map(|loaded| loaded.certificate.clone())
    }

    /// Only the platform, a wiki that exists or a verified domain does. `None` if it cannot be told.
    async fn needs_issued(&self, name: &str) -> Option<bool> {
        if self.of_files().is_some_and(|certificate| certificate.covers(name)) {
            return Some(false);
        }
        let view = self.directory.view().await.ok()?;
        let config = self.config.read().clone();
        Site::is_at(&config, view, name).await.ok()
    }

    pub fn first_expiry(&self) -> Option<Time> {
        let of_files = self.of_files().map(|certificate| certificate.expires);
        of_files.into_iter().chain(self.issued.as_ref().and_then(|all| all.first_expiry())).min()
    }

    async fn watch_files(all: Weak<Self>) {
        while let Some(all) = all.upgrade() {
            let look = move || {
                let old = all.files.read().clone()?;
                let new = old.refreshed()?;
                // A reload may have named other files meanwhile.
                all.files
                    .write()
                    .as_mut()
                    .filter(|now| now.files == old.files)
                    .map(|now| *now = new)
            };
            let _ = spawn_blocking(look).await;
            sleep(FILES_PERIOD).await;
        }
    }

    /// A handshake renews a certificate that is due. This does it for wikis that have none.
    async fn renew_unvisited(all: Weak<Self>) -> Option<()> {
        loop {
            let all = all.upgrade()?;
            let (issued, listed) = (all.issued.clone()?, all.issued.clone()?);
            for name in spawn_blocking(move || listed.stored_names()).await.unwrap_or_default() {
                match all.needs_issued(&name).await {
                    Some(true) => issued.clone().renew(name).await,
                    Some(false) => issued.forget(&name).await,
                    None => {}
                }
            }
            drop(all);
            sleep(HOUR).await;
        }
    }
}

/// What `ottergate check` says.
pub fn check(config: &Config) -> Vec<Result<String>> {
    let of_files = config.tls.files.iter().map(|files| {
        let (certificate, host) = (Loaded::read(files)?.certificate, config.public_url.host());
        let expires = certificate.expires.in_words();
        ensure!(certificate.expires > Time::now(), "tls.cert_file expired on {expires}; renew it");
        let has_acme = config.tls.acme.is_some();
        let is_covered = certificate.covers(host.trim_matches(['[', ']']));
        ensure!(has_acme || is_covered, "tls.cert_file is not for {host}; get one that is");
        let lacks_wikis = !has_acme
            && !config.has_wikis_at_paths
            && !certificate.covers(&format!("any-wiki.{host}"));
        let note = if lacks_wikis { format!(", and is not for *.{host}") } else { String::new() };
        Ok(format!("the certificate lasts until {expires}{note}"))
    });
    let of_acme = config.tls.acme.iter().map(|acme| {
        let root = acme.root.as_deref().map(Roots::read).transpose();
        root.context("tls.acme_ca_file must be a certificate in PEM format")?;
        Ok(format!("each host gets its certificate from {} on its first visit", acme.directory))
    });
    of_files.chain(of_acme).collect()
}
