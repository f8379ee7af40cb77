//! The form of a wiki token, `og_ID_SECRET`, and what is stored of it.

use super::secret::{Digest, Secret, hex, random};

pub const PREFIX: &str = "og_";
const BCRYPT_COST: u32 = 10;
// The id and the secret are written in hexadecimal, with two characters for each byte.
const ID_BYTES: usize = 6;
const SECRET_BYTES: usize = 20;

/// A new token, with what is to be stored of it.
pub struct MintedToken {
    pub id: String,
    pub bcrypt_hash: String,
    /// The result of `hash_prefix` for the secret.
    pub hash_prefix: u32,
    /// The whole token, which is shown once and never stored.
    pub text: Secret,
}

/// Makes a new token. This blocks for one bcrypt.
pub fn mint() -> anyhow::Result<MintedToken> {
    let id = hex(&random::<ID_BYTES>());
    let secret = hex(&random::<SECRET_BYTES>());
    Ok(MintedToken {
        bcrypt_hash: bcrypt::hash(&secret, BCRYPT_COST)?,
        hash_prefix: hash_prefix(&secret),
        text: Secret::new(format!("{PREFIX}{id}_{secret}")),
        id,
    })
}

pub struct TokenParts<'a> {
    pub id: &'a str,
    pub secret: &'a str,
}

/// Returns `None` if the text does not have the form of a token.
pub fn split(token: &str) -> Option<TokenParts<'_>> {
    let (id, secret) = token.strip_prefix(PREFIX)?.split_once('_')?;
    if id.len() != 2 * ID_BYTES || secret.len() != 2 * SECRET_BYTES {
        return None;
    }
    Some(TokenParts { id, secret })
}

/// Returns 32 bits of the secret's hash, by which a wrong guess is refused without a bcrypt.
pub fn hash_prefix(secret: &str) -> u32 {
    let [a, b, c, d, ..] = Digest::of(secret).0;
    u32::from_be_bytes([a, b, c, d])
}
