//! The repositories that are open, each with its queue of jobs. Those that are idle are closed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinHandle;

use super::open_wiki::OpenWiki;
use crate::base::names::RepositoryId;

/// Each open repository holds three files open, and some megabytes of cache.
const MAX_OPEN: usize = 256;
const MAX_WAITING_JOBS: usize = 384;

#[derive(Default)]
pub struct Slots(Mutex<HashMap<RepositoryId, ListedSlot>>);

struct ListedSlot {
    slot: Arc<Slot>,
    last_used: Instant,
}

/// All that the jobs of one repository share.
pub(super) struct Slot {
    /// The job that is running holds this. It is `None` while the repository is closed.
    pub open_wiki: Arc<tokio::sync::Mutex<Option<OpenWiki>>>,
    /// Each job that waits or runs holds one of these permits.
    pub queue: Arc<Semaphore>,
    /// The read that is next holds this, so that a write has at most one read ahead of it.
    pub next_read: tokio::sync::Mutex<()>,
    /// Whether the repository has been looked at for damage since a job last failed.
    pub is_checked: AtomicBool,
    /// Whether the repository's index is being built in the background.
    pub is_building: watch::Sender<bool>,
    pub build_failed_at: Mutex<Option<Instant>>,
}

impl Slot {
    fn new() -> Self {
        Self {
            open_wiki: Arc::default(),
            queue: Arc::new(Semaphore::new(MAX_WAITING_JOBS)),
            next_read: tokio::sync::Mutex::default(),
            is_checked: AtomicBool::new(false),
            is_building: watch::Sender::new(false),
            build_failed_at: Mutex::default(),
        }
    }
}

impl Slots {
    /// Returns the repository's slot. If too many are open, the idlest quarter is closed.
    pub(super) fn of(&self, repository: RepositoryId) -> Arc<Slot> {
        let now = Instant::now();
        let new_slot = || ListedSlot { slot: Arc::new(Slot::new()), last_used: now };
        let mut slots = self.0.lock();
        let listed = slots.entry(repository).or_insert_with(new_slot);
        listed.last_used = now;
        let slot = listed.slot.clone();
        if slots.len() > MAX_OPEN {
            let mut idle_times: Vec<Duration> =
                slots.values().map(|listed| listed.last_used.elapsed()).collect();
            drop(slots);
            idle_times.sort();
            self.close_idle_for(idle_times[MAX_OPEN * 3 / 4]);
        }
        slot
    }

    /// Closes the repositories that no job has used for `time`. The closings are returned, and go
    /// on whether or not they are waited for.
    pub fn close_idle_for(&self, time: Duration) -> Vec<JoinHandle<()>> {
        let mut closings = Vec::new();
        self.0.lock().retain(|_, ListedSlot { slot, last_used }| {
            if last_used.elapsed() < time || Arc::strong_count(slot) > 1 {
                return true;
            }
            let Ok(mut open_wiki) = slot.open_wiki.clone().try_lock_owned() else { return true };
            if open_wiki.is_none() {
                return false;
            }
            // The slot stays listed until a later call finds it closed, since an index can be open
            // only once at a time.
            closings.push(tokio::task::spawn_blocking(move || *open_wiki = None));
            true
        });
        closings
    }
}
