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

/// File times move in ticks, so a second change within one tick would leave no trace.
const TICK: Duration = Duration::from_millis(12);
/// The tick of a file system whose times are whole seconds.
const COARSE_TICK: Duration = Duration::from_secs(2);
/// This leaves room for a long menu, which an excerpt gets a copy of.
const MAX_VALUE_BYTES: usize = 256 << 10;
const MAX_HOME_PAGE_BYTES: usize = 1024;
const MAX_CACHED_WIKIS: usize = 20_000;

/// What the gateway itself needs to know of a wiki's preferences.
pub struct PreferenceSummary {
    /// A hash of all the preferences, which tells whether any of them has changed.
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
    summaries: Cache<RepositoryId, CachedSummary>,
    hasher: RandomState,
}

#[derive(Clone)]
struct CachedSummary {
    /// The stamp that `wiki.db` had when it was read.
    stamp: FileStamp,
    summary: Arc<PreferenceSummary>,
}

impl Default for PreferenceCache {
    fn default() -> Self {
        Self { summaries: Cache::new(MAX_CACHED_WIKIS), hasher: RandomState::new() }
    }
}

impl PreferenceCache {
    pub fn summary(&self, rows: &BTreeMap<String, String>) -> PreferenceSummary {
        let home = match rows.get("HOME_PAGE") {
            Some(name) if !name.trim().is_empty() && name.len() <= MAX_HOME_PAGE_BYTES => name,
            _ => "Home",
        };
        PreferenceSummary {
            digest: self.hasher.hash_one(rows),
            style: NamingStyle::of(rows),
            home: home.into(),
        }
    }

    pub async fn read(&self, folder: &Folder) -> Result<Arc<PreferenceSummary>> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let stamp = FileStamp::of(&folder.path().join("wiki.db"));
        if let Some(cached) = self.summaries.get(&folder.id())
            && cached.stamp == stamp
        {
            return Ok(cached.summary);
        }
        let folder_to_read = folder.clone();
        let rows = spawn_blocking(move || read_rows(&folder_to_read)).await??;
        let summary = Arc::new(self.summary(&rows));
        if stamp.would_show_a_change_at(now) {
            self.summaries.insert(folder.id(), CachedSummary { stamp, summary: summary.clone() });
        }
        Ok(summary)
    }
}

/// Tells one version of a file from the next. It is all zero for a file that is not there.
#[derive(Clone, Copy, Default, PartialEq)]
struct FileStamp {
    inode: u64,
    /// The time of the file's last change, since the Unix epoch.
    changed_at: Duration,
}

impl FileStamp {
    /// This takes one system call that is answered from memory, so an async thread may call it.
    fn of(path: &Path) -> Self {
        let Ok(file) = path.symlink_metadata() else { return Self::default() };
        let changed_at = Duration::new(file.ctime() as u64, file.ctime_nsec() as u32);
        Self { inode: file.ino(), changed_at }
    }

    /// Whether a change at `now` or later is sure to give the file another stamp.
    fn would_show_a_change_at(self, now: Duration) -> bool {
        let tick = if self.changed_at.subsec_nanos() == 0 { COARSE_TICK } else { TICK };
        self.changed_at + tick <= now
    }
}
