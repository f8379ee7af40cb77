//! The certificates from ACME: one for each name, got when it is first asked for, and kept with
//! the keys.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::acme::{Authority, Failure};
use super::certificate::Certificate;
use crate::base::clock::{HOUR, MINUTE, Time};
use crate::base::erased::spawn_blocking;
use crate::base::key_ring::KeyRing;
use crate::base::metrics::METRICS;
use crate::base::secret::Digest;
use crate::config::{Acme, Config};
use crate::jobs::Backoff;
use crate::outbound::explanation;
use crate::store::{CertificateFailure, Store};

pub struct IssuedCertificates {
    pub authority: Authority,
    ring: KeyRing,
    /// The folder on the key ring that holds this authority's account and certificates.
    folder: String,
    store: Store,
    started: Time,
    names: Mutex<HashMap<String, Arc<Slot>>>,
}

/// What is known of one name.
#[derive(Default)]
struct Slot {
    certificate: Mutex<Option<Arc<Certificate>>>,
    /// This lock is held while an order is out. It has the pause after the last failed order.
    order: tokio::sync::Mutex<Option<Pause>>,
}

/// When an order failed, in seconds since the epoch, and how long to wait from then. Gateways share
/// a pause through the database, as a JSON array.
type Pause = (i64, Duration);

const BACKOFF: Backoff = Backoff { first: MINUTE, factor: 3, max: HOUR.saturating_mul(6) };

fn is_on(pause: Pause) -> bool {
    let (since, length) = pause;
    Time::now() < Time(since) + length
}

impl Slot {
    fn get(&self) -> Option<Arc<Certificate>> {
        self.certificate.lock().clone()
    }

    fn is_due(&self) -> bool {
        self.get().is_none_or(|certificate| certificate.renew_at <= Time::now())
    }
}

impl IssuedCertificates {
    pub fn new(settings: &Acme, config: &Config, store: Store) -> Self {
        // Each authority has its own folder, so that no certificate from a staging authority is
        // served after a switch.
        let folder = format!("acme/{}", &Digest::of(&settings.directory).to_hex()[..12]);
        let authority = Authority::new(
            settings.clone(),
            config.outbound.roots.clone(),
            config.data_dir.key_ring(),
            store.notes().clone(),
            format!("{folder}/account.json"),
        );
        let ring = config.data_dir.key_ring();
        Self { authority, ring, folder, store, started: Time::now(), names: Mutex::default() }
    }

    /// Returns a valid certificate, and begins a renewal if one is due. It waits for that only if
    /// there is no valid certificate. The caller must have checked that the name is ours.
    pub async fn certificate_of(self: &Arc<Self>, name: &str) -> Option<Arc<Certificate>> {
        let slot = self.slot_of(name).await;
        let valid = || slot.get().filter(|certificate| certificate.expires > Time::now());
        let is_being_ordered = || slot.order.try_lock().is_err();
        if slot.is_due() && (valid().is_none() || !is_being_ordered()) {
            // The order has a task of its own, so that it goes on if the client does not wait.
            let renewal = tokio::spawn(self.clone().renew(name.to_owned()));
            if valid().is_none() {
                let _ = renewal.await;
            }
        }
        valid()
    }

    pub fn in_memory(&self, name: &str) -> Option<Arc<Certificate>> {
        self.names.lock().get(name)?.get()
    }

    /// Orders a new certificate, unless the present one is not due or an order has just failed.
    pub async fn renew(self: Arc<Self>, name: String) {
        let slot = self.slot_of(&name).await;
        let mut failure = slot.order.lock().await;
        if !slot.is_due() || !self.is_still_due(&name, &slot).await || failure.is_some_and(is_on) {
            return;
        }
        // Another gateway may also be ordering the certificate, or have just failed to get it.
        let _turn = self.store.gateway_locks().wait_for(lock_key(&name)).await;
        *failure = self.noted_pause(&name).await.max(*failure);
        if failure.is_some_and(is_on) || !self.is_still_due(&name, &slot).await {
            return;
        }
        if self.has_been_asked_to_wait(&name).await {
            return;
        }
        let saved = match self.order(&name).await {
            Ok(certificate) => {
                tracing::info!(name, expires = %certificate.expires, "got a certificate");
                *slot.certificate.lock() = Some(Arc::new(certificate));
                *failure = None;
                self.store.write(move |db| db.delete_certificate_failure(&name)).await
            }
            Err(Failure { error, retry_after }) => {
                // Authorities limit failures too: Let's Encrypt to five an hour for a name.
                let pause = match *failure {
                    Some((_, last_pause)) => BACKOFF.pause_after(last_pause),
                    None => BACKOFF.first,
                };
                // A wait that the authority asks for takes the place of our own pause.
                *failure = if retry_after.is_some() { None } else { Some((Time::now().0, pause)) };
                if let Some(pause) = *failure {
                    self.note_pause(&name, pause).await;
                }
                METRICS.certificate_failures.inc();
                let error = format!("{error:#}");
                let retry_seconds = retry_after.unwrap_or(pause).as_secs();
                tracing::error!(name, error, retry_seconds, "cannot get a certificate");
                let at = Time::now();
                let cause = explanation::for_the_log(&error, &[]);
                let not_before = retry_after.map(|wait| at + wait);
                let failure = CertificateFailure { host: name, cause, at, not_before };
                self.store.write(move |db| db.put_certificate_failure(&failure)).await
            }
        };
        if let Err(error) = saved {
            tracing::warn!(%error, "the outcome of an order was not saved");
        }
    }

