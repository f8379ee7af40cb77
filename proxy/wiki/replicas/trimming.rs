//! The list of this gateway's replicas, which is held to `cache.wikis_mib`.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Replica;
use crate::base::clock::days;
use crate::base::disk;
use crate::base::metrics::METRICS;
use crate::base::names::WikiId;
use crate::config::data_dir::DataDir;
use crate::repository::replica;

/// An unused replica is dropped after this long, so that of a deleted wiki does not stay for good.
const MAX_IDLE_TIME: Duration = days(1);
/// Replicas leave at least this much of the disk free.
const FREE_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub(super) struct ReplicaList(Mutex<HashMap<WikiId, Arc<Replica>>>);

impl ReplicaList {
    pub fn get(&self, data_dir: &DataDir, wiki: WikiId) -> Arc<Replica> {
        let new_replica = || Arc::new(Replica::new(data_dir, wiki));
        self.0.lock().entry(wiki).or_insert_with(new_replica).clone()
    }

    /// Drops the replicas that have long been unused. It also drops the least recently used of
    /// those that are over `budget`, or in the way of a wiki whose packs have `coming_bytes`. It
    /// blocks.
    pub fn trim(&self, data_dir: &DataDir, budget: u64, coming_bytes: u64) {
        self.add_those_on_disk(data_dir);
        let mut replicas: Vec<Arc<Replica>> = self.0.lock().values().cloned().collect();
        replicas.sort_by_cached_key(|replica| Reverse(replica.last_used()));
        let sizes: Vec<u64> = replicas.iter().map(|replica| replica.size(data_dir)).collect();

        let free_bytes = disk::free_bytes(data_dir.path()).unwrap_or(u64::MAX);
        let room = free_bytes.saturating_add(sizes.iter().sum());
        let needed = disk::room_for(coming_bytes);
        // A wiki that can never fit must not cost the others their place.
        let reserved = if needed <= room { needed.max(FREE_BYTES) } else { FREE_BYTES };
        let budget = budget.min(room.saturating_sub(reserved));

        let mut kept_bytes = 0;
        for (replica, size) in replicas.into_iter().zip(sizes) {
            let should_go =
                kept_bytes + size > budget || replica.last_used().elapsed() > MAX_IDLE_TIME;
            let is_gone = should_go && self.drop_if_unused(data_dir, replica);
            if !is_gone {
                kept_bytes += size;
            }
        }
        METRICS.replica_bytes.set(kept_bytes as i64);
    }

    /// Returns whether the replica was dropped.
    fn drop_if_unused(&self, data_dir: &DataDir, unwanted: Arc<Replica>) -> bool {
        let mut replicas = self.0.lock();
        // The list and this function each hold it once.
        if Arc::strong_count(&unwanted) > 2 {
            return false;
        }
        let wiki = unwanted.folder.wiki_id();
        replicas.remove(&wiki);
        let files = replica::set_aside(data_dir, &unwanted.folder);
        // Deleting the files is slow, so the list is unlocked first.
        drop(replicas);
        drop(files);
        tracing::debug!(wiki = wiki.0, "dropped a replica");
        true
    }

    /// An earlier server or a command may have left replicas, and scratch folders too.
    fn add_those_on_disk(&self, data_dir: &DataDir) {
        for entry in fs::read_dir(data_dir.wikis()).into_iter().flatten().flatten() {
            if let Ok(id) = entry.file_name().to_string_lossy().parse() {
                self.get(data_dir, WikiId(id));
            } else if age_of(&entry) > Some(MAX_IDLE_TIME) {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
    }
}

fn age_of(entry: &fs::DirEntry) -> Option<Duration> {
    entry.metadata().ok()?.modified().ok()?.elapsed().ok()
}
