//! One writer per wiki at a time.

use std::collections::HashMap;
use std::fs::File;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, RwLockReadGuard, broadcast};

use super::{Folder, Maintenance};
use crate::base::erased::spawn_blocking;
use crate::base::names::{RepositoryId, WikiId};

pub struct Locks {
    held: Mutex<HashMap<RepositoryId, Weak<Lock>>>,
    /// Here, since every write passes here.
    pub maintenance: Maintenance,
    /// Told of each wiki that may have changed.
    pub changes: broadcast::Sender<WikiId>,
}

impl Default for Locks {
    fn default() -> Self {
        let changes = broadcast::Sender::new(1024);
        Self { held: Mutex::default(), maintenance: Maintenance::default(), changes }
    }
}

#[derive(Default)]
pub struct Lock {
    turn: Arc<RwLock<()>>,
    writes_begun: AtomicU64,
    rollbacks: AtomicU64,
}

/// Proof that nobody else, in this process or another, is writing to the wiki.
pub struct WriteGuard {
    // Declared first, so that it is released before the next writer in this process is let in.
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
    /// For a process that has no other writer. It blocks.
    pub fn alone(folder: Folder) -> Result<Self> {
        let (lock, changes) = (Arc::<Lock>::default(), broadcast::Sender::new(1));
        let _this_process = lock.turn.clone().try_write_owned()?;
        Ok(Self { _other_processes: folder.lock()?, _this_process, lock, folder, changes })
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

    /// What was read without the lock, while this changed, may be of a write that was refused.
    pub fn rollbacks(&self) -> u64 {
        self.rollbacks.load(Ordering::SeqCst)
    }
}

impl Locks {
    pub async fn write(&self, folder: &Folder) -> Result<WriteGuard> {
        self.maintenance.after_a_write(folder);
        let (lock, folder) = (self.of(folder.id()), folder.clone());
        let turn = lock.turn.clone().write_owned().await;
        lock.writes_begun.fetch_add(1, Ordering::SeqCst);
        let changes = self.changes.clone();
        let take = move || {
            let (_other_processes, _this_process) = (folder.lock()?, turn);
            Ok(WriteGuard { _other_processes, _this_process, lock, folder, changes })
        };
        spawn_blocking(take).await?
    }

    pub fn of(&self, repository: RepositoryId) -> Arc<Lock> {
        let mut locks = self.held.lock();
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
