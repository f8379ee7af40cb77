//! An outage gets the same refusal whichever wings' errors it has passed through.

use std::io;
use std::path::Path;

use anyhow::anyhow;
use git2::{ErrorClass, ErrorCode};
use rusqlite::ffi;
use rustix::io::Errno;

use crate::base::disk::{self, DiskFull};
use crate::otterwiki::supervisor;
use crate::repository::Rejection;
use crate::search::indexer::IndexingError;
use crate::store::{self, Outage, outage_behind};
use crate::web::{Refusal, spool};
use crate::{platform, wiki};

/// The ways in which a failure of any kind passes through a wing.
const WRAPPERS: [fn(anyhow::Error) -> anyhow::Error; 8] = [
    |cause| cause,
    |cause| wiki::Error::from(cause).into(),
    |cause| platform::Error::from(cause).into(),
    |cause| IndexingError::from(cause).into(),
    |cause| Rejection::from(cause).into(),
    |cause| supervisor::Error::from(cause).into(),
    |cause| wiki::Error::from(IndexingError::from(cause)).into(),
    |cause| wiki::Error::from(Rejection::from(cause)).into(),
];

/// The ways in which an error of the store passes through a wing.
const STORE_WRAPPERS: [fn(store::Error) -> anyhow::Error; 5] = [
    |cause| cause.into(),
    |cause| wiki::Error::from(cause).into(),
    |cause| platform::Error::from(cause).into(),
    |cause| IndexingError::from(cause).into(),
    |cause| wiki::Error::from(IndexingError::from(cause)).into(),
];

/// The ways in which a failure becomes a refusal.
const EXITS: [fn(anyhow::Error) -> Refusal; 4] = [
    |cause| cause.into(),
    |cause| wiki::Error::from(cause).into(),
    |cause| platform::Error::from(cause).into(),
    |cause| supervisor::Error::from(cause).into(),
];

fn sqlite_error(code: i32) -> rusqlite::Error {
    rusqlite::Error::SqliteFailure(ffi::Error::new(code), None)
}

fn store_errors() -> Vec<(store::Error, Option<Outage>)> {
    let opening = |cause| store::Error::opening(Path::new("ottergate.db"), cause);
    vec![
        (store::Error::Unreachable("it is away".into()), Some(Outage::Database)),
        (store::Error::Storage("it is away".into()), Some(Outage::Storage)),
        (io::Error::from(Errno::NOSPC).into(), Some(Outage::DiskFull)),
        (sqlite_error(ffi::SQLITE_FULL).into(), Some(Outage::DiskFull)),
        (opening(Errno::NOSPC.into()), Some(Outage::DiskFull)),
        (sqlite_error(ffi::SQLITE_CORRUPT).into(), Some(Outage::DamagedFile)),
        (opening(sqlite_error(ffi::SQLITE_NOTADB).into()), Some(Outage::DamagedFile)),
        (io::Error::other("x: No space left on device").into(), None),
        (store::Error::Postgres("the database cannot be reached".into()), None),
    ]
}

/// Returns a failure of each kind, with the outage that it stands for.
fn causes() -> Vec<(anyhow::Error, Option<Outage>)> {
    let libgit2_message = "failed to write out file: No space left on device";
    let full_disks: [anyhow::Error; 8] = [
        DiskFull.into(),
        Errno::NOSPC.into(),
        io::Error::from(Errno::DQUOT).into(),
        sqlite_error(ffi::SQLITE_FULL).into(),
        git2::Error::new(ErrorCode::GenericError, ErrorClass::Os, libgit2_message).into(),
        disk::full_disk_error("git add failed".into()),
        spool::Error::Disk(Errno::NOSPC.into()).into(),
        wiki::Error::from(DiskFull).into(),
    ];
    let mut causes = Vec::from(full_disks.map(|cause| (cause, Some(Outage::DiskFull))));
    for wrap in STORE_WRAPPERS {
        for (cause, outage) in store_errors() {
            causes.push((wrap(cause), outage));
        }
    }
    causes.push((anyhow!("the object storage failed: No space left on device"), None));
    causes
}

fn refusal_for(outage: Option<Outage>) -> Refusal {
    match outage {
        Some(Outage::Database) => Refusal::DATABASE_DOWN,
        Some(Outage::Storage) => Refusal::STORAGE_DOWN,
        Some(Outage::DiskFull) => Refusal::DISK_FULL,
        Some(Outage::DamagedFile) | None => Refusal::INTERNAL,
    }
}

#[test]
fn each_cause_keeps_its_outage_its_message_and_its_refusal_in_each_wrapper() {
    for wrap in WRAPPERS {
        for refuse in EXITS {
            for (cause, outage) in causes() {
                let message = format!("saving: {cause:#}");
                let error = wrap(wrap(cause).context("saving"));
                assert_eq!(format!("{error:#}"), message);
                assert_eq!(outage_behind(&error), outage, "{message}");
                assert_eq!(refuse(error).kind, refusal_for(outage).kind, "{message}");
            }
        }
    }
}

#[test]
fn a_wikis_error_tells_its_outage_without_being_converted() {
    for (cause, outage) in causes() {
        assert_eq!(wiki::Error::from(cause).outage(), outage);
    }
    for (cause, outage) in store_errors() {
        assert_eq!(wiki::Error::from(cause).outage(), outage);
    }
    assert_eq!(wiki::Error::from(DiskFull).outage(), Some(Outage::DiskFull));
}
