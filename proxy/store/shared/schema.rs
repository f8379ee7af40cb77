//! Makes or migrates the tables. The schema's version is the number of migrations applied.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::bucket::Bucket;
use super::postgres::{Pool, Session};
use crate::base::secret::{hex, random};
use crate::store::sql::Sql;

const MIGRATIONS: &[&str] = &[
    include_str!("../../../migrations/postgres/001_platform.sql"),
    include_str!("../../../migrations/postgres/002_gateways.sql"),
    include_str!("../../../migrations/postgres/003_seals.sql"),
    include_str!("../../../migrations/postgres/004_admission.sql"),
];
pub const VERSION: usize = MIGRATIONS.len();

/// Gateways that start together take turns.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '25s'; SELECT pg_advisory_xact_lock(0)";

/// Returns the platform's id.
pub fn migrate(pool: &Arc<Pool>, bucket: &Bucket, may_upgrade: bool) -> Result<String> {
    let mut found = Ok(None);
    pool.transact(None, &mut |session| {
        found = state(session);
        true
    })?;
    match found? {
        Some((id, VERSION)) => return Ok(id),
        // The gateways that are running would stop answering.
        Some((_, version)) if !may_upgrade => bail!(
            "the database is from an older Ottergate (schema {version}; this one has {VERSION}) and \
             was left untouched; run this with that release, or start a gateway of this one first"
        ),
        _ => {}
    }
    let mut outcome = Ok(String::new());
    pool.transact(Some(BEGIN), &mut |session| {
        outcome = apply(session, bucket);
        outcome.is_ok()
    })?;
    outcome
}

fn apply(session: &Session, bucket: &Bucket) -> Result<String> {
    let (found, sql) = (state(session)?, Sql::Postgres(session));
    for migration in MIGRATIONS.iter().skip(found.as_ref().map_or(0, |(_, version)| *version)) {
        session.batch(migration)?;
    }
    let id = found.as_ref().map_or_else(|| hex(&random::<8>()), |(id, _)| id.clone());
    if found.is_none() {
        super::keys::make_master_key(&bucket.within(&id))?;
        sql.run("INSERT INTO platform VALUES (?, 0, 0)", [&id])?;
    }
    sql.run("UPDATE platform SET version = ?", [VERSION as i64])?;
    Ok(id)
}

fn state(session: &Session) -> Result<Option<(String, usize)>> {
    let sql = Sql::Postgres(session);
    // Not `to_regclass`, whose cache can be from before the wait for the lock.
    let question = "SELECT EXISTS (SELECT FROM pg_tables
                        WHERE tablename = 'platform' AND schemaname = current_schema()),
                    current_setting('server_encoding')";
    let (exists, encoding): (bool, String) =
        sql.one(question, [], |row| row.pair())?.unwrap_or_default();
    ensure!(
        encoding == "UTF8",
        "the database's encoding is {encoding}; make one with `createdb -E UTF8 -T template0`"
    );
    if !exists {
        return Ok(None);
    }
    let found = sql.one("SELECT id, version FROM platform", [], |row| row.pair::<String, u32>())?;
    found
        .map(|(id, version)| refuse_newer(version.into()).map(|()| (id, version as usize)))
        .transpose()
}

pub fn refuse_newer(version: i64) -> Result<()> {
    ensure!(
        version <= VERSION as i64,
        "the database is from a newer Ottergate (schema {version}; this one knows up to {VERSION}) \
         and was left untouched; upgrade Ottergate"
    );
    Ok(())
}
