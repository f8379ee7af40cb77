//! Orders a certificate from an ACME authority, proving the name by TLS-ALPN-01.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use instant_acme::{
    Account, AccountCredentials, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType,
    HttpClient, Identifier, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use parking_lot::Mutex;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::CertifiedKey;
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::timeout;

use super::certificate::server_config;
use crate::base::clock::Time;
use crate::base::erased::spawn_blocking;
use crate::base::key_ring::KeyRing;
use crate::base::secret::{Digest, Secret};
use crate::base::tls;
use crate::config::{self, Roots};
use crate::outbound::explanation;
use crate::store::Notes;

pub const CHALLENGE_PROTOCOL: &[u8] = b"acme-tls/1";
const TIME_LIMIT: Duration = Duration::from_secs(120);
const MAX_CONCURRENT_ORDERS: usize = 4;
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(60));

tokio::task_local! {
    /// The `Retry-After` of the last refusal that this order met.
    static RETRY_AFTER: Cell<Option<Duration>>;
}

/// An HTTP client that sets `RETRY_AFTER`, since instant-acme's errors do not have the headers.
struct RetryAfterRecorder(Box<dyn HttpClient>);

impl HttpClient for RetryAfterRecorder {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let response = self.0.request(request);
        Box::pin(async move {
            let response = response.await?;
            if response.parts.status.as_u16() >= 400 {
                let wait = explanation::retry_after(&response.parts.headers, Time::now());
                let _ = RETRY_AFTER.try_with(|retry_after| retry_after.set(wait));
            }
            Ok(response)
        })
    }
}

pub struct Failure {
    pub error: anyhow::Error,
    /// How long the authority has asked us to wait.
    pub retry_after: Option<Duration>,
}

pub struct Authority {
    settings: config::Acme,
    /// These roots are trusted beside the system's, unless the settings name roots of their own.
    extra_roots: Roots,
    /// No order is placed before this time. A refusal of the account is one for every name.
    paused_until: Mutex<Option<Instant>>,
    ring: KeyRing,
    notes: Notes,
    /// The name on the key ring under which the account's credentials are kept.
    account_name: String,
    account: OnceCell<Account>,
    /// What to show the authority when it asks for a name.
    proofs: Mutex<HashMap<String, Arc<ServerConfig>>>,
    order_permits: Semaphore,
}

impl Authority {
    pub fn new(
        settings: config::Acme,
        extra_roots: Roots,
        ring: KeyRing,
        notes: Notes,
        account_name: String,
    ) -> Self {
        Self {
            settings,
            extra_roots,
            paused_until: Mutex::default(),
            ring,
            notes,
            account_name,
            account: OnceCell::new(),
            proofs: Mutex::default(),
            order_permits: Semaphore::new(MAX_CONCURRENT_ORDERS),
        }
    }

    /// Returns what to show the authority when it checks `name`. Its check may reach another
    /// gateway than the one that placed the order.
    pub async fn proof_of(&self, name: &str) -> Option<Arc<ServerConfig>> {
        let own_proof = self.proofs.lock().get(name).cloned();
        if own_proof.is_some() {
            return own_proof;
        }
        let digest: Vec<u8> = self.notes.read(proof_key(name)).await.ok()??;
        proof(name, &digest).ok()
    }

    /// Returns the new key and its chain, as PEM.
    pub async fn order(&self, name: &str) -> Result<Secret, Failure> {
        let _permit = self.order_permits.acquire().await;
        if let Some(pause) = self.remaining_pause() {
            let error = anyhow!("the authority has asked for a pause");
            return Err(Failure { error, retry_after: Some(pause) });
        }
        let attempt = async {
            let outcome = timeout(TIME_LIMIT, self.place_order(name)).await;
            let retry_after = RETRY_AFTER.with(Cell::get);
            self.proofs.lock().remove(name);
            if !self.account.initialized() {
                *self.paused_until.lock() = retry_after.map(|wait| Instant::now() + wait);
            }
            let outcome = outcome.context("the authority took too long").flatten();
            outcome.map_err(|error| Failure { error, retry_after })
        };
        RETRY_AFTER.scope(Cell::new(None), attempt).await
    }

    fn remaining_pause(&self) -> Option<Duration> {
        let end = (*self.paused_until.lock())?;
        end.checked_duration_since(Instant::now())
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
                let digest = challenge.key_authorization().digest().as_ref().to_vec();
                self.proofs.lock().insert(name.into(), proof(name, &digest)?);
                let key = proof_key(name);
                self.notes.leave(key, key, digest, TIME_LIMIT).await?;
                challenge.set_ready().await?;
            }
        }
        if !matches!(order.poll_ready(&POLLING).await, Ok(OrderStatus::Ready)) {
            let why = challenge_error(&mut order).await.unwrap_or("it gave no reason".into());
            bail!("the authority could not check the name on port 443: {why}");
        }
        let key = order.finalize().await?;
        Ok(Secret::new(format!("{key}\n{}", order.poll_certificate(&POLLING).await?)))
    }

    /// Opens the account that is on the key ring, or registers a new one.
    async fn open_account(&self) -> Result<Account> {
        let builder = Account::builder_with_http(self.http_client()?);
        if let Some(credentials) = self.stored_credentials().await? {
            return Ok(builder.from_credentials(credentials).await?);
        }
        let config::Acme { directory, email, .. } = &self.settings;
        let contact = email.as_ref().map(|email| format!("mailto:{email}"));
        let new = NewAccount {
            contact: &Vec::from_iter(contact.as_deref()),
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) = builder.create(&new, directory.clone(), None).await?;
        let ring = self.ring.clone();
        let name = self.account_name.clone();
        let text = serde_json::to_vec(&credentials)?;
        spawn_blocking(move || ring.write(&name, &text, false)).await??;
        Ok(account)
    }

    async fn stored_credentials(&self) -> Result<Option<AccountCredentials>> {
        let ring = self.ring.clone();
        let name = self.account_name.clone();
        let place = ring.place_of(&name);
        let Some(text) = spawn_blocking(move || ring.read(&name)).await?? else { return Ok(None) };
        let Ok(credentials) = serde_json::from_slice(&text) else {
            bail!("{place} is damaged; remove it");
        };
        Ok(Some(credentials))
    }

    fn http_client(&self) -> Result<Box<dyn HttpClient>> {
        let tls = match &self.settings.root {
            Some(file) => tls::trusting_only(&Roots::read(file)?.0)?,
            None => tls::client_config(&self.extra_roots.0)?,
        };
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_only();
        let client = Client::builder(TokioExecutor::new()).build(connector.enable_http1().build());
        Ok(Box::new(RetryAfterRecorder(Box::new(client))))
    }
}

/// Returns the authority's reason for failing an order's challenge, if it gives one.
async fn challenge_error(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await?.ok()?;
    let challenges = &authorization.refresh().await.ok()?.challenges;
    challenges.iter().find_map(|challenge| challenge.error.as_ref()).map(ToString::to_string)
}

fn proof_key(name: &str) -> Digest {
    Digest::of(format!("acme {name}"))
}

/// Makes the self-signed certificate that answers a challenge, as RFC 8737 has it.
fn proof(name: &str, digest: &[u8]) -> Result<Arc<ServerConfig>> {
    let mut params = CertificateParams::new([name.to_owned()])?;
    let key = KeyPair::generate()?;
    params.custom_extensions.push(CustomExtension::new_acme_identifier(digest));
    let chain = vec![params.self_signed(&key)?.der().clone()];
    let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
    let key = any_supported_type(&key)?;
    server_config(CertifiedKey::new(chain, key), &[CHALLENGE_PROTOCOL])
}
