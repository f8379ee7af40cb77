//! One writer per wiki at a time.
//!
//! Otterwiki rewrites files in place, so its readers wait for a writer too: one that read halfway
//! through a save would put half a page in the editor.

use std::collections::HashMap;
use std::fs::File;
use std::sync::{Arc, Weak};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

use super::Folder;
use crate::names::WikiId;

#[derive(Default)]
pub struct Locks(Mutex<HashMap<WikiId, Weak<RwLock<()>>>>);

/// Proof that nobody else, in this process or another, is writing to the wiki.
pub struct WriteGuard {
    // Declared first, so that it is released before the next writer in this process is let in.
    _other_processes: File,
    _this_process: OwnedRwLockWriteGuard<()>,
    folder: Folder,
}

impl WriteGuard {
    pub fn folder(&self) -> &Folder {
        &self.folder
    }
}

impl Locks {
    pub async fn read(&self, wiki: WikiId) -> OwnedRwLockReadGuard<()> {
        self.of(wiki).read_owned().await
    }

    pub async fn write(&self, folder: &Folder) -> Result<WriteGuard> {
        let this_process = self.of(folder.id()).write_owned().await;
        let folder = folder.clone();
        let lock = move || {
            Ok(WriteGuard { _other_processes: folder.lock()?, _this_process: this_process, folder })
        };
        tokio::task::spawn_blocking(lock).await?
    }

    fn of(&self, wiki: WikiId) -> Arc<RwLock<()>> {
        let mut locks = self.0.lock();
        if let Some(lock) = locks.get(&wiki).and_then(Weak::upgrade) {
            return lock;
        }
        // Unused locks are forgotten whenever the map would otherwise grow.
        if locks.len() == locks.capacity() {
            locks.retain(|_, lock| lock.strong_count() > 0);
        }
        let lock = Arc::default();
        locks.insert(wiki, Arc::downgrade(&lock));
        lock
    }
}
