//! Orders a certificate from an ACME authority, proving the name by TLS-ALPN-01.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Identifier, NewAccount, NewOrder, Order,
    OrderStatus, RetryPolicy,
};
use parking_lot::Mutex;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::CertifiedKey;
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::timeout;

use super::certificate::server_config;
use crate::base::private_files::write_private;
use crate::base::secret::Secret;
use crate::config;

pub const CHALLENGE_PROTOCOL: &[u8] = b"acme-tls/1";
const TIME_LIMIT: Duration = Duration::from_secs(120);
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(60));

pub struct Authority {
    settings: config::Acme,
    account_file: PathBuf,
    account: OnceCell<Account>,
    /// What to show the authority when it asks for a name.
    proofs: Mutex<HashMap<String, Arc<ServerConfig>>>,
    turns: Semaphore,
}

impl Authority {
    pub fn new(settings: config::Acme, account_file: PathBuf) -> Self {
        let (account, proofs, turns) = (OnceCell::new(), Mutex::default(), Semaphore::new(4));
        Self { settings, account_file, account, proofs, turns }
    }

    pub fn proof_of(&self, name: &str) -> Option<Arc<ServerConfig>> {
        self.proofs.lock().get(name).cloned()
    }

    /// The new key and its chain, as PEM.
    pub async fn order(&self, name: &str) -> Result<Secret> {
        let _turn = self.turns.acquire().await?;
        let outcome = timeout(TIME_LIMIT, self.place_order(name)).await;
        self.proofs.lock().remove(name);
        outcome.context("the authority took too long")?
    }

    async fn place_order(&self, name: &str) -> Result<Secret> {
        let account = self.account.get_or_try_init(|| self.open_account()).await?;
        let mut order = account.new_order(&NewOrder::new(&[Identifier::Dns(name.into())])).await?;
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status == AuthorizationStatus::Pending {
                let challenge = authorization.challenge(ChallengeType::TlsAlpn01);
                let mut challenge =
                    challenge.context("the authority does not offer TLS-ALPN-01")?;
                let proof = proof(name, challenge.key_authorization().digest().as_ref())?;
                self.proofs.lock().insert(name.into(), proof);
                challenge.set_ready().await?;
            }
        }
        if !matches!(order.poll_ready(&POLLING).await, Ok(OrderStatus::Ready)) {
            let why = complaint(&mut order).await.unwrap_or("it gave no reason".into());
            bail!("the authority could not check the name on port 443: {why}");
        }
        let key = order.finalize().await?;
        Ok(Secret::new(format!("{key}\n{}", order.poll_certificate(&POLLING).await?)))
    }

    async fn open_account(&self) -> Result<Account> {
        let config::Acme { directory, email, root } = &self.settings;
        let builder = root.as_ref().map_or_else(Account::builder, Account::builder_with_root)?;
        if let Ok(text) = tokio::fs::read(&self.account_file).await {
            let damaged = || format!("{} is damaged; remove it", self.account_file.display());
            let credentials = serde_json::from_slice(&text).ok().with_context(damaged)?;
            return Ok(builder.from_credentials(credentials).await?);
        }
        let contact = email.as_ref().map(|email| format!("mailto:{email}"));
        let new = NewAccount {
            contact: &Vec::from_iter(contact.as_deref()),
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) = builder.create(&new, directory.clone(), None).await?;
        let (file, text) = (self.account_file.clone(), serde_json::to_vec(&credentials)?);
        tokio::task::spawn_blocking(move || write_private(&file, &text)).await??;
        Ok(account)
    }
}

async fn complaint(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await?.ok()?;
    let challenges = &authorization.refresh().await.ok()?.challenges;
    challenges.iter().find_map(|challenge| challenge.error.as_ref()).map(ToString::to_string)
}

/// As RFC 8737 has it.
fn proof(name: &str, digest: &[u8]) -> Result<Arc<ServerConfig>> {
    let (mut params, key) = (CertificateParams::new([name.to_owned()])?, KeyPair::generate()?);
    params.custom_extensions.push(CustomExtension::new_acme_identifier(digest));
    let chain = vec![params.self_signed(&key)?.der().clone()];
    let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
    let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key)?;
    server_config(CertifiedKey::new(chain, key), &[CHALLENGE_PROTOCOL])
}
