//! Tells whether a disk has room for a write, and whether a failure came of a full disk.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::path::Path;

use rustix::io::Errno;

/// The bytes that are kept free for what is not a page: sessions, indexes, and a write that has
/// begun.
const RESERVE_BYTES: u64 = 32 << 20;
/// A disk with fewer free bytes than this has no room at all.
const MIN_FREE_BYTES: u64 = 1 << 20;
/// A file is written to the worker's scratch folder, the working tree and the history.
const COPIES_OF_A_FILE: u64 = 3;

/// What the C library calls `ENOSPC` and `EDQUOT`. The last spelling is that of macOS.
const SYSTEM_MESSAGES: [&str; 3] =
    ["No space left on device", "Disk quota exceeded", "Disc quota exceeded"];

/// The error for a write that was not begun, because the disk has too little room for it.
#[derive(Debug, thiserror::Error)]
#[error("the server's disk is full")]
pub struct DiskFull;

/// Returns `None` if the system cannot say how much of the disk that holds `folder` is free.
pub fn free_bytes(folder: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(folder).ok()?;
    Some(disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// Whether less than half of the reserve is free. Bodies that wait on disk may use the other half.
pub fn is_nearly_full(folder: &Path) -> bool {
    free_bytes(folder).is_some_and(|free| free < RESERVE_BYTES / 2)
}

pub fn is_full(folder: &Path) -> bool {
    free_bytes(folder).is_some_and(|free| free < MIN_FREE_BYTES)
}

/// Returns how many bytes must be free before a write of `bytes` may begin.
pub fn room_for(bytes: u64) -> u64 {
    RESERVE_BYTES + COPIES_OF_A_FILE * bytes
}

/// Otterwiki empties a file before it writes it, so a write must not begin without room.
pub fn require_room(folder: &Path, bytes: u64) -> Result<(), DiskFull> {
    if let Some(free) = free_bytes(folder)
        && free < room_for(bytes)
    {
        tracing::error!(free, folder = %folder.display(), "the disk is full: a write was refused");
        return Err(DiskFull);
    }
    Ok(())
}

/// Returns an error that reads `message`, and that counts as a full disk.
pub fn full_disk_error(message: String) -> anyhow::Error {
    io::Error::new(ErrorKind::StorageFull, message).into()
}

/// Whether `error` or one of its sources is the system's, libgit2's or our own error for a full
/// disk. Other code asks `store::outage_behind`, which knows the databases' errors too.
pub fn is_cause_of(error: &(dyn Error + 'static)) -> bool {
    std::iter::successors(Some(error), |&error| error.source()).any(is_full_disk_error)
}

fn is_full_disk_error(error: &(dyn Error + 'static)) -> bool {
    if let Some(error) = error.downcast_ref::<io::Error>() {
        means_full_disk(error.kind())
    } else if let Some(errno) = error.downcast_ref::<Errno>() {
        means_full_disk(errno.kind())
    } else if let Some(error) = error.downcast_ref::<git2::Error>() {
        // libgit2 keeps no `errno`, but ends each message of this class with the system's words.
        error.class() == git2::ErrorClass::Os && ends_with_system_message(error.message())
    } else {
        error.is::<DiskFull>()
    }
}

fn means_full_disk(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Whether a C program's message ends with the system's words for a full disk. Any file name comes
/// before those words.
pub fn ends_with_system_message(message: &str) -> bool {
    message.rsplit_once(": ").is_some_and(|(_, cause)| SYSTEM_MESSAGES.contains(&cause))
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;
    use git2::{ErrorClass, ErrorCode};

    use super::*;

    fn libgit2_error(class: ErrorClass, message: &str) -> anyhow::Error {
        git2::Error::new(ErrorCode::GenericError, class, message).into()
    }

    #[test]
    fn a_full_disk_is_found_below_any_context() {
        let causes = [
            DiskFull.into(),
            Errno::NOSPC.into(),
            io::Error::from(Errno::NOSPC).into(),
            io::Error::from(Errno::DQUOT).into(),
            full_disk_error("git add failed".into()),
            libgit2_error(ErrorClass::Os, "failed to write out file: No space left on device"),
        ];
        for cause in causes {
            assert!(is_cause_of(cause.as_ref()), "{cause:#}");
            let error = cause.context("cannot write home.md").context("the save failed");
            assert!(is_cause_of(error.as_ref()), "{error:#}");
        }
    }

    #[test]
    fn a_file_that_is_named_like_a_full_disk_is_not_one() {
        let fragments = ["the server's disk is full", "quota exceeded", "Out of diskspace"];
        for name in fragments.iter().chain(&SYSTEM_MESSAGES) {
            let errors = [
                anyhow!("the archive has the path {name:?}, which is too deep"),
                anyhow!(io::Error::from(Errno::NOTDIR)).context(format!("cannot write {name}")),
                libgit2_error(ErrorClass::Os, &format!("failed to open '{name}': Is a directory")),
            ];
            for error in errors {
                assert!(!is_cause_of(error.as_ref()), "{error:#}");
            }
        }
    }

    #[test]
    fn no_words_pass_for_the_type() {
        let words = "invalid path: No space left on device";
        let errors = [
            anyhow!(words),
            io::Error::other(words).into(),
            libgit2_error(ErrorClass::Tree, words),
        ];
        for error in errors {
            assert!(!is_cause_of(error.as_ref()), "{error:?}");
        }
    }
}
