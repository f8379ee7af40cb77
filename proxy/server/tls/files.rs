//! The operator's certificate files, read again when they change.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::certificate::Certificate;
use crate::base::metrics::METRICS;
use crate::base::secret::Digest;
use crate::config::{CertificateFiles, read_text};

#[derive(Clone)]
pub struct LoadedFiles {
    pub certificate: Arc<Certificate>,
    pub files: CertificateFiles,
    /// The hash of what was last read, good or not, so that each fault is logged once. It is `None`
    /// if the files could not be read.
    last_read: Option<Digest>,
}

struct Contents {
    chain: String,
    key: String,
}

impl LoadedFiles {
    pub fn read(files: &CertificateFiles) -> Result<Self> {
        let contents = Contents::read(files)?;
        let certificate =
            Certificate::parse(&contents.chain, &contents.key).with_context(|| {
                format!("tls: {} with {}", files.chain.display(), files.key.display())
            })?;
        let last_read = Some(contents.digest());
        Ok(Self { certificate: Arc::new(certificate), files: files.clone(), last_read })
    }

    /// Reads the files again, and returns `None` if they are as they were. If the two do not fit,
    /// as between the two writes of a renewal, the result keeps the old certificate.
    pub fn refreshed(&self) -> Option<Self> {
        let last_read = Contents::read(&self.files).ok().map(|contents| contents.digest());
        if last_read == self.last_read {
            return None;
        }
        match Self::read(&self.files) {
            Ok(new) => {
                tracing::info!(expires = %new.certificate.expires, "took up a new certificate");
                Some(new)
            }
            Err(error) => {
                METRICS.certificate_failures.inc();
                tracing::warn!(error = format!("{error:#}"), "the old certificate stays in use");
                Some(Self { last_read, ..self.clone() })
            }
        }
    }
}

impl Contents {
    fn read(files: &CertificateFiles) -> Result<Self> {
        Ok(Self {
            chain: read_text(&files.chain).context("tls.cert_file must be PEM text")?,
            key: read_text(&files.key).context("tls.key_file must be PEM text")?,
        })
    }

    fn digest(&self) -> Digest {
        Digest::of(format!("{}{}", self.chain, self.key))
    }
}
