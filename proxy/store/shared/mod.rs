//! What several gateways share: PostgreSQL, which orders every change, and a bucket for the bytes.

mod bucket;
mod freshness;
mod heads;
mod io;
mod keys;
mod notes;
mod postgres;
mod schema;
mod transfer;
mod values;
mod vectors;

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use bucket::Bucket;
pub(super) use freshness::Freshness;
pub use heads::{Head, Pack, Step};
use parking_lot::Mutex;
pub(super) use postgres::Session;
pub use postgres::Turn;
use rustls::pki_types::CertificateDer;
pub(super) use schema::VERSION as SCHEMA_VERSION;
use tokio::sync::Semaphore;
use tokio_postgres::config::SslMode;

use super::sql::Sql;
use super::{Db, Error, Result, off_thread};
use crate::access::Admission;
use crate::base::clock::Time;
use crate::base::erased::{Erased, restore_in};
use crate::base::tls;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub database: tokio_postgres::Config,
    pub database_roots: Vec<CertificateDer<'static>>,
    pub connections: usize,
    pub bucket: String,
    pub prefix: String,
    pub endpoint: Option<url::Url>,
    /// For the database and the bucket alike.
    pub outbound_roots: Vec<CertificateDer<'static>>,
    /// How long a pack stays in the bucket once nothing refers to it.
    pub keep: Duration,
}

pub struct Shared {
    pub settings: Settings,
    opened: OnceLock<Opened>,
    keys: Mutex<keys::Held>,
    /// Callers queue here, so that many of them do not become as many threads.
    turns: Arc<Semaphore>,
    time: AtomicI64,
}

struct Opened {
    pool: Arc<postgres::Pool>,
    /// Random. Its objects are in a folder of this name, so a new database removes none of an old one's.
    platform: String,
    bucket: Bucket,
}

#[derive(Clone, Copy)]
pub(super) enum Isolation {
    /// Each statement stands alone.
    None,
    /// One snapshot.
    Read,
    /// One at a time on the whole platform, as in SQLite, which the rules and quotas count on.
    Write,
    /// For the tables in this folder, whose rows are each one wiki's.
    Rows,
}

impl Shared {
    /// It connects to nothing yet.
    pub fn new(settings: Settings) -> Self {
        let turns = Semaphore::new(settings.connections).into();
        Self { settings, opened: OnceLock::new(), keys: Mutex::default(), turns, time: 0.into() }
    }

    /// By the database's clock, as of the last request. The gateways' own may differ.
    pub fn time(&self) -> Time {
        Time(self.time.load(Ordering::Relaxed))
    }

    /// Connects, and makes the tables if there are none. Returns the platform's id. It blocks.
    pub fn open(&self) -> anyhow::Result<&str> {
        self.connect(false)
    }

    /// The same for a server, which also migrates an older release's tables.
    pub fn open_and_upgrade(&self) -> anyhow::Result<&str> {
        self.connect(true)
    }

    fn connect(&self, may_upgrade: bool) -> anyhow::Result<&str> {
        if self.opened.get().is_none() {
            let Settings { database, database_roots, outbound_roots, connections, .. } =
                &self.settings;
            // Reading the system's roots would be much of a command's time.
            let tls = match database.get_ssl_mode() {
                SslMode::Disable => tls::trusting_only(&[])?,
                _ => tls::client_config(&[&database_roots[..], outbound_roots].concat())?,
            };
            let pool = Arc::new(postgres::Pool::new(database.clone(), tls, *connections));
            let bucket = Bucket::open(&self.settings)?;
            let platform = schema::migrate(&pool, &bucket, may_upgrade)?;
            let _ = self.opened.set(Opened { pool, bucket: bucket.within(&platform), platform });
        }
        Ok(&self.opened()?.platform)
    }

    fn opened(&self) -> Result<&Opened> {
        self.opened.get().ok_or_else(|| Error::Unreachable("it has not been opened".into()))
    }

    pub fn bucket(&self) -> Result<&Bucket> {
        Ok(&self.opened()?.bucket)
    }

    /// `job` says whether to commit.
    pub(super) fn connected(
        &self,
        isolation: Isolation,
        admission: &Admission,
        job: &mut dyn FnMut(&Db<'_>) -> bool,
    ) -> Result<()> {
        // A gateway that stands still must not keep its locks.
        let begin = |rest: &str| {
            Some(format!("{rest}; SET LOCAL idle_in_transaction_session_timeout = '15s'"))
        };
        let begin = match isolation {
            Isolation::None => None,
            Isolation::Read => begin("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"),
            Isolation::Rows => begin("BEGIN ISOLATION LEVEL READ COMMITTED"),
            Isolation::Write => begin(&format!(
                "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT lock_platform({})",
                schema::VERSION
            )),
        };
        let pool = &self.opened()?.pool;
        pool.transact(begin.as_deref(), &mut |session| job(&Db(Sql::Postgres(session), admission)))
    }

    fn with<T>(&self, isolation: Isolation, job: impl FnOnce(&Db<'_>) -> Result<T>) -> Result<T> {
        let (mut job, mut outcome) = (Some(job), None);
        // What gateways share has no users in it, so nobody needs to be admitted.
        self.connected(isolation, &Admission::default(), &mut |db| {
            outcome = job.take().map(|job| job(db));
            matches!(outcome, Some(Ok(_)))
        })?;
        outcome.ok_or(Error::Interrupted)?
    }

    /// With no transaction around its statements. It blocks, and works in a sandbox too.
    pub fn ask_blocking<T>(&self, job: impl FnOnce(&Db<'_>) -> Result<T>) -> anyhow::Result<T> {
        Ok(self.with(Isolation::None, job)?)
    }

    /// In a transaction that does not wait for the platform's other writes. It blocks.
    pub fn change_blocking<T>(&self, job: impl FnOnce(&Db<'_>) -> Result<T>) -> anyhow::Result<T> {
        Ok(self.with(Isolation::Rows, job)?)
    }

    pub async fn ask<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Db<'_>) -> Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let shared = self.clone();
        let job = Box::new(move || Erased::new(shared.ask_blocking(job)));
        restore_in(off_thread(&self.turns, job).await)?
    }
}

/// The database's address can hold its password.
impl std::fmt::Debug for Shared {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Shared").finish_non_exhaustive()
    }
}
