//! Connections to PostgreSQL: a pool, and sessions for code that blocks.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use rusqlite::types::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;
use tokio_postgres::{Client, Config, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::values::{Cell, number_placeholders};
use super::{Shared, io};
use crate::base::metrics::METRICS;
use crate::store::{Error, Result};

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than any wait for a lock.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Pool {
    config: Config,
    tls: MakeRustlsConnect,
    idle: Mutex<Vec<Connection>>,
    /// A connection from an earlier one is not used again.
    era: AtomicU64,
    seats: Arc<Semaphore>,
    /// Half of the seats, so that those who hold a lock can still make a query.
    seats_for_locks: Arc<Semaphore>,
}

pub(super) struct Connection {
    pub client: Client,
    era: u64,
    statements: HashMap<String, Statement>,
    driver: AbortOnDropHandle<()>,
}

pub struct Answer {
    pub statement: Statement,
    pub rows: Vec<Vec<Value>>,
    pub changed: usize,
}

impl Pool {
    pub fn new(config: Config, tls: rustls::ClientConfig, size: usize) -> Self {
        Self {
            config,
            tls: MakeRustlsConnect::new(tls),
            idle: Mutex::default(),
            era: AtomicU64::new(0),
            seats: Semaphore::new(size).into(),
            seats_for_locks: Semaphore::new(size / 2).into(),
        }
    }

    /// After a failover, its connections can look open and lead nowhere, or to the old server.
    pub fn start_afresh(&self) {
        self.era.fetch_add(1, Ordering::SeqCst);
    }

    /// One outside the pool, which the caller's runtime drives.
    pub async fn connect(&self) -> Result<Connection> {
        let era = self.era.load(Ordering::SeqCst);
        let hosts = self.config.get_hosts().len().max(1) as u32;
        let connected = timeout(CONNECT_TIMEOUT * hosts, self.config.connect(self.tls.clone()));
        let (client, driver) = (connected.await.map_err(|_| silence())?)
            .map_err(|error| Error::Unreachable(words_of(&error)))?;
        let driver = AbortOnDropHandle::new(tokio::spawn(async { drop(driver.await) }));
        Ok(Connection { client, era, statements: HashMap::new(), driver })
    }

    async fn take(self: &Arc<Self>) -> Result<(Connection, OwnedSemaphorePermit)> {
        let seat = timeout(QUERY_TIMEOUT, self.seats.clone().acquire_owned()).await;
        let seat = seat.ok().and_then(Result::ok);
        let seat = seat.ok_or_else(|| Error::Unreachable("every connection is in use".into()))?;
        let idle = {
            let (mut idle, era) = (self.idle.lock(), self.era.load(Ordering::SeqCst));
            idle.retain(|one| one.era == era && !one.client.is_closed());
            idle.pop()
        };
        let pool = self.clone();
        match idle {
            Some(connection) => Ok((connection, seat)),
            None => Ok((io::spawn(async move { pool.connect().await }).await?, seat)),
        }
    }

    /// `job` says whether to commit. With no `begin`, each statement stands alone. It blocks.
    pub fn transact(
        self: &Arc<Self>,
        begin: Option<&str>,
        job: &mut dyn FnMut(&Session) -> bool,
    ) -> Result<()> {
        let (connection, _seat) = io::wait(self.take())?;
        let session = Session(RefCell::new(connection));
        begin.map(|begin| session.batch(begin)).transpose()?;
        let commits = job(&session);
        if begin.is_some() {
            // PostgreSQL would answer COMMIT after an error by rolling back, and say nothing of it.
            let ended = session.batch(if commits { "SELECT; COMMIT" } else { "ROLLBACK" });
            if ended.is_err() {
                return if commits { ended } else { Ok(()) };
            }
        }
        self.idle.lock().push(session.0.into_inner());
        Ok(())
    }
}

impl Connection {
    pub async fn prepared(&mut self, sql: &str) -> Result<Statement, tokio_postgres::Error> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(&number_placeholders(sql)).await?;
        self.statements.insert(sql.into(), statement.clone());
        Ok(statement)
    }

    async fn query(&mut self, sql: &str, values: Vec<Value>) -> Result<Answer> {
        let ask = async {
            let statement = self.prepared(sql).await?;
            let stream = self.client.query_raw(&statement, values.into_iter().map(Cell)).await?;
            let (mut stream, mut rows) = (std::pin::pin!(stream), Vec::new());
            while let Some(row) = stream.try_next().await? {
                let cells = (0..row.len()).map(|at| row.try_get(at).map(|Cell(value)| value));
                rows.push(cells.collect::<Result<_, _>>()?);
            }
            Ok(Answer { statement, rows, changed: stream.rows_affected().unwrap_or(0) as usize })
        };
        let outcome = timeout(QUERY_TIMEOUT, ask).await;
        self.settle(outcome.ok())
    }

    async fn batch(&self, sql: &str) -> Result<()> {
        self.settle(timeout(QUERY_TIMEOUT, self.client.batch_execute(sql)).await.ok())
    }

    /// `None` is no answer in time. Such a connection is not used again.
    fn settle<T>(&self, outcome: Option<Result<T, tokio_postgres::Error>>) -> Result<T> {
        METRICS.database_queries.inc();
        let outcome = outcome.ok_or_else(silence).and_then(|answer| Ok(answer?));
        if matches!(outcome, Err(Error::Unreachable(_))) {
            self.driver.abort();
        }
        outcome
    }
}

