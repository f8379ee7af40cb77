//! A wiki's preferences, read again only when `wiki.db` has changed.

use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use quick_cache::sync::Cache;

use crate::base::names::WikiId;
use crate::repository::Folder;
use crate::store::Preferences;
use crate::wiki::NamingStyle;

/// File times move in ticks, so a second change within one would leave no trace.
const TICK: Duration = Duration::from_millis(12);
const COARSE_TICK: Duration = Duration::from_secs(2);

/// A file's inode and the time of its last change. All zero if it is not there.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Mark(u64, Duration);

impl Mark {
    /// One system call, answered from memory, so it is made on the async thread.
    fn of(path: &Path) -> Self {
        path.symlink_metadata().map_or(Self::default(), |file| {
            Self(file.ino(), Duration::new(file.ctime() as u64, file.ctime_nsec() as u32))
        })
    }

    /// How long until another change would be sure to show.
    fn settles_in(self, now: Duration) -> Duration {
        let tick = if self.1.subsec_nanos() == 0 { COARSE_TICK } else { TICK };
        (self.1 + tick).saturating_sub(now)
    }
}

fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

struct Read {
    digest: u64,
    style: NamingStyle,
}

pub struct PreferenceCache {
    preferences: Cache<WikiId, (Mark, Arc<Read>)>,
    hasher: RandomState,
}

impl Default for PreferenceCache {
    fn default() -> Self {
        Self { preferences: Cache::new(20_000), hasher: RandomState::new() }
    }
}

impl PreferenceCache {
    /// Equal only if the preferences are. `None` if they cannot be read.
    pub async fn digest(&self, folder: &Folder) -> Option<u64> {
        Some(self.read(folder).await.ok()?.digest)
    }

    /// `None` if the preferences cannot be read. A worker then says what is wrong.
    pub async fn style(&self, folder: &Folder) -> Option<NamingStyle> {
        Some(self.read(folder).await.ok()?.style.clone())
    }

    async fn read(&self, folder: &Folder) -> Result<Arc<Read>> {
        let database = folder.path().join("wiki.db");
        let (now, mark) = (now(), Mark::of(&database));
        if let Some((_, read)) =
            self.preferences.get(&folder.id()).filter(|(then, _)| *then == mark)
        {
            return Ok(read);
        }
        let sandbox = folder.sandbox();
        let read = move || sandbox.run(|| anyhow::Ok(Preferences::new(database).read()?));
        let rows = tokio::task::spawn_blocking(read).await??;
        let read =
            Arc::new(Read { digest: self.hasher.hash_one(&rows), style: NamingStyle::of(&rows) });
        if mark.settles_in(now).is_zero() {
            self.preferences.insert(folder.id(), (mark, read.clone()));
        }
        Ok(read)
    }
}
