//! One connection to PostgreSQL: how it is opened, how long it waits, and what its errors mean.

use std::collections::HashMap;
use std::error::Error as _;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::TryStreamExt;
use rusqlite::types::Value;
use tokio::time::error::Elapsed;
use tokio::time::timeout;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::values::{Cell, number_placeholders};
use crate::base::metrics::METRICS;
use crate::store::{Error, Result};

/// How long connecting may take, for each host that `database.url` lists.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a statement may take. It is longer than any wait for a lock.
pub(super) const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

/// The SQLSTATE codes, and classes of codes, of the failures that may pass.
const TRANSIENT_STATES: [&str; 7] = [
    "08",    // The connection failed.
    "25P03", // The transaction was idle for too long.
    "25006", // The server has become a standby.
    "40",    // The transaction was rolled back, as after a deadlock.
    "53",    // The server is short of resources.
    "55P03", // A lock was not got in time.
    "57",    // The server is shutting down, or the statement was cancelled.
];

/// Opens connections, and knows which of them are still fit for use.
pub(super) struct Connector {
    config: Config,
    tls: MakeRustlsConnect,
    /// How often all connections have been retired. One from an earlier epoch is not used again.
    epoch: AtomicU64,
}

impl Connector {
    pub fn new(config: Config, tls: rustls::ClientConfig) -> Self {
        Self { config, tls: MakeRustlsConnect::new(tls), epoch: AtomicU64::new(0) }
    }

    /// Opens a connection, whose socket belongs to the caller's runtime.
    pub async fn connect(&self) -> Result<Connection> {
        let epoch = self.epoch.load(Ordering::SeqCst);
        let host_count = self.config.get_hosts().len().max(1) as u32;
        let connecting = self.config.connect(self.tls.clone());
        let connected =
            timeout(CONNECT_TIMEOUT * host_count, connecting).await.map_err(timed_out)?;
        let (client, socket) = connected.map_err(|error| Error::Unreachable(describe(&error)))?;
        let driver = AbortOnDropHandle::new(tokio::spawn(async {
            // If the socket fails, the client's next statement reports that.
            let _ = socket.await;
        }));
        Ok(Connection { client, epoch, is_lost: false, statements: HashMap::new(), driver })
    }

    /// Keeps every connection that is open now from being reused. After a failover they can look
    /// open and lead nowhere, or lead to the old server.
    pub fn retire_all(&self) {
        self.epoch.fetch_add(1, Ordering::SeqCst);
    }

    /// Whether `connection` may be used again. The server is not asked, which would cost each
    /// request a round trip.
    pub fn is_reusable(&self, connection: &Connection) -> bool {
        connection.epoch == self.epoch.load(Ordering::SeqCst)
            && !connection.is_lost
            && !connection.client.is_closed()
    }
}

/// An open connection. Dropping it closes it, which ends its transaction and frees its locks.
pub(super) struct Connection {
    pub client: Client,
    /// The connector's epoch when this connection was opened.
    epoch: u64,
    /// Whether a statement has found the server unreachable.
    is_lost: bool,
    /// The statements that have been prepared here, by their text in SQLite's form.
    statements: HashMap<String, Statement>,
    /// The task that reads and writes the socket.
    driver: AbortOnDropHandle<()>,
}

/// All that the server answered to one statement.
pub struct Answer {
    /// The prepared statement, which knows the names of the columns.
    pub statement: Statement,
    pub rows: Vec<Vec<Value>>,
    /// How many rows the statement changed, or selected.
    pub row_count: usize,
}

impl Connection {
    /// Returns the statement for `sql`, which is prepared only the first time.
    pub async fn prepared(&mut self, sql: &str) -> Result<Statement, tokio_postgres::Error> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(&number_placeholders(sql)).await?;
        self.statements.insert(sql.into(), statement.clone());
        Ok(statement)
    }

    pub async fn query(&mut self, sql: &str, values: Vec<Value>) -> Result<Answer> {
        let outcome = timeout(QUERY_TIMEOUT, self.fetch(sql, values)).await;
        self.finish_round_trip(outcome)
    }

    /// Runs statements that have no parameters, all in one round trip.
    pub async fn batch(&mut self, sql: &str) -> Result<()> {
        let outcome = timeout(QUERY_TIMEOUT, self.client.batch_execute(sql)).await;
        self.finish_round_trip(outcome)
    }

    async fn fetch(
        &mut self,
        sql: &str,
        values: Vec<Value>,
    ) -> Result<Answer, tokio_postgres::Error> {
        let statement = self.prepared(sql).await?;
        let stream = self.client.query_raw(&statement, values.into_iter().map(Cell)).await?;
        let mut stream = pin!(stream);
        let mut rows = Vec::new();
        while let Some(row) = stream.try_next().await? {
            let mut values = Vec::with_capacity(row.len());
            for position in 0..row.len() {
                let Cell(value) = row.try_get(position)?;
                values.push(value);
            }
            rows.push(values);
        }
        Ok(Answer { statement, rows, row_count: stream.rows_affected().unwrap_or(0) as usize })
    }

    /// Counts a round trip, and closes the connection if the server was silent or unreachable.
    fn finish_round_trip<T>(
        &mut self,
        outcome: Result<Result<T, tokio_postgres::Error>, Elapsed>,
    ) -> Result<T> {
        METRICS.database_queries.inc();
        let outcome = match outcome {
            Ok(answer) => answer.map_err(Error::from),
            Err(elapsed) => Err(timed_out(elapsed)),
        };
        if matches!(outcome, Err(Error::Unreachable(_))) {
            self.is_lost = true;
            self.driver.abort();
        }
        outcome
    }
}

pub(super) fn timed_out(_: Elapsed) -> Error {
    Error::Unreachable("it did not answer in time".into())
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        let cause = describe(&error);
        if is_transient(&error) {
            Self::Unreachable(cause)
        } else if error.code() == Some(&SqlState::UNIQUE_VIOLATION) {
            Self::Duplicate(cause)
        } else {
            Self::Postgres(cause)
        }
    }
}

fn is_transient(error: &tokio_postgres::Error) -> bool {
    match error.code() {
        Some(state) => TRANSIENT_STATES.iter().any(|start| state.code().starts_with(start)),
        None => {
            error.is_closed() || error.source().is_some_and(|cause| cause.is::<std::io::Error>())
        }
    }
}

/// Returns an error's message without the server's detail, which can hold a row's values.
fn describe(error: &tokio_postgres::Error) -> String {
    if let Some(refusal) = error.as_db_error() {
        return refusal.message().into();
    }
    match error.source() {
        Some(cause) => format!("{error}: {cause}"),
        None => error.to_string(),
    }
}
