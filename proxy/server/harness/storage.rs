//! Where a test's gateway keeps its data: in a temporary folder, or in PostgreSQL and a bucket.

use tempfile::TempDir;
use tokio::runtime::Builder;
use url::Url;

use crate::base::secret::{hex, random};

/// Whether the tests run on PostgreSQL and S3.
pub fn is_shared() -> bool {
    std::env::var("TESTED_STORAGE").is_ok_and(|storage| storage == "shared")
}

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
    let name = format!("test_{}", hex(&random::<8>()));
    let server = required("OTTERGATE_DATABASE_URL");
    create_database(&server, &name);
    let mut database: Url = server.parse().unwrap();
    database.set_path(&name);
    let place = format!("{}/{name}", required("OTTERGATE_STORAGE_URL"));
    vec![
        ("OTTERGATE_DATABASE_URL".into(), database.into()),
        ("OTTERGATE_STORAGE_URL".into(), place),
        ("OTTERGATE_STORAGE_ENDPOINT".into(), required("OTTERGATE_STORAGE_ENDPOINT")),
    ]
}

fn required(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| {
        panic!("TESTED_STORAGE=shared needs {name}; `tests/run -k two_worlds` starts the servers")
    })
}

fn create_database(server: &str, name: &str) {
    Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let (client, connection) =
            tokio_postgres::connect(server, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        client.batch_execute(&format!("CREATE DATABASE {name}")).await.unwrap();
    });
}
