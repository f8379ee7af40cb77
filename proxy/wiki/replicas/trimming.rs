//! Holds the replicas to `cache.wikis_mib`.

use std::sync::Arc;
use std::time::Duration;

use super::{Replica, Replicas};
use crate::base::clock::days;
use crate::base::disk;
use crate::base::metrics::METRICS;
use crate::base::names::WikiId;
use crate::config::data_dir::DataDir;
use crate::repository::{replica, size_of};

/// So the copy of a wiki that has been deleted does not stay for good.
const IDLE: Duration = days(1);

const KEPT_FREE: u64 = 256 << 20;

impl Replicas {
    /// Drops those long unused, and the least used of what is over `budget`, or in the way of a
    /// wiki whose packs have `coming` bytes. It blocks.
    pub fn trim(&self, data_dir: &DataDir, budget: u64, coming: u64) {
        self.find_those_on_disk(data_dir);
        let mut all: Vec<Arc<Replica>> = self.all.lock().values().cloned().collect();
        all.sort_by_cached_key(|one| std::cmp::Reverse(one.state.lock().last_used));
        let sizes: Vec<u64> = all.iter().map(|one| one.size(data_dir)).collect();
        let room = disk::free_bytes(data_dir.path())
            .unwrap_or(u64::MAX)
            .saturating_add(sizes.iter().sum());
        // One that can never fit must not cost the others their place.
        let wanted = Some(disk::room_for(coming)).filter(|wanted| *wanted <= room).unwrap_or(0);
        let (budget, mut bytes) = (budget.min(room.saturating_sub(KEPT_FREE.max(wanted))), 0);
        for (one, size) in all.into_iter().zip(sizes) {
            if bytes + size > budget || one.state.lock().last_used.elapsed() > IDLE {
                let mut all = self.all.lock();
                if Arc::strong_count(&one) == 2 {
                    all.remove(&one.folder.id());
                    let files = replica::set_aside(data_dir, &one.folder);
                    drop((all, files));
                    tracing::debug!(wiki = one.folder.id().0, "dropped a replica");
                    continue;
                }
            }
            bytes += size;
        }
        METRICS.replica_bytes.set(bytes as i64);
    }

    /// An earlier server or a command may have left them, and scratch folders too.
    fn find_those_on_disk(&self, data_dir: &DataDir) {
        for entry in std::fs::read_dir(data_dir.wikis()).into_iter().flatten().flatten() {
            let age = || entry.metadata().ok()?.modified().ok()?.elapsed().ok();
            match entry.file_name().to_string_lossy().parse() {
                Ok(id) => drop(self.get(data_dir, WikiId(id))),
                Err(_) if age() > Some(IDLE) => drop(std::fs::remove_dir_all(entry.path())),
                Err(_) => {}
            }
        }
    }
}

impl Replica {
    /// With its index, which may go on growing for a while after its last use.
    fn size(&self, data_dir: &DataDir) -> u64 {
        let (measured, version, is_fresh) = {
            let state = self.state.lock();
            (
                state.measured,
                state.known.map(|known| known.version),
                state.last_used.elapsed() < Duration::from_secs(60),
            )
        };
        let own = match measured {
            Some((bytes, then)) if then == version && (version.is_some() || !is_fresh) => bytes,
            _ => size_of(self.folder.path()),
        };
        self.state.lock().measured = Some((own, version));
        own + size_of(&data_dir.index(self.folder.id()))
    }
}
