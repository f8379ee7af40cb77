//! The pool of connections to PostgreSQL, and sessions on them for code that blocks.
//!
//! `deadpool` keeps the idle connections, limits their number and queues the callers. The pool is
//! its generic one, because `deadpool-postgres` has a connection type of its own, with no place to
//! note that a connection has timed out or is from before a failover.

use std::cell::RefCell;
use std::sync::Arc;

use deadpool::Runtime;
use deadpool::managed::{
    self, BuildError, Metrics, Object, PoolError, QueueMode, RecycleError, RecycleResult,
};
use rusqlite::types::Value;

use super::io;
use super::postgres::{Answer, Connection, Connector, QUERY_TIMEOUT};
use crate::store::{Error, Result};

/// A handle to the pool, which is cheap to clone.
#[derive(Clone)]
pub(super) struct Pool(managed::Pool<Manager>);

impl Pool {
    /// Makes a pool of up to `size` connections. Each is opened when it is first needed.
    pub fn new(connector: Connector, size: usize) -> Result<Self, BuildError> {
        let pool = managed::Pool::builder(Manager(Arc::new(connector)))
            .max_size(size)
            // The connection that was used last is the likeliest to have a statement prepared.
            .queue_mode(QueueMode::Lifo)
            .wait_timeout(Some(QUERY_TIMEOUT))
            .runtime(Runtime::Tokio1)
            .build()?;
        Ok(Self(pool))
    }

    pub fn connector(&self) -> &Connector {
        &self.0.manager().0
    }

    /// Takes a connection, waiting for one if all are in use.
    pub async fn lease(&self) -> Result<Lease> {
        match self.0.get().await {
            Ok(connection) => Ok(Lease(Some(connection))),
            Err(PoolError::Backend(error)) => Err(error),
            // The pool is never closed and has no hooks, so it is the wait that has failed.
            Err(_) => Err(Error::Unreachable("every connection is in use".into())),
        }
    }

    /// Runs `job` on one connection, in the transaction that the statements in `begin` start. `job`
    /// returns whether to commit. With no `begin`, each statement stands alone. This blocks.
    pub fn transact(
        &self,
        begin: Option<&str>,
        job: &mut dyn FnMut(&Session) -> bool,
    ) -> Result<()> {
        let session = Session(RefCell::new(io::wait(self.lease())?));
        if let Some(begin) = begin {
            session.batch(begin)?;
            if job(&session) {
                // After an error, PostgreSQL answers a bare COMMIT by rolling back, and says
                // nothing of it. The SELECT fails instead.
                session.batch("SELECT; COMMIT")?;
            } else if session.batch("ROLLBACK").is_err() {
                // Closing the connection rolls back too, and the job has its own error to report.
                return Ok(());
            }
        } else {
            job(&session);
        }
        session.0.into_inner().give_back();
        Ok(())
    }
}

/// Tells `deadpool` how to open a connection, and whether to use an idle one again.
struct Manager(Arc<Connector>);

impl managed::Manager for Manager {
    type Type = Connection;
    type Error = Error;

    /// Connects on the I/O thread, since the caller may be in a sandbox that allows it no socket.
    async fn create(&self) -> Result<Connection> {
        let connector = self.0.clone();
        io::spawn(async move { connector.connect().await }).await
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Error> {
        if self.0.is_reusable(connection) {
            Ok(())
        } else {
            Err(RecycleError::message("the connection is closed or retired"))
        }
    }
}

/// A connection that is out of the pool.
///
/// It goes back only through `give_back`. If the lease is dropped instead, after an error or in a
/// panic, the connection is closed: it may be in a transaction, and hold the platform's lock.
pub(super) struct Lease(Option<Object<Manager>>);

impl Lease {
    pub fn connection(&mut self) -> &mut Connection {
        match &mut self.0 {
            Some(connection) => connection,
            None => unreachable!("a lease is emptied only as it ends"),
        }
    }

    /// Returns the connection to the pool. It must not be in a transaction.
    pub fn give_back(mut self) {
        drop(self.0.take());
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(pooled) = self.0.take() {
            let detached: Connection = Object::take(pooled);
            drop(detached);
        }
    }
}

/// A leased connection, with methods that block.
pub struct Session(RefCell<Lease>);

impl Session {
    pub fn query(&self, sql: &str, values: Vec<Value>) -> Result<Answer> {
        io::wait(self.0.borrow_mut().connection().query(sql, values))
    }

    pub(super) fn batch(&self, sql: &str) -> Result<()> {
        io::wait(self.0.borrow_mut().connection().batch(sql))
    }
}
