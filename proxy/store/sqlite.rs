//! The platform's database on one machine: a SQLite file, with one connection that writes and as
//! many as are needed that read.

use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rusqlite::{Connection, TransactionBehavior};

use super::sql::Sql;
use super::{Access, BUSY_TIMEOUT, Db, Error, Result, TransactionBody, schema};
use crate::access::Admission;

pub(super) struct Sqlite {
    pub path: PathBuf,
    pub writer: Mutex<Connection>,
    idle_readers: Mutex<Vec<Connection>>,
}

impl Sqlite {
    /// Opens the file, making or migrating it if need be.
    pub fn open(path: &Path) -> Result<Self> {
        let writer = connect_and_migrate(path).map_err(|cause| Error::opening(path, cause))?;
        Ok(Self { path: path.into(), writer: Mutex::new(writer), idle_readers: Mutex::default() })
    }

    pub fn transact(
        &self,
        access: Access,
        admission: &Admission,
        body: TransactionBody<'_>,
    ) -> Result<()> {
        let mut transact_on = |connection: &mut Connection, behavior| -> Result<()> {
            let transaction = connection.transaction_with_behavior(behavior)?;
            let should_commit = body(&Db(Sql::Sqlite(&transaction), admission));
            if should_commit {
                transaction.commit()?;
            }
            Ok(())
        };
        match access {
            Access::Write => transact_on(&mut self.writer.lock(), TransactionBehavior::Immediate),
            Access::Read => {
                let mut reader = self.take_reader()?;
                let outcome = transact_on(&mut reader, TransactionBehavior::Deferred);
                self.idle_readers.lock().push(reader);
                outcome
            }
        }
    }

    fn take_reader(&self) -> Result<Connection> {
        let idle = self.idle_readers.lock().pop();
        match idle {
            Some(reader) => Ok(reader),
            None => connect(&self.path),
        }
    }

    pub fn compact(&self) -> Result<()> {
        Ok(self.writer.lock().execute_batch("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")?)
    }
}

fn connect_and_migrate(path: &Path) -> anyhow::Result<Connection> {
    let mut connection = connect(path)?;
    schema::migrate(&mut connection, path)?;
    Ok(connection)
}

pub(super) fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(64);
    // `synchronous` is FULL because a revocation that was acknowledged must survive a power cut.
    connection.execute_batch("PRAGMA foreign_keys = ON; PRAGMA synchronous = FULL")?;
    Ok(connection)
}
