//! Caches a document from another server, such as an issuer's keys or a provider's metadata.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use parking_lot::Mutex;

/// For this long after a fetch has failed, callers get its error and no new fetch is made.
const FAILURE_PAUSE: Duration = Duration::from_secs(2);

/// A cached document that is fetched by one caller at a time, and not again soon after a failure.
pub struct CachedDocument<T> {
    cached: Mutex<Option<Cached<T>>>,
    /// This lock is held during a fetch, so that other callers wait for its result.
    last_failure: tokio::sync::Mutex<Option<Failure>>,
}

struct Cached<T> {
    document: Arc<T>,
    fetched_at: Instant,
}

struct Failure {
    message: String,
    failed_at: Instant,
}

impl<T> Default for CachedDocument<T> {
    fn default() -> Self {
        Self { cached: Mutex::default(), last_failure: tokio::sync::Mutex::default() }
    }
}

impl<T> CachedDocument<T> {
    /// Returns the cached document if it is at most `max_age` old, and otherwise runs `fetch`.
    pub async fn no_older_than(
        &self,
        max_age: Duration,
        fetch: impl Future<Output = Result<T>>,
    ) -> Result<Arc<T>> {
        let asked_at = Instant::now();
        if let Some(document) = self.fresh_at(asked_at, max_age) {
            return Ok(document);
        }
        let mut last_failure = self.last_failure.lock().await;
        // Another caller may have fetched the document while this one waited for the lock.
        if let Some(document) = self.fresh_at(asked_at, max_age) {
            return Ok(document);
        }
        if let Some(failure) = last_failure.as_ref()
            && failure.failed_at.elapsed() < FAILURE_PAUSE
        {
            bail!("{}", failure.message);
        }
        match fetch.await {
            Ok(document) => {
                let document = Arc::new(document);
                let cached = Cached { document: document.clone(), fetched_at: Instant::now() };
                *self.cached.lock() = Some(cached);
                Ok(document)
            }
            Err(error) => {
                let message = format!("{error:#}");
                *last_failure = Some(Failure { message, failed_at: Instant::now() });
                Err(error)
            }
        }
    }

    /// Returns the document that was last fetched, however old it is.
    pub fn last(&self) -> Option<Arc<T>> {
        self.cached.lock().as_ref().map(|cached| cached.document.clone())
    }

    /// Returns the cached document, unless it was more than `max_age` old at `time`.
    fn fresh_at(&self, time: Instant, max_age: Duration) -> Option<Arc<T>> {
        let cached = self.cached.lock();
        let cached = cached.as_ref()?;
        let is_fresh = cached.fetched_at + max_age >= time;
        is_fresh.then(|| cached.document.clone())
    }
}
