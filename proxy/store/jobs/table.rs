//! The queue's way to its table, which keeps out of the way of requests.
//!
//! Each statement stands alone, with no transaction around it. On PostgreSQL it does not take the
//! platform's lock. On SQLite it takes none of the turns that requests queue for, and does not wait
//! for the disk: what a power cut loses is asked for again by `Db::resume_jobs`.

use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::sync::Semaphore;

use crate::access::Admission;
use crate::base::erased::{Erased, restore_in};
use crate::store::shared::Shared;
use crate::store::sql::Sql;
use crate::store::sqlite::connect;
use crate::store::wal_header::{self, WalHeader};
use crate::store::{Db, Engine, Result, Store, off_thread};

pub struct JobTable(Backend);

enum Backend {
    Sqlite(Arc<SqliteBackend>),
    Postgres(Arc<Shared>),
}

struct SqliteBackend {
    store: Store,
    connection: Mutex<Connection>,
    /// Callers queue here, so that many of them do not become as many threads.
    turn: Arc<Semaphore>,
    wal_header: WalHeader,
    last_wal_header: Mutex<wal_header::Contents>,
}

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
}

impl JobTable {
    pub fn open(store: &Store) -> Result<Self> {
        let path = match &store.0.engine {
            Engine::Postgres(shared) => return Ok(Self(Backend::Postgres(shared.clone()))),
            Engine::Sqlite(sqlite) => &sqlite.path,
        };
        let connection = connect(path)?;
        connection.execute_batch("PRAGMA synchronous = NORMAL")?;
        // The first read makes the file that holds the header.
        store.read_blocking(|db| db.generation())?;
        let wal_header = WalHeader::map(path)?;
        Ok(Self(Backend::Sqlite(Arc::new(SqliteBackend {
            store: store.clone(),
            connection: Mutex::new(connection),
            turn: Semaphore::new(1).into(),
            last_wal_header: Mutex::new(wal_header.read()),
            wal_header,
        }))))
    }

    /// Whether any process may have changed the table since the last call. It makes no query.
    pub fn may_have_changed(&self) -> bool {
        let Backend::Sqlite(sqlite) = &self.0 else { return true };
        let header = sqlite.wal_header.read();
        let last_header = std::mem::replace(&mut *sqlite.last_wal_header.lock(), header);
        header != last_header
    }

    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Db<'_>) -> Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        self.run(Access::Read, query).await
    }

    pub async fn write<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Db<'_>) -> Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        self.run(Access::Write, query).await
    }

    async fn run<T: Send + 'static>(
        &self,
        access: Access,
        query: impl FnOnce(&Db<'_>) -> Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let sqlite = match &self.0 {
            Backend::Postgres(shared) => return shared.query(query).await,
            Backend::Sqlite(sqlite) => sqlite.clone(),
        };
        let turn = sqlite.turn.clone();
        let job = Box::new(move || Erased::new(sqlite.run_blocking(access, query)));
        let outcome: Result<T> = restore_in(off_thread(&turn, job).await)?;
        Ok(outcome?)
    }
}

impl SqliteBackend {
    fn run_blocking<T>(&self, access: Access, query: impl FnOnce(&Db<'_>) -> T) -> T {
        // A writer that meets SQLite's own lock sleeps for a millisecond or more. One that meets
        // this lock goes on as soon as the statement has ended.
        let _platform_writer = match &self.store.0.engine {
            Engine::Sqlite(sqlite) if access == Access::Write => Some(sqlite.writer.lock()),
            _ => None,
        };
        // The queue reads no users, so nobody needs to be admitted.
        query(&Db { sql: Sql::Sqlite(&self.connection.lock()), admission: &Admission::default() })
    }
}
