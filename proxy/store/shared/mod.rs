//! What several gateways share: PostgreSQL, which orders every change, and a bucket for the bytes.

mod advisory_locks;
mod bucket;
mod freshness;
mod heads;
mod io;
mod keys;
mod notes;
mod pool;
mod postgres;
mod schema;
mod transfer;
mod values;
mod vectors;

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use advisory_locks::AdvisoryLock;
pub use bucket::Bucket;
pub(super) use freshness::Freshness;
pub use heads::{Head, HeadMove, Pack};
use parking_lot::Mutex;
use pool::Pool;
pub(super) use pool::Session;
use postgres::Connector;
use rustls::pki_types::CertificateDer;
pub(super) use schema::VERSION as SCHEMA_VERSION;
use tokio::sync::Semaphore;
use tokio_postgres::config::SslMode;

use super::sql::Sql;
use super::{Db, Error, Result, TransactionBody, commit_if_ok, off_thread};
use crate::access::Admission;
use crate::base::clock::Time;
use crate::base::erased::{Erased, restore_in};
use crate::base::tls;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub database: tokio_postgres::Config,
    /// Root certificates that are trusted for the database, beside the system's.
    pub database_roots: Vec<CertificateDer<'static>>,
    /// The size of the pool of connections.
    pub connections: usize,
    pub bucket: String,
    pub prefix: String,
    /// The S3 server, if it is not Amazon's.
    pub endpoint: Option<url::Url>,
    /// Root certificates that are trusted for the database and the bucket alike.
    pub outbound_roots: Vec<CertificateDer<'static>>,
    /// How long a pack stays in the bucket once nothing refers to it.
    pub pack_retention: Duration,
}

pub struct Shared {
    pub settings: Settings,
    opened: OnceLock<Opened>,
    keys: Mutex<keys::KeyCache>,
    /// Callers of `query` wait here, so that many of them do not become as many threads.
    ask_queue: Arc<Semaphore>,
    /// Limits advisory locks to half of the pool, so that those who hold one can still make a
    /// query.
    room_for_locks: Arc<Semaphore>,
    /// The database's clock as of the last request, in seconds.
    time: AtomicI64,
}

struct Opened {
    pool: Pool,
    /// The platform's random id. Its objects are in a folder of this name, so that a new database
    /// removes none of an old one's.
    platform: String,
    bucket: Bucket,
}

/// How a job's statements are kept apart from those of other jobs.
#[derive(Clone, Copy)]
pub(super) enum Isolation {
    /// There is no transaction, so each statement stands alone.
    None,
    /// The job only reads, and sees one moment of the database.
    Snapshot,
    /// Such jobs run one at a time on the whole platform, as writes do in SQLite. The rules and
    /// quotas count on that.
    Exclusive,
    /// The job waits only for the rows that it changes. This is for the tables in this folder,
    /// whose rows each belong to one wiki.
    Rows,
}

impl Isolation {
    /// Returns the statements that begin a transaction, or `None` if there is to be none.
    fn begin_sql(self) -> Option<String> {
        let begin = match self {
            Self::None => return None,
            Self::Snapshot => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
            Self::Rows => "BEGIN ISOLATION LEVEL READ COMMITTED",
            Self::Exclusive => &format!(
                "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT lock_platform({})",
                schema::VERSION
            ),
        };
        // A gateway that stands still must not keep its locks.
        Some(format!("{begin}; SET LOCAL idle_in_transaction_session_timeout = '15s'"))
    }
}

impl Shared {
    /// Takes the settings, and connects to nothing until `open` is called.
    pub fn new(settings: Settings) -> Self {
        Self {
            opened: OnceLock::new(),
            keys: Mutex::default(),
            ask_queue: Arc::new(Semaphore::new(settings.connections)),
            room_for_locks: Arc::new(Semaphore::new(settings.connections / 2)),
            time: AtomicI64::new(0),
            settings,
        }
    }

    /// Returns the time by the database's clock, as of the last request. The gateways' own clocks
    /// may differ.
    pub fn time(&self) -> Time {
        Time(self.time.load(Ordering::Relaxed))
    }

    /// Connects, and makes the tables if there are none. Returns the platform's id. This blocks.
    pub fn open(&self) -> anyhow::Result<&str> {
        self.open_once(false)
    }

    /// Does as `open` does, and also migrates an older release's tables. Only a server may do that.
    pub fn open_and_upgrade(&self) -> anyhow::Result<&str> {
        self.open_once(true)
    }

    fn open_once(&self, may_upgrade: bool) -> anyhow::Result<&str> {
        if self.opened.get().is_none() {
            let pool = self.new_pool()?;
            let bucket = Bucket::open(&self.settings)?;
            let platform = schema::migrate(&pool, &bucket, may_upgrade)?;
            let _ = self.opened.set(Opened { pool, bucket: bucket.within(&platform), platform });
        }
        Ok(&self.opened()?.platform)
    }

    fn new_pool(&self) -> anyhow::Result<Pool> {
        let Settings { database, database_roots, outbound_roots, connections, .. } = &self.settings;
        let tls = match database.get_ssl_mode() {
            // Reading the system's roots would be much of a command's time.
            SslMode::Disable => tls::trusting_only(&[])?,
            _ => tls::client_config(&[&database_roots[..], outbound_roots].concat())?,
        };
        Ok(Pool::new(Connector::new(database.clone(), tls), *connections)?)
    }

    fn opened(&self) -> Result<&Opened> {
        self.opened.get().ok_or_else(|| Error::Unreachable("it has not been opened".into()))
    }

    pub fn bucket(&self) -> Result<&Bucket> {
        Ok(&self.opened()?.bucket)
    }

    pub(super) fn transact(
        &self,
        isolation: Isolation,
        admission: &Admission,
        body: TransactionBody<'_>,
    ) -> Result<()> {
        let begin = isolation.begin_sql();
        let pool = &self.opened()?.pool;
        pool.transact(begin.as_deref(), &mut |session| {
            body(&Db { sql: Sql::Postgres(session), admission })
        })
    }

    fn run<T>(&self, isolation: Isolation, job: impl FnOnce(&Db<'_>) -> Result<T>) -> Result<T> {
        // What gateways share has no users in it, so nobody needs to be admitted.
        commit_if_ok(job, |body| self.transact(isolation, &Admission::default(), body))
    }

    /// Runs `job` with no transaction around its statements. This blocks, and works in a sandbox
    /// too.
    pub fn query_blocking<T>(&self, job: impl FnOnce(&Db<'_>) -> Result<T>) -> anyhow::Result<T> {
        Ok(self.run(Isolation::None, job)?)
    }

    /// Runs `job` in a transaction that does not wait for the platform's other writes. This blocks.
    pub fn transact_blocking<T>(
        &self,
        job: impl FnOnce(&Db<'_>) -> Result<T>,
    ) -> anyhow::Result<T> {
        Ok(self.run(Isolation::Rows, job)?)
    }

    /// Runs `job` on a thread that may block, with no transaction around its statements.
    pub async fn query<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Db<'_>) -> Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let shared = self.clone();
        let job = Box::new(move || Erased::new(shared.query_blocking(job)));
        restore_in(off_thread(&self.ask_queue, job).await)?
    }
}

/// The settings are not shown, since the database's address can hold its password.
impl std::fmt::Debug for Shared {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Shared").finish_non_exhaustive()
    }
}
