//! A wiki's preferences, read again only when `wiki.db` has changed.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use quick_cache::sync::Cache;

use crate::base::erased::spawn_blocking;
use crate::base::names::RepositoryId;
use crate::markdown::page_path::NamingStyle;
use crate::repository::Folder;
use crate::store::Preferences;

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

/// Room for a long menu, which an excerpt gets a copy of.
const MAX_VALUE_BYTES: usize = 256 << 10;

pub struct PreferenceSummary {
    /// Equal only if the preferences are.
    pub digest: u64,
    pub style: NamingStyle,
    /// The front page's path.
    pub home: String,
}

/// Reads all of a wiki's preferences from its `wiki.db`. It blocks.
pub fn read_rows(folder: &Folder) -> Result<BTreeMap<String, String>> {
    let mut preferences = Preferences::new(folder.path().join("wiki.db"));
    folder.sandbox().run(move || Ok(preferences.read_up_to(MAX_VALUE_BYTES)?))
}

pub struct PreferenceCache {
    preferences: Cache<RepositoryId, (Mark, Arc<PreferenceSummary>)>,
    hasher: RandomState,
}

impl Default for PreferenceCache {
    fn default() -> Self {
        Self { preferences: Cache::new(20_000), hasher: RandomState::new() }
    }
}

impl PreferenceCache {
    pub fn summary(&self, rows: &BTreeMap<String, String>) -> PreferenceSummary {
        let home =
            rows.get("HOME_PAGE").filter(|name| !name.trim().is_empty() && name.len() <= 1024);
        PreferenceSummary {
            digest: self.hasher.hash_one(rows),
            style: NamingStyle::of(rows),
            home: home.map_or("Home", String::as_str).into(),
        }
    }

    pub async fn read(&self, folder: &Folder) -> Result<Arc<PreferenceSummary>> {
        let database = folder.path().join("wiki.db");
        let (now, mark) = (now(), Mark::of(&database));
        if let Some((_, read)) =
            self.preferences.get(&folder.id()).filter(|(then, _)| *then == mark)
        {
            return Ok(read);
        }
        let from = folder.clone();
        let read = Arc::new(self.summary(&spawn_blocking(move || read_rows(&from)).await??));
        if mark.settles_in(now).is_zero() {
            self.preferences.insert(folder.id(), (mark, read.clone()));
        }
        Ok(read)
    }
}
