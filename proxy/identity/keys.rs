//! The RS256 keys in `data_dir/keys`. The newest signs; all of them verify.

use std::fs;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::KeyPair as _;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::data_dir::make_private_dir;
use crate::secret::{Digest, Secret};

pub struct Keys(Vec<Key>);

struct Key {
    id: String,
    private: EncodingKey,
    public: DecodingKey,
}

/// The claims of a JWT that we sign.
pub trait Claims: Serialize + DeserializeOwned {
    /// Its `typ` header, which keeps one kind of token from being accepted as another.
    const TYPE: &str;
}

impl Keys {
    pub fn load_or_create(folder: &Path) -> Result<Self> {
        make_private_dir(folder)?;
        let mut files: Vec<_> = fs::read_dir(folder)?
            .flatten()
            .filter(|file| file.file_name().to_str().is_some_and(is_key_file))
            .map(|file| file.path())
            .collect();
        if files.is_empty() {
            files.push(folder.join("signing-0001.pem"));
            generate(&files[0]).context("cannot make a signing key")?;
        }
        files.sort();
        let load = |path: &std::path::PathBuf| {
            Key::load(path).with_context(|| {
                format!(
                    "{} is not an RSA key; restore it, or remove it to sign everyone out",
                    path.display()
                )
            })
        };
        files.iter().map(load).collect::<Result<_>>().map(Self)
    }

    pub fn sign<C: Claims>(&self, claims: &C) -> Result<String> {
        let key = self.0.last().context("there is no signing key")?;
        let mut header = Header::new(Algorithm::RS256);
        header.kid = Some(key.id.clone());
        header.typ = Some(C::TYPE.to_owned());
        Ok(jsonwebtoken::encode(&header, claims, &key.private)?)
    }

    /// Checks the signature and the kind. The caller checks audience and expiry, on every use.
    pub fn verify<C: Claims>(&self, jwt: &str) -> Option<C> {
        let header = jsonwebtoken::decode_header(jwt).ok()?;
        let key = self.0.iter().find(|key| Some(&key.id) == header.kid.as_ref())?;
        let mut validation = Validation::new(Algorithm::RS256);
        validation.validate_exp = false;
        validation.validate_aud = false;
        let claims = jsonwebtoken::decode(jwt, &key.public, &validation).ok()?.claims;
        (header.typ.as_deref() == Some(C::TYPE)).then_some(claims)
    }
}

fn is_key_file(name: &str) -> bool {
    name.starts_with("signing-") && name.ends_with(".pem")
}

impl Key {
    fn load(path: &Path) -> Result<Self> {
        let text = fs::read(path)?;
        let pair = KeyPair::from_pkcs8(pem::parse(&text)?.contents())?;
        let public = pair.public_key().as_ref();
        Ok(Self {
            id: Digest::of(public).to_hex()[..16].to_owned(),
            private: EncodingKey::from_rsa_pem(&text)?,
            public: DecodingKey::from_rsa_der(public),
        })
    }
}

fn generate(path: &Path) -> Result<()> {
    write_key(path, &to_pem(KeyPair::generate(KeySize::Rsa2048)?.as_der()?.as_ref()))
}

pub(super) fn to_pem(pkcs8: &[u8]) -> Secret {
    Secret::new(pem::encode(&pem::Pem::new("PRIVATE KEY", pkcs8)))
}

pub(super) fn write_key(path: &Path, pem: &Secret) -> Result<()> {
    // A temporary file is readable by its owner alone, and appears under its name only when whole.
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    file.write_all(pem.expose().as_bytes())?;
    file.as_file().sync_all()?;
    file.persist_noclobber(path)?;
    Ok(())
}
