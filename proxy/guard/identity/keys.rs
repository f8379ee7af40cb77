//! The RS256 keys on the platform's key ring. The newest key signs, and all of them verify.

use anyhow::{Context, Result};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::KeyPair as _;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use parking_lot::RwLock;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::base::key_ring::KeyRing;
use crate::base::secret::{Digest, Secret};

pub struct Keys {
    ring: KeyRing,
    loaded: RwLock<LoadedKeys>,
}

struct LoadedKeys {
    /// The listing that the keys were loaded from.
    listing: Listing,
    /// The keys, oldest first.
    keys: Vec<Key>,
}

/// The signing keys that are on the ring at one moment.
#[derive(PartialEq)]
struct Listing {
    ring_version: Option<i64>,
    /// The keys' files, oldest first.
    files: Vec<KeyFile>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct KeyFile {
    number: u32,
    name: String,
}

struct Key {
    id: String,
    private: EncodingKey,
    public: DecodingKey,
    jwk: Value,
}

/// The claims of a JWT that we sign.
pub trait Claims: Serialize + DeserializeOwned {
    /// The JWT's `typ` header, which keeps one kind of token from being accepted as another.
    const TYPE: &str;
}

impl Keys {
    pub fn load_or_create(ring: KeyRing) -> Result<Self> {
        if Listing::of(&ring)?.files.is_empty() {
            generate_key(&ring, 1)?;
        }
        let loaded = LoadedKeys::load(&ring, Listing::of(&ring)?)?;
        Ok(Self { ring, loaded: RwLock::new(loaded) })
    }

    /// Adds a key to the ring, and returns the place where it is kept.
    pub fn rotate(ring: &KeyRing) -> Result<String> {
        let number = Listing::of(ring)?.files.last().map_or(1, |newest| newest.number + 1);
        generate_key(ring, number)
    }

    /// Returns the public keys as a JWK set, newest first.
    pub fn jwks(&self) -> Value {
        self.reload_if_changed();
        let loaded = self.loaded.read();
        let jwks: Vec<&Value> = loaded.keys.iter().rev().map(|key| &key.jwk).collect();
        json!({ "keys": jwks })
    }

    pub fn sign<C: Claims>(&self, claims: &C) -> Result<String> {
        self.reload_if_changed();
        let loaded = self.loaded.read();
        let key = loaded.keys.last().context("there is no signing key")?;
        let mut header = Header::new(Algorithm::RS256);
        header.kid = Some(key.id.clone());
        header.typ = Some(C::TYPE.to_owned());
        Ok(jsonwebtoken::encode(&header, claims, &key.private)?)
    }

    /// Checks the signature and the kind. The caller checks audience and expiry, on every use.
    pub fn verify<C: Claims>(&self, jwt: &str) -> Option<C> {
        let header = jsonwebtoken::decode_header(jwt).ok()?;
        // Where gateways share the ring, another may have signed with a new key. A lone gateway
        // has already loaded every key that it has signed with.
        let is_shared = self.ring.version().is_some();
        if is_shared {
            self.reload_if_changed();
        }
        let loaded = self.loaded.read();
        let key = loaded.keys.iter().find(|key| Some(&key.id) == header.kid.as_ref())?;
        let mut validation = Validation::new(Algorithm::RS256);
        validation.validate_exp = false;
        validation.validate_aud = false;
        let claims = jsonwebtoken::decode(jwt, &key.public, &validation).ok()?.claims;
        if header.typ.as_deref() != Some(C::TYPE) {
            return None;
        }
        Some(claims)
    }

    /// Picks up a key that `keys rotate` has added. Listing the ring costs little beside a
    /// signature.
    fn reload_if_changed(&self) {
        let Ok(listing) = Listing::of(&self.ring) else { return };
        if listing.files.is_empty() || listing == self.loaded.read().listing {
            return;
        }
        match LoadedKeys::load(&self.ring, listing) {
            Ok(loaded) => *self.loaded.write() = loaded,
            Err(error) => tracing::error!(%error, "the newest signing key cannot be read"),
        }
    }
}

impl Listing {
    fn of(ring: &KeyRing) -> Result<Self> {
        let ring_version = ring.version();
        let mut files: Vec<_> = ring.names_in("")?.into_iter().filter_map(KeyFile::named).collect();
        files.sort();
        Ok(Self { ring_version, files })
    }
}

impl KeyFile {
    /// Returns `None` if `name` is not that of a signing key.
    fn named(name: String) -> Option<Self> {
        let number = name.strip_prefix("signing-")?.strip_suffix(".pem")?.parse().ok()?;
        Some(Self { number, name })
    }
}

impl LoadedKeys {
    fn load(ring: &KeyRing, listing: Listing) -> Result<Self> {
        let mut keys = Vec::new();
        for file in &listing.files {
            let key = Key::parse(&ring.require(&file.name)?).with_context(|| {
                format!(
                    "{} is not an RSA key; restore it, or remove it to sign everyone out",
                    ring.location_of(&file.name)
                )
            })?;
            keys.push(key);
        }
        Ok(Self { listing, keys })
    }
}

impl Key {
    fn parse(text: &[u8]) -> Result<Self> {
        let pair = KeyPair::from_pkcs8(pem::parse(text)?.contents())?;
        let public = pair.public_key();
        let id = Digest::of(public).to_hex()[..16].to_owned();
        let n = URL_SAFE_NO_PAD.encode(public.modulus().big_endian_without_leading_zero());
        let e = URL_SAFE_NO_PAD.encode(public.exponent().big_endian_without_leading_zero());
        Ok(Self {
            jwk: json!({ "kty": "RSA", "use": "sig", "alg": "RS256", "kid": id, "n": n, "e": e }),
            id,
            private: EncodingKey::from_rsa_pem(text)?,
            public: DecodingKey::from_rsa_der(public.as_ref()),
        })
    }
}

/// Makes the key with this number, and returns the place where it is kept. If another process has
/// made one with the same number first, that key stands.
fn generate_key(ring: &KeyRing, number: u32) -> Result<String> {
    let pem = Secret::pem_of_key(KeyPair::generate(KeySize::Rsa2048)?.as_der()?.as_ref());
    let name = format!("signing-{number:04}.pem");
    ring.write(&name, pem.expose().as_bytes(), false).context("cannot make a signing key")?;
    Ok(ring.location_of(&name))
}