/// Its methods block.
pub struct Session(RefCell<Connection>);

impl Session {
    pub fn query(&self, sql: &str, values: Vec<Value>) -> Result<Answer> {
        io::wait(self.0.borrow_mut().query(sql, values))
    }

    pub(super) fn batch(&self, sql: &str) -> Result<()> {
        io::wait(self.0.borrow().batch(sql))
    }
}

/// An advisory lock, which only spares work. It is lost if this process stands still for 5 seconds.
pub struct Turn(#[expect(dead_code)] oneshot::Sender<()>);

impl Shared {
    /// Waits for those ahead, on any gateway. After 20 seconds, it goes on without the lock.
    pub async fn turn(&self, key: i64) -> Result<Turn> {
        let pool = self.opened()?.pool.clone();
        let ((turn, mut ended), (report, taken)) = (oneshot::channel(), oneshot::channel());
        drop(io::spawn(async move {
            let seat = pool.seats_for_locks.clone().acquire_owned();
            let Ok(_seat) = timeout(Duration::from_secs(2), seat).await else { return Ok(()) };
            let (connection, _seat) = pool.take().await?;
            let lock = format!(
                "BEGIN; SET LOCAL lock_timeout = '20s';
                 SET LOCAL idle_in_transaction_session_timeout = '5s';
                 SELECT pg_advisory_xact_lock({key})"
            );
            connection.batch(&lock).await?;
            drop::<oneshot::Sender<()>>(report);
            while timeout(Duration::from_secs(1), &mut ended).await.is_err() {
                connection.batch("SELECT").await?;
            }
            connection.batch("ROLLBACK").await.map(|()| pool.idle.lock().push(connection))
        }));
        let _ = taken.await;
        Ok(Turn(turn))
    }
}

pub(super) fn silence() -> Error {
    Error::Unreachable("it did not answer in time".into())
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        let is_lost = |cause: &(dyn std::error::Error + 'static)| cause.is::<std::io::Error>();
        // The connection, a server that has become a standby, a deadlock, its resources, a lock
        // that was not got in time, and a shutdown. Each may pass.
        let is_away = error.code().map_or_else(
            || error.is_closed() || std::error::Error::source(&error).is_some_and(is_lost),
            |code| {
                ["08", "25P03", "25006", "40", "53", "55P03", "57"]
                    .iter()
                    .any(|a| code.code().starts_with(a))
            },
        );
        if is_away { Self::Unreachable(words_of(&error)) } else { Self::Postgres(words_of(&error)) }
    }
}

/// Without the server's detail, which can hold a row's values.
fn words_of(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
