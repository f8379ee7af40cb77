//! Which servers' certificates the gateway believes: the system's roots, and `outbound.ca_file`.

use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier};
use rustls_platform_verifier::Verifier;

fn builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, rustls::Error> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()
}

/// Returns a config that trusts the system's roots and `extra_roots`. On a system with no roots the
/// gateway can still start, and reach whatever speaks plain HTTP.
pub fn client_config(
    extra_roots: &[CertificateDer<'static>],
) -> Result<ClientConfig, rustls::Error> {
    let builder = builder()?;
    match Verifier::new_with_extra_roots(extra_roots.to_vec(), builder.crypto_provider().clone()) {
        Ok(verifier) => Ok(builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth()),
        Err(error) => {
            tracing::warn!(
                %error,
                "outgoing HTTPS will fail; install the system's CA certificates"
            );
            trusting_only(extra_roots)
        }
    }
}

pub fn trusting_only(roots: &[CertificateDer<'static>]) -> Result<ClientConfig, rustls::Error> {
    let mut store = RootCertStore::empty();
    for root in roots {
        store.add(root.clone())?;
    }
    Ok(builder()?.with_root_certificates(store).with_no_client_auth())
}
