//! Encrypts the secrets that the database must give back, with a key that a copy of it lacks.

use anyhow::{Context, Result, bail};
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::key_ring::KeyRing;
use super::secret::{Secret, random};

const KEY_NAME: &str = "secrets.key";

/// A nonce and an AES-256-GCM ciphertext, in base64.
#[derive(Clone)]
pub struct Sealed(pub String);

/// Seals and opens secrets with a key from the key ring. Its methods block.
pub struct Vault(pub KeyRing);

impl Vault {
    /// The key is made when the first secret is stored.
    pub fn seal(&self, value: &impl Serialize) -> Result<Sealed> {
        let Self(ring) = self;
        let key = ring.read_or_make(KEY_NAME, || Ok(Secret::generate().expose().into()))?;
        Cipher::new(&key, ring.location_of(KEY_NAME))?.seal(value)
    }

    pub fn open<T: DeserializeOwned>(&self, sealed: &Sealed) -> Result<T> {
        let Self(ring) = self;
        let key = ring.require(KEY_NAME)?;
        Cipher::new(&key, ring.location_of(KEY_NAME))?.open(sealed)
    }
}

pub struct Cipher {
    key: LessSafeKey,
    /// Where the key is kept, in words for an error message.
    place: String,
}

impl Cipher {
    /// `key_text` is a 256-bit key in base64.
    pub fn new(key_text: &[u8], place: String) -> Result<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(key_text.trim_ascii()).unwrap_or_default();
        let Ok(key) = UnboundKey::new(&AES_256_GCM, &bytes) else {
            bail!("{place} is damaged; restore it, or remove it");
        };
        Ok(Self { key: LessSafeKey::new(key), place })
    }

    pub fn seal(&self, value: &impl Serialize) -> Result<Sealed> {
        let nonce = random::<NONCE_LEN>();
        let mut bytes = serde_json::to_vec(value)?;
        self.key.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::empty(),
            &mut bytes,
        )?;
        Ok(Sealed(URL_SAFE_NO_PAD.encode([&nonce[..], &bytes].concat())))
    }

    pub fn open<T: DeserializeOwned>(&self, sealed: &Sealed) -> Result<T> {
        let mut bytes = URL_SAFE_NO_PAD.decode(&sealed.0)?;
        let value = self.decrypt(&mut bytes).and_then(|json| serde_json::from_slice(json).ok());
        value.with_context(|| format!("{} is not the key that it was stored with", self.place))
    }

    /// Decrypts a nonce and its ciphertext in place.
    fn decrypt<'a>(&self, bytes: &'a mut [u8]) -> Option<&'a [u8]> {
        let (nonce, ciphertext) = bytes.split_first_chunk_mut()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let plaintext = self.key.open_in_place(nonce, Aad::empty(), ciphertext).ok()?;
        Some(plaintext)
    }
}
