//! The wikis that are open, each with its queue. Those that are idle are closed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinHandle;

use super::open_wiki::OpenWiki;
use crate::base::names::WikiId;

/// Each holds three files open, and some megabytes of cache.
const MAX_OPEN: usize = 256;
const MAX_WAITING: usize = 384;

#[derive(Default)]
pub struct Slots(Mutex<HashMap<WikiId, (Instant, Arc<Slot>)>>);

pub struct Slot {
    pub open_wiki: Arc<tokio::sync::Mutex<Option<OpenWiki>>>,
    pub queue: Semaphore,
    /// Held by the read that is next, so that a write has at most one ahead of it.
    pub next_read: tokio::sync::Mutex<()>,
    /// Whether the repository has been looked at for damage since a job last failed.
    pub is_checked: AtomicBool,
    /// True while its index is being built in the background.
    pub is_building: watch::Sender<bool>,
    pub build_failed_at: Mutex<Option<Instant>>,
}

impl Slots {
    pub fn of(&self, wiki: WikiId) -> Arc<Slot> {
        let make = || {
            let (queue, next_read) = (Semaphore::new(MAX_WAITING), Default::default());
            let slot = Slot {
                open_wiki: Arc::default(),
                queue,
                next_read,
                is_checked: false.into(),
                is_building: watch::Sender::new(false),
                build_failed_at: Mutex::default(),
            };
            (Instant::now(), Arc::new(slot))
        };
        let mut open = self.0.lock();
        let (used, slot) = open.entry(wiki).or_insert_with(make);
        *used = Instant::now();
        let slot = slot.clone();
        if open.len() > MAX_OPEN {
            let mut idle: Vec<Duration> = open.values().map(|(used, _)| used.elapsed()).collect();
            idle.sort();
            drop(open);
            self.close_idle_for(idle[MAX_OPEN * 3 / 4]);
        }
        slot
    }

    /// A slot stays listed until its wiki is closed, since an index opens only once at a time.
    /// Returns the closings, which go on whether or not they are waited for.
    pub fn close_idle_for(&self, time: Duration) -> Vec<JoinHandle<()>> {
        let mut closing = Vec::new();
        self.0.lock().retain(|_, (used, slot)| {
            let is_idle = used.elapsed() >= time && Arc::strong_count(slot) == 1;
            match slot.open_wiki.clone().try_lock_owned().ok().filter(|_| is_idle) {
                None => true,
                Some(open_wiki) if open_wiki.is_none() => false,
                Some(mut open_wiki) => {
                    closing.push(tokio::task::spawn_blocking(move || *open_wiki = None));
                    true
                }
            }
        });
        closing
    }
}

#[cfg(test)]
impl super::Pages {
    pub async fn close_idle_wikis(&self) {
        futures_util::future::join_all(self.slots.close_idle_for(Duration::ZERO)).await;
    }
}
