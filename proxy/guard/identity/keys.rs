//! The RS256 keys in `data_dir/keys`. The newest signs; all of them verify.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::KeyPair as _;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use parking_lot::{RwLock, RwLockReadGuard};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::base::private_files::{make_private_dir, write_new_private};
use crate::base::secret::{Digest, Secret};

pub struct Keys {
    folder: PathBuf,
    /// Oldest first.
    loaded: RwLock<Vec<Key>>,
}

struct Key {
    file: PathBuf,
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
    pub fn load_or_create(folder: &Path) -> Result<Self> {
        make_private_dir(folder)?;
        if key_files(folder)?.is_empty() {
            Self::rotate(folder)?;
        }
        let load = |path: &PathBuf| {
            Key::load(path).with_context(|| {
                format!(
                    "{} is not an RSA key; restore it, or remove it to sign everyone out",
                    path.display()
                )
            })
        };
        let loaded = key_files(folder)?.iter().map(load).collect::<Result<_>>()?;
        Ok(Self { folder: folder.into(), loaded: RwLock::new(loaded) })
    }

    /// Adds a key, and returns its file.
    pub fn rotate(folder: &Path) -> Result<PathBuf> {
        make_private_dir(folder)?;
        let last = key_files(folder)?.last().and_then(|file| number_of(file)).unwrap_or(0);
        let file = folder.join(format!("signing-{:04}.pem", last + 1));
        generate(&file).context("cannot make a signing key")?;
        Ok(file)
    }

    /// Takes up a key that `keys rotate` has added. The look costs little beside a signature.
    fn current(&self) -> RwLockReadGuard<'_, Vec<Key>> {
        let newest = key_files(&self.folder).ok().and_then(|mut files| files.pop());
        let is_new = |file: &PathBuf| self.loaded.read().iter().all(|key| key.file != *file);
        match newest.filter(is_new).map(|file| Key::load(&file)) {
            Some(Ok(key)) => {
                let mut loaded = self.loaded.write();
                loaded.retain(|known| known.file != key.file);
                loaded.push(key);
            }
            Some(Err(error)) => tracing::error!(%error, "the newest signing key cannot be read"),
            None => {}
        }
        self.loaded.read()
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
        let keys = self.loaded.read();
        let key = keys.iter().find(|key| Some(&key.id) == header.kid.as_ref())?;
        let mut validation = Validation::new(Algorithm::RS256);
        validation.validate_exp = false;
        validation.validate_aud = false;
        let claims = jsonwebtoken::decode(jwt, &key.public, &validation).ok()?.claims;
        (header.typ.as_deref() == Some(C::TYPE)).then_some(claims)
    }
}

fn key_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let files = fs::read_dir(folder)?.flatten().map(|file| file.path());
    let mut files: Vec<_> = files.filter(|file| number_of(file).is_some()).collect();
    files.sort_by_key(|file| number_of(file));
    Ok(files)
}

fn number_of(file: &Path) -> Option<u32> {
    file.file_name()?.to_str()?.strip_prefix("signing-")?.strip_suffix(".pem")?.parse().ok()
}

impl Key {
    fn load(path: &Path) -> Result<Self> {
        let text = fs::read(path)?;
        let pair = KeyPair::from_pkcs8(pem::parse(&text)?.contents())?;
        let public = pair.public_key();
        let id = Digest::of(public).to_hex()[..16].to_owned();
        let [n, e] = [
            public.modulus().big_endian_without_leading_zero().to_vec(),
            public.exponent().big_endian_without_leading_zero().to_vec(),
        ]
        .map(|number| URL_SAFE_NO_PAD.encode(number));
        Ok(Self {
            file: path.into(),
            jwk: json!({ "kty": "RSA", "use": "sig", "alg": "RS256", "kid": id, "n": n, "e": e }),
            id,
            private: EncodingKey::from_rsa_pem(&text)?,
            public: DecodingKey::from_rsa_der(public.as_ref()),
        })
    }
}

fn generate(path: &Path) -> Result<()> {
    let pem = Secret::pem_of_key(KeyPair::generate(KeySize::Rsa2048)?.as_der()?.as_ref());
    write_new_private(path, pem.expose().as_bytes())
}