    /// Takes up a certificate that another gateway has got, and returns whether an order is still
    /// needed. None is placed while the key ring cannot be read.
    async fn is_still_due(&self, name: &str, slot: &Slot) -> bool {
        let ring = self.ring.clone();
        let file = self.file_of(name);
        let Ok(Ok(pem)) = spawn_blocking(move || ring.read_again(&file)).await else {
            return false;
        };
        if let Some(stored) = certificate_in(pem) {
            *slot.certificate.lock() = Some(stored);
        }
        slot.is_due()
    }

    /// Returns the pause that any gateway has noted for `name` since this one started.
    async fn noted_pause(&self, name: &str) -> Option<Pause> {
        let noted: Option<Pause> = self.store.notes().read(self.pause_key(name)).await.ok()?;
        noted.filter(|(since, _)| Time(*since) >= self.started)
    }

    async fn note_pause(&self, name: &str, pause: Pause) {
        let key = self.pause_key(name);
        let _ = self.store.notes().leave(key, key, pause, 2 * BACKOFF.max).await;
    }

    fn pause_key(&self, name: &str) -> Digest {
        Digest::of(format!("pause {}", self.file_of(name)))
    }

    /// A wait that the authority asked for is kept in the database, and outlasts a restart. Our own
    /// pause does not.
    async fn has_been_asked_to_wait(&self, name: &str) -> bool {
        let name = name.to_owned();
        let last_failure = self.store.read(move |db| db.certificate_failure(&name)).await;
        let Ok(Some(last_failure)) = last_failure else { return false };
        last_failure.not_before.is_some_and(|time| Time::now() <= time)
    }

    /// Orders a certificate and stores it. One that cannot be stored is used all the same.
    async fn order(&self, name: &str) -> Result<Certificate, Failure> {
        let pem = self.authority.order(name).await?;
        let certificate = Certificate::parse(pem.expose(), pem.expose());
        let certificate = certificate.map_err(|error| Failure { error, retry_after: None })?;
        let ring = self.ring.clone();
        let file = self.file_of(name);
        let written =
            spawn_blocking(move || ring.write(&file, pem.expose().as_bytes(), true)).await;
        if let Ok(Err(error)) = written {
            tracing::error!(name, error = format!("{error:#}"), "a certificate was not saved");
        }
        Ok(certificate)
    }

    async fn slot_of(&self, name: &str) -> Arc<Slot> {
        if let Some(slot) = self.names.lock().get(name) {
            return slot.clone();
        }
        let certificate = Mutex::new(self.stored(name).await.ok().flatten());
        let new = Arc::new(Slot { certificate, ..Slot::default() });
        self.names.lock().entry(name.into()).or_insert(new).clone()
    }

    async fn stored(&self, name: &str) -> anyhow::Result<Option<Arc<Certificate>>> {
        let ring = self.ring.clone();
        let file = self.file_of(name);
        Ok(certificate_in(spawn_blocking(move || ring.read(&file)).await??))
    }

    fn file_of(&self, name: &str) -> String {
        format!("{}/{name}.pem", self.folder)
    }

    /// Returns the names that have a certificate on the key ring. This blocks.
    pub fn stored_names(&self) -> Vec<String> {
        let files = self.ring.names_in(&self.folder).unwrap_or_default();
        files.iter().filter_map(|file| Some(file.strip_suffix(".pem")?.into())).collect()
    }

    /// Forgets a name that is no longer ours. Its file stays for as long as the certificate is
    /// valid, in case the name returns.
    pub async fn forget(&self, name: &str) {
        let should_remove_file = match self.stored(name).await {
            Ok(Some(certificate)) => certificate.expires <= Time::now(),
            Ok(None) => true,
            Err(_) => false,
        };
        if should_remove_file {
            let ring = self.ring.clone();
            let file = self.file_of(name);
            let _ = spawn_blocking(move || ring.remove(&file)).await;
        }
        self.names.lock().remove(name);
    }

    pub fn first_expiry(&self) -> Option<Time> {
        self.names.lock().values().filter_map(|slot| Some(slot.get()?.expires)).min()
    }
}

/// Returns `None` if there is no file, or if it does not hold a certificate and its key.
fn certificate_in(file: Option<Vec<u8>>) -> Option<Arc<Certificate>> {
    let bytes = file?;
    let pem = String::from_utf8_lossy(&bytes);
    Certificate::parse(&pem, &pem).ok().map(Arc::new)
}

/// The key is below zero, since a wiki's writers lock its id.
fn lock_key(name: &str) -> i64 {
    let [a, b, c, d, ..] = Digest::of(name).0;
    -1 - i64::from(u32::from_le_bytes([a, b, c, d]))
}
