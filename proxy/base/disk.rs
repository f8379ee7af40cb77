//! A disk that is full, or nearly.

use std::path::Path;

/// Kept free for what is not a page: sessions, indexes, and a write that has begun.
const RESERVE: u64 = 32 << 20;
/// A file is written to the worker's scratch folder, the working tree and the history.
const COPIES: u64 = 3;

#[derive(Debug, thiserror::Error)]
#[error("the server's disk is full")]
pub struct DiskFull;

pub fn free_bytes(folder: &Path) -> Option<u64> {
    rustix::fs::statvfs(folder).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// Bodies that wait on disk leave half of the reserve.
pub fn is_nearly_full(folder: &Path) -> bool {
    free_bytes(folder).is_some_and(|free| free < RESERVE / 2)
}

pub fn room_for(bytes: u64) -> u64 {
    RESERVE + COPIES * bytes
}

/// Otterwiki empties a file before it writes it, so a write must not begin without room.
pub fn require_room(folder: &Path, bytes: u64) -> Result<(), DiskFull> {
    match free_bytes(folder) {
        Some(free) if free < room_for(bytes) => {
            tracing::error!(free, folder = %folder.display(), "the disk is full: a write was refused");
            Err(DiskFull)
        }
        _ => Ok(()),
    }
}

pub fn is_full(folder: &Path) -> bool {
    free_bytes(folder).is_some_and(|free| free < 1 << 20)
}

/// By its words, since git and libgit2 pass on no more than those.
pub fn is_cause_of(error: &impl std::fmt::Display) -> bool {
    let text = format!("{error:#}");
    ["No space left on device", "quota exceeded", "disk is full", "Out of diskspace"]
        .iter()
        .any(|words| text.contains(words))
}
