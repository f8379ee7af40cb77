//! What a transaction sees, and what is left of one that fails.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Result, bail};

use super::engines::{on_each_engine, on_postgres};
use super::samples::{NOW, add_user};
use crate::store::Store;

fn count_users(store: &Store) -> Result<usize> {
    Ok(store.read_blocking(|db| db.users())?.len())
}

#[test]
fn a_write_that_fails_is_rolled_back_and_returns_its_own_error() {
    on_each_engine(|store| {
        let outcome: Result<()> = store.write_blocking(|db| {
            add_user(db, "ann")?;
            bail!("refused")
        });
        assert_eq!(outcome.unwrap_err().to_string(), "refused");
        assert_eq!(count_users(store)?, 0);
        Ok(())
    });
}

#[test]
fn a_write_that_panics_is_rolled_back_and_keeps_no_lock() {
    on_each_engine(|store| {
        let write = || -> Result<()> {
            store.write_blocking(|db| {
                add_user(db, "ann")?;
                panic!("the job panics on purpose")
            })
        };
        assert!(catch_unwind(AssertUnwindSafe(write)).is_err());
        store.write_blocking(|db| add_user(db, "bob"))?;
        assert_eq!(count_users(store)?, 1);
        Ok(())
    });
}

#[test]
fn a_read_does_not_see_what_is_committed_while_it_runs() {
    on_each_engine(|store| {
        store.read_blocking(|snapshot| -> Result<()> {
            assert!(snapshot.users()?.is_empty());
            store.write_blocking(|db| add_user(db, "ann"))?;
            assert!(snapshot.users()?.is_empty());
            Ok(())
        })?;
        assert_eq!(count_users(store)?, 1);
        Ok(())
    });
}

#[test]
fn writes_run_one_at_a_time_so_that_a_quota_holds() {
    const QUOTA: usize = 3;
    on_each_engine(|store| {
        let add_within_quota = || {
            store.write_blocking(|db| -> Result<()> {
                if db.users()?.len() < QUOTA {
                    db.insert_user(None, NOW)?;
                }
                Ok(())
            })
        };
        std::thread::scope(|threads| {
            for _ in 0..8 {
                threads.spawn(|| add_within_quota().unwrap());
            }
        });
        assert_eq!(count_users(store)?, QUOTA);
        Ok(())
    });
}

#[test]
fn a_write_that_postgres_has_given_up_is_not_reported_as_committed() {
    on_postgres(|store, _| {
        let outcome = store.write_blocking(|db| -> Result<()> {
            add_user(db, "ann")?;
            let _ignored_duplicate = add_user(db, "ann");
            Ok(())
        });
        assert!(outcome.is_err());
        assert_eq!(count_users(store)?, 0);
        Ok(())
    });
}
