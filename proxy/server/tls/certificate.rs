//! A certificate chain with its key.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use rustls::ServerConfig;
use rustls::client::verify_server_name;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::base::clock::Time;

pub struct Certificate {
    /// Each certificate has its own config, so a session is resumed only under the certificate
    /// that began it.
    pub server_config: Arc<ServerConfig>,
    pub expires: Time,
    /// The time at which a third of the certificate's life is left.
    pub renew_at: Time,
    leaf: CertificateDer<'static>,
}

impl Certificate {
    /// `chain` and `key` are PEM, and may be the same text.
    pub fn parse(chain: &str, key: &str) -> Result<Self> {
        let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<Vec<_>, _>>();
        let chain = match chain {
            Ok(chain) if !chain.is_empty() => chain,
            _ => bail!("the certificate is not in PEM format"),
        };
        ensure!(!key.contains("ENCRYPTED"), "the key has a passphrase; remove it");
        let Ok(key) = PrivateKeyDer::from_pem_slice(key.as_bytes()) else {
            bail!("the key is not a private key in PEM format");
        };
        let leaf = chain[0].clone();
        let (_, parsed) = x509_parser::parse_x509_certificate(&leaf)?;
        let start = parsed.validity.not_before.timestamp();
        let end = parsed.validity.not_after.timestamp();
        let pair = CertifiedKey::from_der(chain, key, &aws_lc_rs::default_provider());
        let pair =
            pair.map_err(|error| anyhow!("the key is not the first certificate's: {error}"))?;
        Ok(Self {
            server_config: server_config(pair, &[b"h2", b"http/1.1"])?,
            expires: Time(end),
            renew_at: Time(end - (end - start) / 3),
            leaf,
        })
    }

    pub fn covers(&self, name: &str) -> bool {
        let Ok(leaf) = ParsedCertificate::try_from(&self.leaf) else { return false };
        let Ok(name) = ServerName::try_from(name) else { return false };
        verify_server_name(&leaf, &name).is_ok()
    }
}

pub fn server_config(pair: CertifiedKey, protocols: &[&[u8]]) -> Result<Arc<ServerConfig>> {
    let mut config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(pair)));
    config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
    Ok(Arc::new(config))
}
