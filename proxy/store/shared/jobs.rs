//! Background jobs, as rows that any gateway may claim. Times are the database's, in milliseconds.

use std::time::Duration;

use crate::base::names::WikiId;
use crate::base::secret::random;
use crate::store::sql::params;
use crate::store::{Db, Result};

#[derive(Clone, Copy)]
pub struct Claim {
    kind: &'static str,
    pub wiki: WikiId,
    /// How many runs in a row have failed.
    pub failures: u32,
    token: i64,
}

impl Claim {
    /// Unless it is renewed, another gateway then takes the job.
    pub const LASTS: Duration = Duration::from_secs(15);
}

/// When a job is to run again. If it was asked for while it ran, that is at once.
pub enum Release {
    /// When the wiki changes, or after this long.
    Rest(Duration),
    After(Duration),
    AfterAFailure(Duration),
    Never,
}

fn milliseconds(time: Duration) -> i64 {
    time.as_millis() as i64
}

impl Db<'_> {
    pub fn ask_for_job(&self, kind: &str, wiki: WikiId) -> Result<()> {
        self.0.run("SELECT FROM ask_for_job(?, ?)", params![kind, wiki]).map(drop)
    }

    /// Those that pause after a failure, which a new gateway's config may have mended.
    pub fn ask_for_paused_jobs(&self) -> Result<()> {
        let sql =
            "UPDATE jobs SET due_at = 0 WHERE quiet_ms IS NULL AND wiki_id > 0 AND due_at > 0";
        self.0.run(sql, []).map(drop)
    }

    pub fn ask_for_jobs(&self, kind: &str) -> Result<()> {
        self.0.run("UPDATE jobs SET due_at = 0 WHERE kind = ? AND due_at > 0", [kind]).map(drop)
    }

    /// Writes that come closer together than `quiet` will be followed by one run.
    pub fn claim_job(&self, kind: &'static str, quiet: Duration) -> Result<Option<Claim>> {
        let token = i64::from_le_bytes(random());
        let sql = "UPDATE jobs SET claim = ?2, claimed_until = now_ms() + ?3, quiet_ms = ?4,
                       due_at = 9000000000000000, changed_since = NULL
                   WHERE kind = ?1 AND wiki_id = (SELECT wiki_id FROM jobs
                       WHERE kind = ?1 AND coalesce(claimed_until, due_at) <= now_ms()
                           AND (SELECT version FROM platform) = ?5
                       ORDER BY coalesce(claimed_until, due_at) LIMIT 1 FOR UPDATE SKIP LOCKED)
                   RETURNING wiki_id, failures";
        let (lasts, version) = (milliseconds(Claim::LASTS), super::schema::VERSION as i64);
        self.0.one(sql, params![kind, token, lasts, milliseconds(quiet), version], |row| {
            Ok(Claim { kind, wiki: row.get(0)?, failures: row.get(1)?, token })
        })
    }

    pub fn renew_claim(&self, Claim { kind, wiki, token, .. }: Claim) -> Result<()> {
        let sql = "UPDATE jobs SET claimed_until = now_ms() + ? WHERE kind = ? AND wiki_id = ? AND claim = ?";
        self.0.run(sql, params![milliseconds(Claim::LASTS), kind, wiki, token]).map(drop)
    }

    pub fn release_claim(&self, claim: Claim, next: Release) -> Result<()> {
        let Claim { kind, wiki, token, failures } = claim;
        let own = "kind = ?1 AND wiki_id = ?2 AND claim = ?3";
        let (pause, rests, failures) = match next {
            Release::Rest(pause) => (pause, true, 0),
            Release::After(pause) => (pause, false, 0),
            Release::AfterAFailure(pause) => (pause, false, failures + 1),
            Release::Never => {
                let sql = format!("DELETE FROM jobs WHERE {own} AND due_at > 0");
                self.0.run(&sql, params![kind, wiki, token])?;
                (Duration::ZERO, false, 0)
            }
        };
        let sql = format!(
            "UPDATE jobs SET claim = NULL, claimed_until = NULL, failures = ?6,
                 quiet_ms = CASE WHEN ?5 THEN quiet_ms END,
                 due_at = CASE WHEN ?5 OR due_at = 0 THEN least(due_at, now_ms() + ?4) ELSE now_ms() + ?4 END
             WHERE {own}"
        );
        self.0.run(&sql, params![kind, wiki, token, milliseconds(pause), rests, failures]).map(drop)
    }

    /// Has a job that rests run soon, as a write would.
    pub fn wake_job(&self, kind: &str, wiki: WikiId) -> Result<()> {
        let sql = "UPDATE jobs SET due_at = now_ms() + quiet_ms
                   WHERE kind = ? AND wiki_id = ? AND due_at > now_ms() + quiet_ms";
        self.0.run(sql, params![kind, wiki]).map(drop)
    }
}
