//! Which repositories maintenance is to look at, and when.
//!
//! This is in memory, and not in the queue of jobs. Any gateway may claim a row there, whereas
//! these are folders on this gateway's own disk, among them replicas and excerpts that no other
//! has. Nothing needs to outlast a restart, since a repository is looked at again when it wakes.
//! And every write to a wiki comes here, so a row would cost each of them a write to the database.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::folder::Folder;
use crate::base::names::RepositoryId;

const DELAY_AFTER_A_WRITE: Duration = Duration::from_secs(10 * 60);
/// This is late enough to keep out of the way of the first page.
const DELAY_AFTER_WAKING: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct MaintenanceSchedule {
    waiting: Mutex<HashMap<RepositoryId, Entry>>,
    /// Told when a new entry may be due before all the others.
    has_new_first: Notify,
}

struct Entry {
    due_at: Instant,
    folder: Folder,
}

impl MaintenanceSchedule {
    /// Further writes do not put the maintenance off.
    pub(super) fn after_a_write(&self, folder: &Folder) {
        let mut waiting = self.waiting.lock();
        // No delay is longer than this one, so the entry comes first only if it is alone.
        if waiting.is_empty() {
            self.has_new_first.notify_one();
        }
        waiting.entry(folder.id()).or_insert_with(|| Entry::after(DELAY_AFTER_A_WRITE, folder));
    }

    pub fn after_waking(&self, folder: &Folder) {
        self.waiting.lock().insert(folder.id(), Entry::after(DELAY_AFTER_WAKING, folder));
        self.has_new_first.notify_one();
    }

    /// Waits until a repository is due, and takes it off the schedule.
    pub(super) async fn next_due(&self) -> Folder {
        loop {
            if let Some(folder) = self.take_due() {
                return folder;
            }
            let first_due_at = self.waiting.lock().values().map(|entry| entry.due_at).min();
            let new_first = self.has_new_first.notified();
            match first_due_at {
                Some(due_at) => timeout_at(due_at, new_first).await.unwrap_or_default(),
                None => new_first.await,
            }
        }
    }

    fn take_due(&self) -> Option<Folder> {
        let now = Instant::now();
        let mut waiting = self.waiting.lock();
        let due = waiting.values().find(|entry| entry.due_at <= now)?.folder.id();
        Some(waiting.remove(&due)?.folder)
    }
}

impl Entry {
    fn after(delay: Duration, folder: &Folder) -> Self {
        Self { due_at: Instant::now() + delay, folder: folder.clone() }
    }
}
