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
use crate::store::{CertificateFailure, Store};

pub struct Issued {
    pub authority: Authority,
    ring: KeyRing,
    folder: String,
    store: Store,
    started: Time,
    names: Mutex<HashMap<String, Arc<Slot>>>,
}

#[derive(Default)]
struct Slot {
    certificate: Mutex<Option<Arc<Certificate>>>,
    /// Held while an order is out.
    order: tokio::sync::Mutex<Option<Pause>>,
}

/// When an order failed, in seconds, and how long to wait from then.
type Pause = (i64, Duration);

const BACKOFF: Backoff = Backoff { first: MINUTE, factor: 3, max: HOUR.saturating_mul(6) };

fn is_on((since, length): Pause) -> bool {
    Time::now() < Time(since) + length
}

impl Slot {
    fn get(&self) -> Option<Arc<Certificate>> {
        self.certificate.lock().clone()
    }

    fn is_due(&self) -> bool {
        self.get().is_none_or(|certificate| certificate.due <= Time::now())
    }
}

impl Issued {
    pub fn new(settings: &Acme, config: &Config, store: Store) -> Self {
        // By authority, so that none from a staging one is served after a switch.
        let folder = format!("acme/{}", &Digest::of(&settings.directory).to_hex()[..12]);
        let authority = Authority::new(
            settings.clone(),
            config.outbound.roots.clone(),
            config.data_dir.clone(),
            format!("{folder}/account.json"),
        );
        let (ring, started) = (config.data_dir.key_ring(), Time::now());
        Self { authority, ring, folder, store, started, names: Mutex::default() }
    }

    /// The caller has seen that the name is ours. This waits only if there is none that is valid.
    pub async fn certificate_of(self: &Arc<Self>, name: &str) -> Option<Arc<Certificate>> {
        let slot = self.slot_of(name).await;
        let valid = || slot.get().filter(|certificate| certificate.expires > Time::now());
        if slot.is_due() && (valid().is_none() || slot.order.try_lock().is_ok()) {
            // In a task of its own, so that the order goes on if the client does not wait.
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

    /// Does nothing if its certificate is not due, or an order has just failed.
    pub async fn renew(self: Arc<Self>, name: String) {
        let slot = self.slot_of(&name).await;
        let mut failure = slot.order.lock().await;
        // Another gateway may have got it.
        let take_up = async || {
            let stored = self.stored(&name).await.ok()?;
            stored.into_iter().for_each(|stored| *slot.certificate.lock() = Some(stored));
            Some(()).filter(|()| slot.is_due())
        };
        if self.store.shared().is_some() && (!slot.is_due() || take_up().await.is_none()) {
            return;
        }
        if !slot.is_due() || failure.is_some_and(is_on) {
            return;
        }
        // Or be ordering it, or have just failed to.
        let pause_key = Digest::of(format!("pause {}", self.file_of(&name)));
        let _turn = match self.store.shared() {
            Some(shared) => {
                let [a, b, c, d, ..] = Digest::of(&name).0;
                let turn = shared.turn(-1 - i64::from(u32::from_le_bytes([a, b, c, d]))).await;
                let noted = shared.ask(move |db| db.note::<Pause>(pause_key)).await.ok().flatten();
                *failure = noted.filter(|(since, _)| Time(*since) >= self.started).max(*failure);
                if failure.is_some_and(is_on) || take_up().await.is_none() {
                    return;
                }
                turn.ok()
            }
            None => None,
        };
        // What the authority asked for outlasts a restart. Our own pause does not.
        let host = name.clone();
        let last = self.store.read(move |db| db.certificate_failure(&host)).await;
        if last
            .ok()
            .flatten()
            .and_then(|last| last.not_before)
            .is_some_and(|time| Time::now() <= time)
        {
            return;
        }
        let noted = match self.order(&name).await {
            Ok(certificate) => {
                tracing::info!(name, expires = %certificate.expires, "got a certificate");
                (*slot.certificate.lock(), *failure) = (Some(Arc::new(certificate)), None);
                self.store.write(move |db| db.delete_certificate_failure(&name)).await
            }
            Err(Failure { error, retry_after }) => {
                // Authorities limit failures too: Let's Encrypt to five an hour for a name.
                let pause = failure.map_or(BACKOFF.first, |(_, last)| BACKOFF.pause_after(last));
                *failure = retry_after.is_none().then(|| (Time::now().0, pause));
                if let Some((shared, pause)) = self.store.shared().zip(*failure) {
                    let (key, lasts) = ((pause_key, pause_key), 2 * BACKOFF.max);
                    let _ = shared.ask(move |db| db.put_note(key, &pause, lasts)).await;
                }
                METRICS.certificate_failures.inc();
                let (error, retry_seconds) =
                    (format!("{error:#}"), retry_after.unwrap_or(pause).as_secs());
                tracing::error!(name, error, retry_seconds, "cannot get a certificate");
                let (at, cause) =
                    (Time::now(), crate::outbound::explanation::for_the_log(&error, &[]));
                let not_before = retry_after.map(|wait| at + wait);
                let failure = CertificateFailure { host: name, cause, at, not_before };
                self.store.write(move |db| db.put_certificate_failure(&failure)).await
            }
        };
        if let Err(error) = noted {
            tracing::warn!(%error, "the outcome of an order was not saved");
        }
    }

    async fn order(&self, name: &str) -> Result<Certificate, Failure> {
        let (pem, ring, file) =
            (self.authority.order(name).await?, self.ring.clone(), self.file_of(name));
        let certificate = Certificate::parse(pem.expose(), pem.expose());
        let certificate = certificate.map_err(|error| Failure { error, retry_after: None })?;
        if let Ok(Err(error)) =
            spawn_blocking(move || ring.write(&file, pem.expose().as_bytes(), true)).await
        {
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
        let (ring, file) = (self.ring.clone(), self.file_of(name));
        let pem = spawn_blocking(move || ring.read(&file)).await??.unwrap_or_default();
        let pem = String::from_utf8_lossy(&pem);
        Ok(Certificate::parse(&pem, &pem).ok().map(Arc::new))
    }

    fn file_of(&self, name: &str) -> String {
        format!("{}/{name}.pem", self.folder)
    }

    /// It blocks.
    pub fn stored_names(&self) -> Vec<String> {
        let files = self.ring.names_in(&self.folder).unwrap_or_default();
        files.iter().filter_map(|file| Some(file.strip_suffix(".pem")?.into())).collect()
    }

    /// For a name that is no longer ours. Its file stays while it is valid, should the name return.
    pub async fn forget(&self, name: &str) {
        if self
            .stored(name)
            .await
            .is_ok_and(|last| last.is_none_or(|last| last.expires <= Time::now()))
        {
            let (ring, file) = (self.ring.clone(), self.file_of(name));
            let _ = spawn_blocking(move || ring.remove(&file)).await;
        }
        self.names.lock().remove(name);
    }

    pub fn first_expiry(&self) -> Option<Time> {
        self.names.lock().values().filter_map(|slot| Some(slot.get()?.expires)).min()
    }
}
