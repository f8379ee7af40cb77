//! The queue of background jobs: a table with one row for each kind of job and its subject.
//!
//! A row's `due_at` says when the job is to run, and is 0 once the job has been asked for. While
//! the job runs, the row holds a claim, and `due_at` notes the asks and the writes that come
//! meanwhile. Times are in milliseconds, by the database's clock, since gateways' clocks may
//! differ.
//!
//! The migrations have triggers that ask for a job when a mirror, a webhook, a delivery or a watch
//! is added, and when a wiki with semantic search changes.

mod table;

use std::time::Duration;

use rusqlite::types::{FromSql, FromSqlResult, Value, ValueRef};
pub use table::JobTable;

use super::sql::{Param, Sql, params};
use super::{Db, Result, shared};
use crate::base::clock::days;
use crate::base::names::{WikiId, word_enum};
use crate::base::secret::random;

/// A wiki that is never quiet still gets a run, after this many quiet periods.
const MAX_QUIET_PERIODS: u32 = 12;
/// The `due_at` of a running job, until it is asked for again or its wiki changes.
const NOT_DUE: i64 = 9_000_000_000_000_000;
/// The `wiki_id` of the platform's own jobs. No wiki has this id.
const NO_WIKI: i64 = 0;

word_enum!(JobKind, "a kind of job", {
    Mirror = "mirror",
    Notices = "notices",
    Embedding = "embed",
    Mail = "mail",
    Sweep = "sweep",
    PackMerging = "merge",
    PackSweep = "packs",
});

/// What a job works on: one wiki, or the platform.
pub trait JobSubject: Param + FromSql + Copy + Send + Sync + 'static {}

/// The subject of a job that belongs to no wiki.
#[derive(Clone, Copy)]
pub struct Platform;

impl JobSubject for WikiId {}
impl JobSubject for Platform {}

/// The right to run one job.
#[derive(Clone, Copy)]
pub struct Claim<S> {
    pub subject: S,
    /// How many runs in a row have failed.
    pub failures: u32,
    /// How long the claim lasts. Unless it is renewed, another gateway may then take the job.
    pub lease: Duration,
    kind: JobKind,
    token: i64,
}

/// When a job is to run again. One that was asked for while it ran is due at once instead.
#[derive(Clone, Copy)]
pub enum Release {
    /// When its wiki has changed and become quiet, or else after this long.
    Rest(Duration),
    After(Duration),
    AfterAFailure(Duration),
    Never,
}

