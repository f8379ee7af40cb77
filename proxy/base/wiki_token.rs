//! The form of a wiki token, `og_ID_SECRET`, and what is stored of it.

use super::secret::{Digest, Secret, hex, random};

pub const PREFIX: &str = "og_";
const BCRYPT_COST: u32 = 10;

pub struct Minted {
    pub id: String,
    pub bcrypt_hash: String,
    pub screen: u32,
    /// Shown once.
    pub text: Secret,
}

/// Blocks for one bcrypt.
pub fn mint() -> anyhow::Result<Minted> {
    let (id, secret) = (hex(&random::<6>()), hex(&random::<20>()));
    Ok(Minted {
        bcrypt_hash: bcrypt::hash(&secret, BCRYPT_COST)?,
        screen: screen(&secret),
        text: Secret::new(format!("{PREFIX}{id}_{secret}")),
        id,
    })
}

/// The id and the secret.
pub fn split(token: &str) -> Option<(&str, &str)> {
    let (id, secret) = token.strip_prefix(PREFIX)?.split_once('_')?;
    (id.len() == 12 && secret.len() == 40).then_some((id, secret))
}

/// 32 bits of the secret's hash, which spare a wrong guess its bcrypt.
pub fn screen(secret: &str) -> u32 {
    let [a, b, c, d, ..] = Digest::of(secret).0;
    u32::from_be_bytes([a, b, c, d])
}
