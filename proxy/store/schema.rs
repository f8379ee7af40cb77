//! The schema version is the number of migrations applied, kept in `PRAGMA user_version`.
//!
//! Not `rusqlite_migration`, which would replace one loop, and neither the lock nor the copy.

use std::fs::File;
use std::path::Path;

use anyhow::{Result, ensure};
use rusqlite::{Connection, OpenFlags, TransactionBehavior};

const MIGRATIONS: &[&str] = &[
    include_str!("../../migrations/001_core.sql"),
    include_str!("../../migrations/002_oauth.sql"),
    include_str!("../../migrations/003_dashboard.sql"),
    include_str!("../../migrations/004_search_and_mirrors.sql"),
    include_str!("../../migrations/005_providers_and_secrets.sql"),
    include_str!("../../migrations/006_people.sql"),
    include_str!("../../migrations/007_protection.sql"),
    include_str!("../../migrations/008_agents.sql"),
    include_str!("../../migrations/009_addresses.sql"),
    include_str!("../../migrations/010_seals.sql"),
    include_str!("../../migrations/011_admission.sql"),
    include_str!("../../migrations/012_jobs.sql"),
    include_str!("../../migrations/013_drafts.sql"),
];

pub fn migrate(connection: &mut Connection, path: &Path) -> Result<()> {
    if version(connection)? == MIGRATIONS.len() {
        return use_wal(connection);
    }
    // The server and a command may both find the database new at the same moment. SQLite does
    // not wait for its turn when it switches to WAL, so they take turns on the folder.
    let folder = File::open(path.parent().unwrap_or(path))?;
    folder.lock()?;
    use_wal(connection)?;
    let found = version(connection)?;
    if (1..MIGRATIONS.len()).contains(&found) {
        // What the release before this one can still open.
        let copy = path.with_extension(format!("schema-{found}.db"));
        let _ = std::fs::remove_file(&copy);
        super::copies::copy_of(connection, &copy)?;
    }
    // What a migration takes out of a row may be a secret.
    connection.pragma_update(None, "secure_delete", true)?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    for (number, migration) in (1..).zip(MIGRATIONS).skip(version(&transaction)?) {
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "user_version", number)?;
    }
    Ok(transaction.commit()?)
}

/// Whether `database` is one that an earlier release has made, and that opening would migrate. A
/// file that cannot be read is not, and opening it says what is wrong.
pub fn awaits_migration(database: &Path) -> bool {
    let Ok(connection) = Connection::open_with_flags(database, OpenFlags::SQLITE_OPEN_READ_WRITE)
    else {
        return false;
    };
    version(&connection).is_ok_and(|found| (1..MIGRATIONS.len()).contains(&found))
}

/// Removes the copies that migrations left beside `database`, once they are 30 days old. They
/// hold the secrets and the people of that day.
pub fn remove_old_copies(database: &Path) -> std::io::Result<()> {
    for version in 1..MIGRATIONS.len() {
        let copy = database.with_extension(format!("schema-{version}.db"));
        let Ok(written) = copy.metadata().and_then(|file| file.modified()) else { continue };
        if written.elapsed().is_ok_and(|age| age > crate::base::clock::days(30)) {
            std::fs::remove_file(&copy)?;
            tracing::info!(file = %copy.display(), "removed the copy from before an upgrade");
        }
    }
    Ok(())
}

fn version(connection: &Connection) -> Result<usize> {
    let found: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let known = MIGRATIONS.len();
    ensure!(
        found as usize <= known,
        "it is from a newer Ottergate (schema {found}; this one knows up to {known}) and was \
         left untouched; upgrade Ottergate"
    );
    Ok(found as usize)
}

fn use_wal(connection: &Connection) -> Result<()> {
    let mode: String =
        connection.pragma_update_and_check(None, "journal_mode", "wal", |row| row.get(0))?;
    ensure!(mode == "wal", "SQLite cannot use WAL there; put data_dir on a local disk");
    Ok(())
}
