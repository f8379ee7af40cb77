//! Makes or migrates the tables. The schema's version is the number of migrations applied.

use anyhow::{Result, ensure};

use super::bucket::Bucket;
use super::keys::make_master_key;
use super::pool::{Pool, Session};
use crate::base::secret::{hex, random};
use crate::store::sql::Sql;

const MIGRATIONS: &[&str] = &[
    include_str!("../../../migrations/postgres/001_platform.sql"),
    include_str!("../../../migrations/postgres/002_gateways.sql"),
    include_str!("../../../migrations/postgres/003_seals.sql"),
    include_str!("../../../migrations/postgres/004_admission.sql"),
];
pub const VERSION: usize = MIGRATIONS.len();

/// Begins a migration. The lock makes gateways that start together take turns.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '25s'; SELECT pg_advisory_xact_lock(0)";

/// The one row of the table `platform`.
struct Platform {
    id: String,
    schema_version: usize,
}

/// Brings the tables up to date, and returns the platform's id.
pub fn migrate(pool: &Pool, bucket: &Bucket, may_upgrade: bool) -> Result<String> {
    let mut found = Ok(None);
    pool.transact(None, &mut |session| {
        found = read_platform(session);
        true
    })?;
    if let Some(Platform { id, schema_version }) = found? {
        if schema_version == VERSION {
            return Ok(id);
        }
        // After an upgrade, the gateways that are running would stop answering.
        ensure!(
            may_upgrade,
            "the database is from an older Ottergate (schema {schema_version}; this one has \
             {VERSION}) and was left untouched; run this with that release, or start a gateway of \
             this one first"
        );
    }
    let mut outcome = Ok(String::new());
    pool.transact(Some(BEGIN), &mut |session| {
        outcome = apply_migrations(session, bucket);
        outcome.is_ok()
    })?;
    outcome
}

/// Applies the migrations that are missing, and returns the platform's id.
fn apply_migrations(session: &Session, bucket: &Bucket) -> Result<String> {
    // Another gateway may have done the work while this one waited for the lock.
    let found = read_platform(session)?;
    let applied_count = found.as_ref().map_or(0, |platform| platform.schema_version);
    for migration in MIGRATIONS.iter().skip(applied_count) {
        session.batch(migration)?;
    }
    let sql = Sql::Postgres(session);
    let id = match found {
        Some(platform) => platform.id,
        None => {
            let id = hex(&random::<8>());
            make_master_key(&bucket.within(&id))?;
            sql.run("INSERT INTO platform VALUES (?, 0, 0)", [&id])?;
            id
        }
    };
    sql.run("UPDATE platform SET version = ?", [VERSION as i64])?;
    Ok(id)
}

/// Returns `None` if the database is new. Fails if this release cannot use the database.
fn read_platform(session: &Session) -> Result<Option<Platform>> {
    let sql = Sql::Postgres(session);
    // `to_regclass` would not do, since its cache can be from before the wait for the lock.
    let question = "SELECT EXISTS (SELECT FROM pg_tables
                        WHERE tablename = 'platform' AND schemaname = current_schema()),
                    current_setting('server_encoding')";
    let (has_tables, encoding): (bool, String) =
        sql.one(question, [], |row| row.pair())?.unwrap_or_default();
    ensure!(
        encoding == "UTF8",
        "the database's encoding is {encoding}; make one with `createdb -E UTF8 -T template0`"
    );
    if !has_tables {
        return Ok(None);
    }
    let found = sql.one("SELECT id, version FROM platform", [], |row| row.pair::<String, u32>())?;
    let Some((id, version)) = found else { return Ok(None) };
    refuse_newer(version.into())?;
    Ok(Some(Platform { id, schema_version: version as usize }))
}

pub fn refuse_newer(version: i64) -> Result<()> {
    ensure!(
        version <= VERSION as i64,
        "the database is from a newer Ottergate (schema {version}; this one knows up to \
         {VERSION}) and was left untouched; upgrade Ottergate"
    );
    Ok(())
}
