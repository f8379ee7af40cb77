//! The operator's certificate files, read again when they change.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::certificate::Certificate;
use crate::base::metrics::METRICS;
use crate::base::secret::Digest;
use crate::config::{CertificateFiles, read_text};

#[derive(Clone)]
pub struct Loaded {
    pub certificate: Arc<Certificate>,
    pub files: CertificateFiles,
    /// Of what was last read, good or not, so that each fault is told once.
    seen: Option<Digest>,
}

impl Loaded {
    pub fn read(files: &CertificateFiles) -> Result<Self> {
        let texts = texts(files)?;
        let certificate = Certificate::parse(&texts[0], &texts[1]).with_context(|| {
            format!("tls: {} with {}", files.chain.display(), files.key.display())
        })?;
        let seen = Some(Digest::of(texts.concat()));
        Ok(Self { certificate: Arc::new(certificate), files: files.clone(), seen })
    }

    /// `None` if the files are as they were. Two that do not fit, as between the two writes of a
    /// renewal, leave the certificate that there is.
    pub fn refreshed(&self) -> Option<Self> {
        let seen = texts(&self.files).ok().map(|texts| Digest::of(texts.concat()));
        (seen != self.seen).then(|| match Self::read(&self.files) {
            Ok(new) => {
                tracing::info!(expires = %new.certificate.expires, "took up a new certificate");
                new
            }
            Err(error) => {
                METRICS.certificate_failures.inc();
                tracing::warn!(error = format!("{error:#}"), "the old certificate stays in use");
                Self { seen, ..self.clone() }
            }
        })
    }
}

fn texts(files: &CertificateFiles) -> Result<[String; 2]> {
    let chain = read_text(&files.chain).context("tls.cert_file must be PEM text")?;
    Ok([chain, read_text(&files.key).context("tls.key_file must be PEM text")?])
}
