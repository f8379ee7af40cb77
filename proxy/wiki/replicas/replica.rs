//! One replica, and what this gateway knows of its state.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use crate::base::names::WikiId;
use crate::config::data_dir::DataDir;
use crate::repository::{Folder, size_of};

/// A replica whose version is not known may still be growing for this long after its last use.
const GROWING_TIME: Duration = Duration::from_secs(60);

/// The replica's folder stays on disk for as long as anything but the cache holds this.
pub struct Replica {
    pub(super) folder: Folder,
    id_file: PathBuf,
    database: PathBuf,
    state: Mutex<State>,
    /// The reader who is bringing the replica up to date holds this.
    pub(super) updating: tokio::sync::Mutex<()>,
}

struct State {
    /// This is `None` while it is not known what the folder holds.
    contents: Option<Contents>,
    last_used: Instant,
    last_measured: Option<MeasuredSize>,
}

/// What a replica's folder is known to hold.
#[derive(Clone, Copy)]
pub(super) struct Contents {
    /// The version of the wiki's head.
    pub version: i64,
    /// The replica has every write that was acknowledged before this moment.
    pub as_of: Instant,
    files: FileIdentity,
}

/// Tells a replica's files from others at the same paths. It differs once the folder, or the
/// database in it, has been lost and made again.
#[derive(Clone, Copy, PartialEq)]
struct FileIdentity {
    id_file_inode: u64,
    id_file_changed_nanos: i64,
    database_inode: u64,
    database_created: Option<SystemTime>,
}

#[derive(Clone, Copy)]
struct MeasuredSize {
    bytes: u64,
    at_version: Option<i64>,
}

impl Replica {
    pub(super) fn new(data_dir: &DataDir, wiki: WikiId) -> Self {
        let folder = Folder::of_replica(data_dir, wiki);
        let state = State { contents: None, last_used: Instant::now(), last_measured: None };
        Self {
            id_file: folder.path().join("id"),
            database: folder.path().join("wiki.db"),
            folder,
            state: Mutex::new(state),
            updating: tokio::sync::Mutex::default(),
        }
    }

    pub(super) fn is_on_disk(&self) -> bool {
        self.id_file.exists()
    }

    /// Returns what the folder is known to hold. This takes two system calls that are answered from
    /// memory, so an async thread may call it.
    pub(super) fn contents(&self) -> Option<Contents> {
        let contents = self.state.lock().contents?;
        if self.file_identity() != Some(contents.files) {
            return None;
        }
        Some(contents)
    }

    pub(super) fn is_at(&self, version: i64) -> bool {
        self.contents().is_some_and(|contents| contents.version == version)
    }

    pub(super) fn note_contents(&self, version: i64, as_of: Instant) {
        let contents = self.file_identity().map(|files| Contents { version, as_of, files });
        self.state.lock().contents = contents;
    }

    pub(super) fn forget_contents(&self) {
        self.state.lock().contents = None;
    }

    pub(super) fn note_use(&self, now: Instant) {
        self.state.lock().last_used = now;
    }

    pub(super) fn last_used(&self) -> Instant {
        self.state.lock().last_used
    }

    /// Returns the bytes that the replica and its index take. The index is measured each time,
    /// since it may go on growing for a while after the last use.
    pub(super) fn size(&self, data_dir: &DataDir) -> u64 {
        let state = self.state.lock();
        let version = state.contents.map(|contents| contents.version);
        let may_be_growing = version.is_none() && state.last_used.elapsed() < GROWING_TIME;
        let last_measured = state.last_measured;
        drop(state);

        let bytes = match last_measured {
            Some(measured) if measured.at_version == version && !may_be_growing => measured.bytes,
            _ => size_of(self.folder.path()),
        };
        self.state.lock().last_measured = Some(MeasuredSize { bytes, at_version: version });
        bytes + size_of(&data_dir.index(self.folder.id()))
    }

    fn file_identity(&self) -> Option<FileIdentity> {
        let id_file = self.id_file.symlink_metadata().ok()?;
        let database = self.database.symlink_metadata().ok()?;
        Some(FileIdentity {
            id_file_inode: id_file.ino(),
            id_file_changed_nanos: id_file.ctime_nsec(),
            database_inode: database.ino(),
            database_created: database.created().ok(),
        })
    }
}
