//! Where a test's gateway keeps its data: in a temporary folder, or in PostgreSQL and a bucket.

use tempfile::TempDir;

use crate::store::tests::engines::{SharedStorage, is_shared};

/// The folder is in memory where the system allows, since every write waits for the disk.
pub(super) fn new_folder() -> TempDir {
    const PREFIX: &str = "ottergate-test-";
    // A container's /dev/shm often holds only 64 MiB.
    let is_roomy = rustix::fs::statvfs("/dev/shm")
        .is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) > 1 << 30);
    if is_roomy && let Ok(in_memory) = TempDir::with_prefix_in(PREFIX, "/dev/shm") {
        return in_memory;
    }
    TempDir::with_prefix(PREFIX).unwrap()
}

/// Returns the variables that give a gateway a new database, and a new place in the bucket. On one
/// machine there are none.
pub(super) fn new_environment() -> Vec<(String, String)> {
    if !is_shared() {
        return Vec::new();
    }
    let SharedStorage { database_url, storage_url, storage_endpoint } = SharedStorage::create();
    vec![
        ("OTTERGATE_DATABASE_URL".into(), database_url.into()),
        ("OTTERGATE_STORAGE_URL".into(), storage_url.into()),
        ("OTTERGATE_STORAGE_ENDPOINT".into(), storage_endpoint.into()),
    ]
}
