//! Tells whether a disk has room for a write, and whether a failure came of a full disk.

use std::error::Error;
use std::fmt::Display;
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
/// What `DiskFull`, the refusal that is made of it, SQLite and git call a full disk.
const OTHER_MESSAGES: [&str; 4] = [
    "the server's disk is full",
    "The server's disk is full",
    "database or disk is full",
    "Out of diskspace",
];
/// What comes before a cause in an error's text. Rust and C write a colon, git also writes a full
/// stop, and Python writes `[Errno 28]` or `(sqlite3.OperationalError)`.
const CAUSE_SEPARATORS: [&str; 4] = [": ", ". ", "] ", ") "];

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

/// Whether `error` or one of its sources is a full disk, judged by their types. A git command that
/// met a full disk fails with an `io::Error` of that kind.
///
/// This cannot see a cause that a wrapper does not give as its `source`, as with
/// `#[error(transparent)]`. The caller must take such a cause out first.
pub fn is_in_chain_of(error: &(dyn Error + 'static)) -> bool {
    std::iter::successors(Some(error), |&error| error.source()).any(is_full_disk_error)
}

fn is_full_disk_error(error: &(dyn Error + 'static)) -> bool {
    if let Some(error) = error.downcast_ref::<io::Error>() {
        means_full_disk(error.kind())
    } else if let Some(errno) = error.downcast_ref::<Errno>() {
        means_full_disk(errno.kind())
    } else if let Some(error) = error.downcast_ref::<rusqlite::Error>() {
        error.sqlite_error_code() == Some(rusqlite::ErrorCode::DiskFull)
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

/// Whether an error's text gives a full disk as a cause. This is for an error that has lost its
/// type, or that hides the type of its cause. Use `is_in_chain_of` for any other.
///
/// A message counts only if it is whole and stands where a cause does, so a file that is merely
/// named like one does not. A name that imitates the separator too would still count.
pub fn is_cause_of(error: &impl Display) -> bool {
    let text = format!("{error:#}");
    let starts_a_cause = |position: usize| {
        let before = &text[..position];
        before.is_empty() || CAUSE_SEPARATORS.iter().any(|separator| before.ends_with(separator))
    };
    SYSTEM_MESSAGES
        .iter()
        .chain(&OTHER_MESSAGES)
        .any(|message| text.match_indices(message).any(|(position, _)| starts_a_cause(position)))
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;
    use git2::{ErrorClass, ErrorCode};
    use rusqlite::Connection;

    use super::*;

    fn libgit2_error(class: ErrorClass, message: &str) -> anyhow::Error {
        git2::Error::new(ErrorCode::GenericError, class, message).into()
    }

    fn error_of_a_full_database() -> anyhow::Error {
        let database = Connection::open_in_memory().unwrap();
        database.execute_batch("CREATE TABLE files (content)").unwrap();
        database.query_row("PRAGMA max_page_count = 2", [], |_| Ok(())).unwrap();
        database.execute("INSERT INTO files VALUES (zeroblob(1000000))", []).unwrap_err().into()
    }

    #[test]
    fn a_full_disk_is_found_below_any_context_by_its_type_and_by_its_text() {
        let causes = [
            DiskFull.into(),
            Errno::NOSPC.into(),
            io::Error::from(Errno::NOSPC).into(),
            io::Error::from(Errno::DQUOT).into(),
            error_of_a_full_database(),
            libgit2_error(ErrorClass::Os, "failed to write out file: No space left on device"),
        ];
        for cause in causes {
            assert!(is_in_chain_of(cause.as_ref()), "{cause:#}");
            assert!(is_cause_of(&cause), "{cause:#}");
            let error = cause.context("cannot write home.md").context("the save failed");
            assert!(is_in_chain_of(error.as_ref()), "{error:#}");
            assert!(is_cause_of(&format!("{error:#}")), "{error:#}");
        }
    }

    #[test]
    fn a_file_that_is_named_like_a_full_disk_is_not_one() {
        let fragments = ["disk is full", "quota exceeded"];
        for name in fragments.iter().chain(&SYSTEM_MESSAGES).chain(&OTHER_MESSAGES) {
            let errors = [
                anyhow!("the archive has the path {name:?}, which is too deep"),
                anyhow!(io::Error::from(Errno::NOTDIR)).context(format!("cannot write {name}")),
                libgit2_error(ErrorClass::Os, &format!("failed to open '{name}': Is a directory")),
            ];
            for error in errors {
                assert!(!is_in_chain_of(error.as_ref()), "{error:#}");
                assert!(!is_cause_of(&error), "{error:#}");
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
            assert!(!is_in_chain_of(error.as_ref()), "{error:?}");
        }
    }

    #[test]
    fn a_full_disk_is_found_in_the_text_of_other_programs() {
        for text in [
            "git add failed: error: cannot write x: No space left on device fatal: adding failed",
            "git add failed: fatal: sha1 file 'index.lock' write error. Out of diskspace",
            "OSError: [Errno 28] No space left on device: 'wiki.db'",
            "(sqlite3.OperationalError) database or disk is full",
        ] {
            assert!(is_cause_of(&text), "{text}");
        }
    }
}
