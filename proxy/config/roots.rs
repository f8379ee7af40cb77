//! Reads a file of root certificates that the operator wants trusted.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use pem::Pem;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::text;

#[derive(Clone, Default, PartialEq)]
pub struct Roots {
    pub certificates: Vec<CertificateDer<'static>>,
}

impl Roots {
    /// Reads certificates in PEM, or one certificate in DER, as Windows exports it.
    pub fn read(file: &Path) -> Result<Self> {
        let bytes =
            std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        let certificates: Vec<_> = match text::decode(&bytes) {
            Ok(text) => CertificateDer::pem_slice_iter(text.as_bytes()).flatten().collect(),
            Err(_) => vec![bytes.into()],
        };
        let (_, unparsable_count) =
            RootCertStore::empty().add_parsable_certificates(certificates.clone());
        ensure!(
            !certificates.is_empty() && unparsable_count == 0,
            "must hold certificates, in PEM or DER format"
        );
        Ok(Self { certificates })
    }

    pub fn to_pem(&self) -> String {
        self.certificates
            .iter()
            .map(|root| pem::encode(&Pem::new("CERTIFICATE", root.to_vec())))
            .collect()
    }
}
