//! ES256 keys, with which the gateway proves itself to providers.

use anyhow::{Context, Result};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};

use super::key_ring::KeyRing;
use super::secret::{Digest, Secret};

#[derive(Clone)]
pub struct Es256Key {
    private: EncodingKey,
    public: Jwk,
}

impl Es256Key {
    pub fn generate_pem() -> Result<Secret> {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?;
        Ok(Secret::pem_of_key(pair.to_pkcs8v1()?.as_ref()))
    }

    pub fn from_pem(pem: &str) -> Result<Self> {
        let private = EncodingKey::from_ec_pem(pem.as_bytes())?;
        Ok(Self { public: Jwk::from_encoding_key(&private, Algorithm::ES256)?, private })
    }

    pub fn load_or_create(ring: &KeyRing, name: &str) -> Result<Self> {
        let pem = ring.read_or_make(name, || Ok(Self::generate_pem()?.expose().into()))?;
        Self::from_pem(&String::from_utf8_lossy(&pem)).with_context(|| {
            format!("{} is not a P-256 key; remove it to get a new one", ring.location_of(name))
        })
    }

    /// Returns a short hash of the public key.
    pub fn id(&self) -> String {
        // A JWK's `algorithm` field holds the curve and the coordinates of the key.
        let parameters = serde_json::json!(self.public.algorithm).to_string();
        Digest::of(parameters).to_hex()[..16].to_owned()
    }

    pub fn public_jwk(&self) -> Jwk {
        self.public.clone()
    }

    /// Returns a signed JWT. `fill_header` may add to its header.
    pub fn sign(
        &self,
        claims: &serde_json::Value,
        fill_header: impl FnOnce(&mut Header),
    ) -> Result<String> {
        let mut header = Header::new(Algorithm::ES256);
        fill_header(&mut header);
        Ok(jsonwebtoken::encode(&header, claims, &self.private)?)
    }
}
