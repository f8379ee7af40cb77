//! Gives a test a new database on each engine.

use std::sync::Arc;

use anyhow::Result;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::config::SslMode;
use url::Url;

use crate::base::clock::days;
use crate::base::secret::{hex, random};
use crate::store::shared::{Settings, Shared};
use crate::store::{Db, Store};

/// The smallest pool that a config may ask for.
pub(super) const POOL_SIZE: usize = 4;

/// Whether the tests run on PostgreSQL and S3.
pub fn is_shared() -> bool {
    std::env::var("TESTED_STORAGE").is_ok_and(|storage| storage == "shared")
}

/// A new, empty database and a new place in the bucket, on the servers that the environment names.
pub struct SharedStorage {
    pub database_url: Url,
    pub storage_url: Url,
    pub storage_endpoint: Url,
}

impl SharedStorage {
    pub fn create() -> Self {
        let name = format!("test_{}", hex(&random::<8>()));
        let server = required("OTTERGATE_DATABASE_URL");
        create_database(&server, &name);
        let mut database_url: Url = server.parse().unwrap();
        database_url.set_path(&name);
        Self {
            database_url,
            storage_url: format!("{}/{name}", required("OTTERGATE_STORAGE_URL")).parse().unwrap(),
            storage_endpoint: required("OTTERGATE_STORAGE_ENDPOINT").parse().unwrap(),
        }
    }

    fn settings(self) -> Settings {
        let mut database: tokio_postgres::Config = self.database_url.as_str().parse().unwrap();
        database.ssl_mode(SslMode::Disable);
        Settings {
            database,
            database_roots: Vec::new(),
            connections: POOL_SIZE,
            bucket: self.storage_url.host_str().unwrap().into(),
            prefix: self.storage_url.path().trim_start_matches('/').into(),
            endpoint: Some(self.storage_endpoint),
            outbound_roots: Vec::new(),
            pack_retention: days(7),
        }
    }
}

fn required(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| {
        panic!(
            "TESTED_STORAGE=shared needs {name}; `tests/run -k 'store_suite or two_worlds'` \
             starts the servers"
        )
    })
}

fn create_database(server: &str, name: &str) {
    new_runtime().block_on(async {
        let (client, connection) =
            tokio_postgres::connect(server, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        client.batch_execute(&format!("CREATE DATABASE {name}")).await.unwrap();
    });
}

pub(super) fn new_runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// Runs `test` on a new store of each engine. A failed test's output says which was the last.
pub(super) fn on_each_engine(test: impl Fn(&Store) -> Result<()>) {
    println!("on SQLite");
    let (_folder, store) = Store::temporary();
    test(&store).unwrap();
    on_postgres(|store, _| test(store));
}

/// Runs `test` in one transaction on a new store of each engine.
pub(super) fn in_each_database(test: impl Fn(&Db<'_>) -> Result<()>) {
    on_each_engine(|store| store.write_blocking(&test));
}

/// Runs `test` on a new store in PostgreSQL. It does nothing unless `is_shared`.
pub(super) fn on_postgres(test: impl FnOnce(&Store, &Shared) -> Result<()>) {
    if !is_shared() {
        return;
    }
    println!("on PostgreSQL");
    let shared = Arc::new(Shared::new(SharedStorage::create().settings()));
    shared.open().unwrap();
    test(&Store::on_postgres(shared.clone()), &shared).unwrap();
}
