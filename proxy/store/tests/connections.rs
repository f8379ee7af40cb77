//! The pool of connections to PostgreSQL, and the locks that belong to a connection.

use std::collections::HashSet;

use anyhow::Result;
use parking_lot::Mutex;

use super::engines::{POOL_SIZE, new_runtime, on_postgres};
use crate::store::shared::Shared;
use crate::store::{Directory, Outage, outage_behind};

const BACKEND_ID: &str = "SELECT pg_backend_pid()";

/// Returns the id of the server's process for the connection that the pool hands out next.
fn backend_id(shared: &Shared) -> Result<i64> {
    Ok(shared.query_blocking(|db| db.sql.one(BACKEND_ID, [], |row| row.get(0)))?.unwrap())
}

#[test]
fn a_connection_is_used_again_with_its_prepared_statements_even_after_a_refusal() {
    on_postgres(|_, shared| {
        let first = backend_id(shared)?;
        assert!(shared.transact_blocking(|db| db.sql.run("SELECT 1 / 0", [])).is_err());
        assert_eq!(backend_id(shared)?, first);

        let sql = "SELECT FROM pg_prepared_statements WHERE statement = ?";
        assert_eq!(shared.query_blocking(|db| db.sql.run(sql, [BACKEND_ID]))?, 1);
        Ok(())
    });
}

#[test]
fn more_callers_than_connections_wait_for_one() {
    on_postgres(|_, shared| {
        let backends = Mutex::new(HashSet::new());
        std::thread::scope(|threads| {
            for _ in 0..POOL_SIZE * 3 {
                threads.spawn(|| {
                    for _ in 0..10 {
                        let id = backend_id(shared).unwrap();
                        backends.lock().insert(id);
                    }
                });
            }
        });
        assert!(backends.into_inner().len() <= POOL_SIZE);
        Ok(())
    });
}

#[cfg(target_os = "linux")]
#[test]
fn a_thread_that_may_open_no_socket_still_gets_a_new_connection() {
    use landlock::{AccessNet, Ruleset, RulesetAttr};

    on_postgres(|_, shared| {
        let in_a_sandbox = || -> Result<()> {
            Ruleset::default().handle_access(AccessNet::ConnectTcp)?.create()?.restrict_self()?;
            // The outer job has the only connection that is open, so the inner one needs another.
            shared.query_blocking(|_| Ok(backend_id(shared)))??;
            Ok(())
        };
        std::thread::scope(|threads| threads.spawn(in_a_sandbox).join().unwrap())
    });
}

#[test]
fn a_lost_connection_is_an_outage_and_leaves_its_place_to_a_new_one() {
    on_postgres(|_, shared| {
        // The server ends the connection at once. The sleep only keeps it from answering first.
        let end_itself = "SELECT FROM pg_terminate_backend(pg_backend_pid()), pg_sleep(5)";
        for _ in 0..POOL_SIZE {
            let error = shared.query_blocking(|db| db.sql.run(end_itself, [])).unwrap_err();
            assert_eq!(outage_behind(&error), Some(Outage::Database));
        }
        backend_id(shared)?;
        Ok(())
    });
}

#[test]
fn when_requests_lose_their_connection_the_pools_are_not_used_again_either() {
    on_postgres(|store, shared| {
        new_runtime().block_on(async {
            let directory = Directory::new(store.clone())?;
            directory.view().await?;
            let before = backend_id(shared)?;

            let end_the_pollers = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
                WHERE datname = current_database() AND query LIKE 'SELECT generation.value%'";
            assert_eq!(shared.query_blocking(|db| db.sql.run(end_the_pollers, []))?, 1);
            directory.view().await?;
            assert_ne!(backend_id(shared)?, before);
            Ok(())
        })
    });
}

#[test]
fn a_turn_holds_the_lock_on_its_key_until_it_is_dropped() {
    on_postgres(|_, shared| {
        let is_free = |key: i64| {
            let sql = "SELECT 1 WHERE pg_try_advisory_xact_lock(?)";
            shared.query_blocking(|db| db.sql.exists(sql, [key]))
        };
        let advisory_lock = new_runtime().block_on(shared.advisory_lock(7))?;
        assert!(!is_free(7)?);
        assert!(is_free(8)?);

        drop(advisory_lock);
        // This waits for the lock, and fails if that is never freed.
        shared.query_blocking(|db| db.sql.run("SELECT FROM pg_advisory_xact_lock(7)", []))?;
        Ok(())
    });
}
