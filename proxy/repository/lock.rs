//! Lets one writer into a repository at a time, whether it is in this process or in another.

use std::collections::HashMap;
use std::fs::File;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, RwLockReadGuard, broadcast};

use super::folder::Folder;
use super::maintenance_schedule::MaintenanceSchedule;
use crate::base::erased::spawn_blocking;
use crate::base::names::{RepositoryId, WikiId};

/// How many changes a listener may be behind before it misses some.
const MAX_UNHEARD_CHANGES: usize = 1024;

pub struct Locks {
    in_use: Mutex<HashMap<RepositoryId, Weak<Lock>>>,
    /// The schedule is kept with the locks, since every write takes one.
    pub maintenance: MaintenanceSchedule,
    /// Names a wiki whenever its write lock is released, since it may have changed.
    pub changes: broadcast::Sender<WikiId>,
}

impl Default for Locks {
    fn default() -> Self {
        let changes = broadcast::Sender::new(MAX_UNHEARD_CHANGES);
        Self { in_use: Mutex::default(), maintenance: MaintenanceSchedule::default(), changes }
    }
}

/// The lock on one repository within this process.
#[derive(Default)]
pub struct Lock {
    turn: Arc<RwLock<()>>,
    writes_begun: AtomicU64,
    rollbacks: AtomicU64,
}

/// Proof that nobody else, in this process or another, is writing to the wiki.
pub struct WriteGuard {
    // This field comes first, so that it is released before this process lets its next writer in.
    _other_processes: File,
    _this_process: OwnedRwLockWriteGuard<()>,
    lock: Arc<Lock>,
    folder: Folder,
    changes: broadcast::Sender<WikiId>,
}

impl Drop for WriteGuard {
    fn drop(&mut self) {
        if let RepositoryId::Wiki(wiki) = self.folder.id() {
            let _ = self.changes.send(wiki);
        }
    }
}

impl WriteGuard {
    /// Locks a folder that nothing else in this process writes to. It blocks.
    pub fn alone(folder: Folder) -> Result<Self> {
        let lock = Arc::<Lock>::default();
        let turn = lock.turn.clone().try_write_owned()?;
        let file_lock = folder.lock()?;
        let changes = broadcast::Sender::new(1);
        Ok(Self { _other_processes: file_lock, _this_process: turn, lock, folder, changes })
    }

    pub fn folder(&self) -> &Folder {
        &self.folder
    }

    pub(super) fn note_rollback(&self) {
        self.lock.rollbacks.fetch_add(1, Ordering::SeqCst);
    }
}

impl Lock {
    /// Waits for the writers ahead, and keeps later ones out while the guard lives.
    pub async fn read(&self) -> RwLockReadGuard<'_, ()> {
        self.turn.read().await
    }

    pub fn writes_begun(&self) -> u64 {
        self.writes_begun.load(Ordering::SeqCst)
    }

    /// Counts the writes that were taken back. If it changes during a read that holds no lock, the
    /// read may have seen such a write.
    pub fn rollbacks(&self) -> u64 {
        self.rollbacks.load(Ordering::SeqCst)
    }
}

impl Locks {
    pub async fn write(&self, folder: &Folder) -> Result<WriteGuard> {
        self.maintenance.after_a_write(folder);
        let lock = self.of(folder.id());
        let folder = folder.clone();
        let turn = lock.turn.clone().write_owned().await;
        lock.writes_begun.fetch_add(1, Ordering::SeqCst);
        let changes = self.changes.clone();
        let take = move || {
            let file_lock = folder.lock()?;
            Ok(WriteGuard {
                _other_processes: file_lock,
                _this_process: turn,
                lock,
                folder,
                changes,
            })
        };
        spawn_blocking(take).await?
    }

    pub fn of(&self, repository: RepositoryId) -> Arc<Lock> {
        let mut locks = self.in_use.lock();
        if let Some(lock) = locks.get(&repository).and_then(Weak::upgrade) {
            return lock;
        }
        // Unused locks are forgotten whenever the map would otherwise grow.
        if locks.len() == locks.capacity() {
            locks.retain(|_, lock| lock.strong_count() > 0);
        }
        let lock = Arc::default();
        locks.insert(repository, Arc::downgrade(&lock));
        lock
    }
}
