//! Chooses how a mirror logs in to its remote, and which SSH server it trusts.
//!
//! The user's name in an HTTPS address may itself be a token. `MirrorCredential::for_remote` then
//! takes it out of the address, and it is stored with the secret.

use std::net::IpAddr;

use crate::base::erased::spawn_blocking;
use crate::base::names::{HostKey, Invalid, Remote};
use crate::base::secret::Secret;
use crate::config::Config;
use crate::platform::{Error, Result};
use crate::protocols::mirror::ssh;
use crate::store::{Mirror, MirrorCredential};

const MAX_TOKEN_BYTES: usize = 4096;

pub struct Login {
    pub credential: MirrorCredential,
    /// For SSH, the public half of the key in `credential`.
    pub deploy_key: Option<String>,
}

pub fn invalid(why: impl ToString) -> Error {
    Invalid(why.to_string()).into()
}

/// Whether `old` mirrors to `remote`. Its address may have been stored without the user's name.
pub fn is_for_same_address(old: &Mirror, remote: &Remote) -> bool {
    let without_user = Remote { user: None, ..remote.clone() };
    old.remote == *remote || old.remote == without_user
}

/// Returns the login of `old`, which is for the same address as `remote`. Returns `None` if it
/// cannot be decrypted, or if `remote` names another user.
pub async fn reusable(
    config: &Config,
    old: Option<Mirror>,
    remote: &Remote,
) -> Result<Option<Login>> {
    let Some(old) = old else { return Ok(None) };
    let vault = config.data_dir.vault();
    let opened = spawn_blocking(move || vault.open::<MirrorCredential>(&old.credential).ok());
    let Some(credential) = opened.await.map_err(anyhow::Error::from)? else { return Ok(None) };
    let is_address_unchanged = old.remote == *remote;
    if !is_address_unchanged && credential.user != remote.user {
        return Ok(None);
    }
    Ok(Some(Login { credential, deploy_key: old.deploy_key }))
}

/// Keeps the `stored` deploy key, or makes one.
pub async fn for_ssh(config: &Config, remote: &mut Remote, stored: Option<Login>) -> Result<Login> {
    if let Some(stored) = stored {
        return Ok(stored);
    }
    let scratch = config.data_dir.run();
    let key = ssh::generate_key("ottergate-mirror", &scratch).await.map_err(invalid)?;
    let credential = MirrorCredential::for_remote(remote, key.private);
    Ok(Login { credential, deploy_key: Some(key.public) })
}

/// Takes the `token` that is given, or else the `stored` one, or else the start of an address like
/// `https://TOKEN@host/…`.
pub fn for_https(token: Option<&str>, remote: &mut Remote, stored: Option<Login>) -> Result<Login> {
    let user_in_address = remote.user.clone();
    if let Some(Login { credential: stored, .. }) = stored {
        if token.is_none() {
            remote.user = stored.user;
            let credential = MirrorCredential::for_remote(remote, stored.secret);
            return Ok(Login { credential, deploy_key: None });
        }
        if user_in_address.is_none() {
            // The stored user's name is kept, unless it was the old token.
            remote.user = stored.user.filter(|name| !stored.secret.matches(name));
        }
    }
    let token = match token.or(user_in_address.as_deref()) {
        Some(token) if is_a_token(token) => token,
        _ => return Err(invalid("an HTTPS remote needs a token, in ASCII with no spaces")),
    };
    Ok(Login {
        credential: MirrorCredential::for_remote(remote, Secret::new(token)),
        deploy_key: None,
    })
}

fn is_a_token(text: &str) -> bool {
    text.len() <= MAX_TOKEN_BYTES && text.bytes().all(|byte| byte.is_ascii_graphic())
}

/// Returns the server's key that is to be pinned. A key is pinned only once a person has `named`
/// it, in full or by its fingerprint. Until then, the error says what the server offers.
pub async fn host_key(
    config: &Config,
    named: Option<&str>,
    pinned: Option<HostKey>,
    address: IpAddr,
    port: u16,
) -> Result<HostKey> {
    if let Some(pinned) = pinned
        && named.is_none_or(|named| named == pinned.fingerprint())
    {
        return Ok(pinned);
    }
    if let Some(whole_key) = named
        && !whole_key.starts_with("SHA256:")
    {
        return Ok(whole_key.parse()?);
    }
    let offered =
        ssh::scan_host_keys(address, port, &config.data_dir.run()).await.map_err(invalid)?;
    if let Some(key) = offered.iter().find(|key| Some(key.fingerprint().as_str()) == named) {
        return Ok(key.clone());
    }
    let best = offered.first().map(|key| format!("{} ({})", key.fingerprint(), key.kind()));
    Err(invalid(format!(
        "the server offers the host key {}. If that is the one that it publishes, give it as the \
         host key",
        best.unwrap_or_default()
    )))
}
