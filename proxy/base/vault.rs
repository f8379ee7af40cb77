//! Encrypts the secrets that the database must give back, with a key that a copy of it lacks.

use anyhow::{Context, Result};
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::key_ring::KeyRing;
use super::secret::{Secret, random};

const KEY: &str = "secrets.key";

/// A nonce and an AES-256-GCM ciphertext, in base64.
#[derive(Clone)]
pub struct Sealed(pub String);

/// Its methods block.
pub struct Vault(pub KeyRing);

impl Vault {
    /// The key is made when the first secret is stored.
    pub fn seal(&self, value: &impl Serialize) -> Result<Sealed> {
        let key = self.0.read_or_make(KEY, || Ok(Secret::generate().expose().into()))?;
        Cipher::new(&key, self.0.place_of(KEY))?.seal(value)
    }

    pub fn open<T: DeserializeOwned>(&self, sealed: &Sealed) -> Result<T> {
        Cipher::new(&self.0.require(KEY)?, self.0.place_of(KEY))?.open(sealed)
    }
}

pub struct Cipher {
    key: LessSafeKey,
    /// The key's, for messages.
    place: String,
}

impl Cipher {
    pub fn new(text: &[u8], place: String) -> Result<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text.trim_ascii()).unwrap_or_default();
        let key = UnboundKey::new(&AES_256_GCM, &bytes).ok();
        let key = key.with_context(|| format!("{place} is damaged; restore it, or remove it"))?;
        Ok(Self { key: LessSafeKey::new(key), place })
    }

    pub fn seal(&self, value: &impl Serialize) -> Result<Sealed> {
        let (nonce, mut bytes) = (random::<NONCE_LEN>(), serde_json::to_vec(value)?);
        self.key.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::empty(),
            &mut bytes,
        )?;
        Ok(Sealed(URL_SAFE_NO_PAD.encode([&nonce[..], &bytes].concat())))
    }

    pub fn open<T: DeserializeOwned>(&self, sealed: &Sealed) -> Result<T> {
        let mut bytes = URL_SAFE_NO_PAD.decode(&sealed.0)?;
        let plain = bytes.split_first_chunk_mut().and_then(|(nonce, rest)| {
            self.key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), rest).ok()
        });
        let value = plain.and_then(|plain| serde_json::from_slice(plain).ok());
        value.with_context(|| format!("{} is not the key that it was stored with", self.place))
    }
}
