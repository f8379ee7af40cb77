//! Limits how many git processes serve fetches and pushes at one time.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::base::names::WikiId;
use crate::web::Refusal;

const MAX_PROCESSES: usize = 64;
const MAX_PROCESSES_PER_WIKI: usize = 8;

pub struct ProcessSlots {
    in_server: Arc<Semaphore>,
    /// A wiki's semaphore lasts only while a request holds one of its slots, or waits for one.
    by_wiki: Mutex<HashMap<WikiId, Weak<Semaphore>>>,
}

/// Permission to run one git process. Hold it until the process has ended.
pub struct ProcessSlot {
    _in_wiki: OwnedSemaphorePermit,
    _in_server: OwnedSemaphorePermit,
}

impl Default for ProcessSlots {
    fn default() -> Self {
        Self { in_server: Arc::new(Semaphore::new(MAX_PROCESSES)), by_wiki: Mutex::default() }
    }
}

impl ProcessSlots {
    /// Waits until `wiki` may run another process. After `max_wait`, it refuses as busy.
    pub async fn acquire(&self, wiki: WikiId, max_wait: Duration) -> Result<ProcessSlot, Refusal> {
        let of_wiki = self.semaphore_of(wiki);
        let acquire = async {
            let in_wiki = of_wiki.acquire_owned().await.ok()?;
            let in_server = self.in_server.clone().acquire_owned().await.ok()?;
            Some(ProcessSlot { _in_wiki: in_wiki, _in_server: in_server })
        };
        match timeout(max_wait, acquire).await {
            Ok(Some(slot)) => Ok(slot),
            Ok(None) | Err(_) => Err(Refusal::BUSY.retry_after(Duration::from_secs(5))),
        }
    }

    fn semaphore_of(&self, wiki: WikiId) -> Arc<Semaphore> {
        let mut by_wiki = self.by_wiki.lock();
        by_wiki.retain(|_, semaphore| semaphore.strong_count() > 0);
        if let Some(semaphore) = by_wiki.get(&wiki).and_then(Weak::upgrade) {
            return semaphore;
        }
        let semaphore = Arc::new(Semaphore::new(MAX_PROCESSES_PER_WIKI));
        by_wiki.insert(wiki, Arc::downgrade(&semaphore));
        semaphore
    }
}