impl Db<'_> {
    /// Makes a job due now, and adds it to the queue if it is not there.
    pub fn ask_for_job(&self, kind: JobKind, subject: impl JobSubject) -> Result<()> {
        let sql = "INSERT INTO jobs (kind, wiki_id, due_at) VALUES (?, ?, 0)
                   ON CONFLICT (wiki_id, kind) DO UPDATE SET due_at = 0";
        self.sql.run(sql, params![kind, subject])?;
        Ok(())
    }

    /// Makes every job of this kind due now.
    pub fn ask_for_jobs(&self, kind: JobKind) -> Result<()> {
        self.sql.run("UPDATE jobs SET due_at = 0 WHERE kind = ? AND due_at > 0", [kind])?;
        Ok(())
    }

    /// Asks for the jobs that are to run when a gateway starts, before it claims any.
    pub fn resume_jobs(&self) -> Result<()> {
        let sql = match self.sql {
            // A lone gateway starts every job afresh. Any claim is from its own last run, and a
            // wiki may have been changed on disk since.
            Sql::Sqlite(_) => "UPDATE jobs SET due_at = 0, failures = 0, claim = NULL,
                                   claimed_until = NULL"
                .to_owned(),
            // The other gateways have kept the queue going. Only the wikis' jobs that pause after a
            // failure are asked for, since this gateway's config may have mended it.
            Sql::Postgres(_) => format!(
                "UPDATE jobs SET due_at = 0
                 WHERE quiet_ms IS NULL AND wiki_id != {NO_WIKI} AND due_at > 0"
            ),
        };
        self.sql.run(&sql, [])?;
        self.ask_for_job(JobKind::Sweep, Platform)?;
        self.ask_for_waiting_mail()
    }

    /// Asks for the mail job if there is mail, which an upgrade or a restore may have brought.
    pub(super) fn ask_for_waiting_mail(&self) -> Result<()> {
        if self.next_mail_time()?.is_some() {
            self.ask_for_job(JobKind::Mail, Platform)?;
        }
        Ok(())
    }

    /// Returns how long it is until a job of this kind can be claimed, or `None` if there is none.
    pub fn time_until_job(&self, kind: JobKind) -> Result<Option<Duration>> {
        let now = self.now_ms();
        let sql = format!(
            "SELECT coalesce(claimed_until, due_at) - {now} FROM jobs WHERE kind = ?
             ORDER BY coalesce(claimed_until, due_at) LIMIT 1"
        );
        let wait: Option<i64> = self.sql.one(&sql, [kind], |row| row.get(0))?;
        Ok(wait.map(|wait| Duration::from_millis(wait.max(0) as u64)))
    }

    /// Claims the job of this kind that has been due for longest. From now on, writes to its wiki
    /// that come closer together than `quiet_period` are followed by one run.
    pub fn claim_job<S: JobSubject>(
        &self,
        kind: JobKind,
        quiet_period: Duration,
    ) -> Result<Option<Claim<S>>> {
        let now = self.now_ms();
        let mut may_claim = String::new();
        let mut row_lock = "";
        if let Sql::Postgres(_) = self.sql {
            // A gateway claims nothing once a newer one has migrated the database.
            may_claim = format!("AND (SELECT version FROM platform) = {}", shared::SCHEMA_VERSION);
            row_lock = "FOR UPDATE SKIP LOCKED";
        }
        let sql = format!(
            "UPDATE jobs SET claim = ?2, claimed_until = {now} + ?3, quiet_ms = ?4,
                 due_at = {NOT_DUE}, changed_since = NULL
             WHERE kind = ?1 AND wiki_id = (SELECT wiki_id FROM jobs
                 WHERE kind = ?1 AND coalesce(claimed_until, due_at) <= {now} {may_claim}
                 ORDER BY coalesce(claimed_until, due_at) LIMIT 1 {row_lock})
             RETURNING wiki_id, failures"
        );
        let token = i64::from_le_bytes(random());
        let lease = self.lease();
        let values = params![kind, token, milliseconds(lease), milliseconds(quiet_period)];
        self.sql.one(&sql, values, |row| {
            Ok(Claim { subject: row.get(0)?, failures: row.get(1)?, lease, kind, token })
        })
    }

    pub fn renew_claim(&self, claim: Claim<impl JobSubject>) -> Result<()> {
        let now = self.now_ms();
        let sql = format!(
            "UPDATE jobs SET claimed_until = {now} + ? WHERE kind = ? AND wiki_id = ? AND claim = ?"
        );
        let values = params![milliseconds(claim.lease), claim.kind, claim.subject, claim.token];
        self.sql.run(&sql, values)?;
        Ok(())
    }

    /// Ends a run. It does nothing if another gateway has taken the job over.
    pub fn release_claim(&self, claim: Claim<impl JobSubject>, release: Release) -> Result<()> {
        const IS_CLAIMED: &str = "kind = ?1 AND wiki_id = ?2 AND claim = ?3";
        let Claim { kind, subject, token, .. } = claim;
        let pause = match release {
            Release::Rest(pause) | Release::After(pause) | Release::AfterAFailure(pause) => pause,
            Release::Never => {
                // A job that was asked for while it ran stays: its work may have been set up again.
                let sql = format!("DELETE FROM jobs WHERE {IS_CLAIMED} AND due_at > 0");
                if self.sql.run(&sql, params![kind, subject, token])? > 0 {
                    return Ok(());
                }
                Duration::ZERO
            }
        };
        let rests = matches!(release, Release::Rest(_));
        let has_failed = matches!(release, Release::AfterAFailure(_));
        let failures = if has_failed { claim.failures.saturating_add(1) } else { 0 };
        // A job that was asked for again goes behind those that are due already.
        let now = self.now_ms();
        let sql = format!(
            "UPDATE jobs SET claim = NULL, claimed_until = NULL, failures = ?6,
                 quiet_ms = CASE WHEN ?5 THEN quiet_ms END,
                 due_at = CASE WHEN due_at = 0 THEN {now}
                               WHEN ?5 AND due_at < {now} + ?4 THEN due_at
                               ELSE {now} + ?4 END
             WHERE {IS_CLAIMED}"
        );
        self.sql.run(&sql, params![kind, subject, token, milliseconds(pause), rests, failures])?;
        Ok(())
    }

    /// Has a job that rests run within one quiet period. Unlike a write, it never puts a run off.
    pub fn hasten_job(&self, kind: JobKind, wiki: WikiId) -> Result<()> {
        let now = self.now_ms();
        let sql = format!(
            "UPDATE jobs SET due_at = {now} + quiet_ms
             WHERE kind = ? AND wiki_id = ? AND due_at > {now} + quiet_ms"
        );
        self.sql.run(&sql, params![kind, wiki])?;
        Ok(())
    }

    pub fn wikis_with_jobs(&self) -> Result<Vec<WikiId>> {
        let sql = "SELECT DISTINCT wiki_id FROM jobs WHERE wiki_id != ?";
        self.sql.all(sql, [NO_WIKI], |row| row.get(0))
    }

    pub fn has_jobs(&self, wiki: WikiId) -> Result<bool> {
        let found = self.sql.one("SELECT 1 FROM jobs WHERE wiki_id = ?", [wiki], |_| Ok(()))?;
        Ok(found.is_some())
    }

    /// Has a wiki's jobs that rest or run follow a write to it, once the wiki is quiet.
    ///
    /// In PostgreSQL the trigger `follow_a_write` does this, in the statement that moves the head.
    pub fn follow_a_write(&self, wiki: WikiId) -> Result<()> {
        let now = self.now_ms();
        let when_quiet = format!("{now} + quiet_ms");
        let deadline = format!("coalesce(changed_since, {now}) + {MAX_QUIET_PERIODS} * quiet_ms");
        let sql = format!(
            "UPDATE jobs SET changed_since = coalesce(changed_since, {now}),
                 due_at = CASE WHEN {when_quiet} < {deadline} THEN {when_quiet} ELSE {deadline} END
             WHERE wiki_id = ? AND quiet_ms IS NOT NULL AND due_at > {now}"
        );
        self.sql.run(&sql, [wiki])?;
        Ok(())
    }

    /// Moves the queue's times back, as if `span` had passed.
    #[cfg(test)]
    pub fn let_time_pass_for_jobs(&self, span: Duration) -> Result<()> {
        let sql = "UPDATE jobs SET due_at = CASE WHEN due_at > 0 THEN due_at - ?1 ELSE 0 END,
                       changed_since = changed_since - ?1, claimed_until = claimed_until - ?1";
        self.sql.run(sql, [milliseconds(span)])?;
        Ok(())
    }

    /// The SQL for the database's time.
    fn now_ms(&self) -> &'static str {
        match self.sql {
            Sql::Sqlite(_) => "CAST(unixepoch('subsec') * 1000 AS INTEGER)",
            Sql::Postgres(_) => "now_ms()",
        }
    }

    fn lease(&self) -> Duration {
        match self.sql {
            // Nobody takes over from a lone gateway, so it need not keep writing that it is alive.
            Sql::Sqlite(_) => days(365),
            Sql::Postgres(_) => Duration::from_secs(15),
        }
    }
}

fn milliseconds(span: Duration) -> i64 {
    span.as_millis() as i64
}

impl Param for JobKind {
    fn value(&self) -> rusqlite::Result<Value> {
        self.as_str().value()
    }
}

impl Param for Platform {
    fn value(&self) -> rusqlite::Result<Value> {
        NO_WIKI.value()
    }
}

impl FromSql for Platform {
    fn column_result(_: ValueRef<'_>) -> FromSqlResult<Self> {
        Ok(Self)
    }
}
