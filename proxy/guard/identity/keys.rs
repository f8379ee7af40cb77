//! The RS256 keys on the platform's key ring. The newest signs; all of them verify.

use anyhow::{Context, Result};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::KeyPair as _;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::base::key_ring::KeyRing;
use crate::base::secret::{Digest, Secret};

pub struct Keys {
    ring: KeyRing,
    /// Oldest first.
    loaded: RwLock<(Listing, Vec<Key>)>,
}

/// The ring's version, and the keys' numbers and names in order.
type Listing = (Option<i64>, Vec<(u32, String)>);

struct Key {
    id: String,
    private: EncodingKey,
    public: DecodingKey,
    jwk: Value,
}

/// The claims of a JWT that we sign.
pub trait Claims: Serialize + DeserializeOwned {
    /// Its `typ` header, which keeps one kind of token from being accepted as another.
    const TYPE: &str;
}

impl Keys {
    pub fn load_or_create(ring: KeyRing) -> Result<Self> {
        if list(&ring)?.1.is_empty() {
            generate(&ring, 1)?;
        }
        Ok(Self { loaded: RwLock::new(load(&ring, list(&ring)?)?), ring })
    }

    /// Adds a key, and says where it is.
    pub fn rotate(ring: &KeyRing) -> Result<String> {
        generate(ring, list(ring)?.1.last().map_or(1, |(last, _)| last + 1))
    }

    /// Takes up a key that `keys rotate` has added. The look costs little beside a signature.
    fn current(&self) -> MappedRwLockReadGuard<'_, Vec<Key>> {
        let is_new = |now: &Listing| !now.1.is_empty() && *now != self.loaded.read().0;
        match list(&self.ring).ok().filter(is_new).map(|now| load(&self.ring, now)) {
            Some(Ok(loaded)) => *self.loaded.write() = loaded,
            Some(Err(error)) => tracing::error!(%error, "the newest signing key cannot be read"),
            None => {}
        }
        self.loaded()
    }

    fn loaded(&self) -> MappedRwLockReadGuard<'_, Vec<Key>> {
        RwLockReadGuard::map(self.loaded.read(), |(_, keys)| keys)
    }

    pub fn jwks(&self) -> Value {
        json!({ "keys": self.current().iter().rev().map(|key| &key.jwk).collect::<Vec<_>>() })
    }

    pub fn sign<C: Claims>(&self, claims: &C) -> Result<String> {
        let keys = self.current();
        let key = keys.last().context("there is no signing key")?;
        let mut header = Header::new(Algorithm::RS256);
        header.kid = Some(key.id.clone());
        header.typ = Some(C::TYPE.to_owned());
        Ok(jsonwebtoken::encode(&header, claims, &key.private)?)
    }

    /// Checks the signature and the kind. The caller checks audience and expiry, on every use.
    pub fn verify<C: Claims>(&self, jwt: &str) -> Option<C> {
        let header = jsonwebtoken::decode_header(jwt).ok()?;
        // Another gateway may have signed with a new key. One machine has loaded all that it used.
        let keys = if self.ring.version().is_some() { self.current() } else { self.loaded() };
        let key = keys.iter().find(|key| Some(&key.id) == header.kid.as_ref())?;
        let mut validation = Validation::new(Algorithm::RS256);
        validation.validate_exp = false;
        validation.validate_aud = false;
        let claims = jsonwebtoken::decode(jwt, &key.public, &validation).ok()?.claims;
        (header.typ.as_deref() == Some(C::TYPE)).then_some(claims)
    }
}

fn list(ring: &KeyRing) -> Result<Listing> {
    let numbered = |name: String| {
        Some((name.strip_prefix("signing-")?.strip_suffix(".pem")?.parse().ok()?, name))
    };
    let version = ring.version();
    let mut names: Vec<_> = ring.names_in("")?.into_iter().filter_map(numbered).collect();
    names.sort();
    Ok((version, names))
}

fn load(ring: &KeyRing, listing: Listing) -> Result<(Listing, Vec<Key>)> {
    let load = |(_, name): &(u32, String)| {
        Key::parse(&ring.require(name)?).with_context(|| {
            format!(
                "{} is not an RSA key; restore it, or remove it to sign everyone out",
                ring.place_of(name)
            )
        })
    };
    let keys = listing.1.iter().map(load).collect::<Result<_>>()?;
    Ok((listing, keys))
}

impl Key {
    fn parse(text: &[u8]) -> Result<Self> {
        let pair = KeyPair::from_pkcs8(pem::parse(text)?.contents())?;
        let public = pair.public_key();
        let id = Digest::of(public).to_hex()[..16].to_owned();
        let [n, e] = [
            public.modulus().big_endian_without_leading_zero().to_vec(),
            public.exponent().big_endian_without_leading_zero().to_vec(),
        ]
        .map(|number| URL_SAFE_NO_PAD.encode(number));
        Ok(Self {
            jwk: json!({ "kty": "RSA", "use": "sig", "alg": "RS256", "kid": id, "n": n, "e": e }),
            id,
            private: EncodingKey::from_rsa_pem(text)?,
            public: DecodingKey::from_rsa_der(public.as_ref()),
        })
    }
}

/// If another process is first with this number, its key stands.
fn generate(ring: &KeyRing, number: u32) -> Result<String> {
    let pem = Secret::pem_of_key(KeyPair::generate(KeySize::Rsa2048)?.as_der()?.as_ref());
    let name = format!("signing-{number:04}.pem");
    ring.write(&name, pem.expose().as_bytes(), false).context("cannot make a signing key")?;
    Ok(ring.place_of(&name))
}
