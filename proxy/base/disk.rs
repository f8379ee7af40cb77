//! A disk that is full, or nearly.

use std::path::Path;

use http::StatusCode;

use crate::web::Refusal;

/// Kept free for what is not a page: sessions, indexes, and a write that has begun.
const RESERVE: u64 = 32 << 20;
/// A file is written to the worker's scratch folder, the working tree and the history.
const COPIES: u64 = 3;

pub const FULL: Refusal = Refusal::fixed(
    StatusCode::INSUFFICIENT_STORAGE,
    "The server's disk is full",
    "What was saved before is safe. Tell the operator, and try again when there is room.",
);

pub fn free_bytes(folder: &Path) -> Option<u64> {
    rustix::fs::statvfs(folder).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// Bodies that wait on disk leave half of the reserve.
pub fn is_nearly_full(folder: &Path) -> bool {
    free_bytes(folder).is_some_and(|free| free < RESERVE / 2)
}

/// Otterwiki empties a file before it writes it, so a write must not begin without room.
pub fn require_room(folder: &Path, bytes: u64) -> Result<(), Refusal> {
    match free_bytes(folder) {
        Some(free) if free < RESERVE + COPIES * bytes => {
            tracing::error!(free, folder = %folder.display(), "the disk is full: a write was refused");
            Err(FULL)
        }
        _ => Ok(()),
    }
}

/// Not every failure names its cause. On a disk with no room at all, that is the one to tell.
pub fn explain(refusal: Refusal, folder: &Path) -> Refusal {
    let is_full = || free_bytes(folder).is_some_and(|free| free < 1 << 20);
    if refusal.status.is_server_error() && is_full() { FULL.in_place_of(refusal) } else { refusal }
}

/// By its words, since git and libgit2 pass on no more than those.
pub fn is_cause_of(error: &impl std::fmt::Display) -> bool {
    let text = format!("{error:#}");
    ["No space left on device", "quota exceeded", "disk is full", "Out of diskspace"]
        .iter()
        .any(|words| text.contains(words))
}
