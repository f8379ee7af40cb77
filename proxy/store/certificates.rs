//! The hosts whose last order from the ACME authority failed.

use std::fmt;

use super::sql::params;
use super::{Db, Result, Wiki};
use crate::base::clock::{Time, days};

#[derive(Clone, serde::Serialize, schemars::JsonSchema)]
pub struct CertificateFailure {
    pub host: String,
    pub cause: String,
    pub at: Time,
    /// When the authority takes another order, if it said.
    pub not_before: Option<Time>,
}

impl fmt::Display for CertificateFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, cause, at, not_before } = self;
        write!(
            f,
            "{host} got no certificate on {}: {}.",
            at.in_words(),
            cause.trim_end_matches('.')
        )?;
        if let Some(time) = not_before {
            write!(f, " The authority takes no order before {}.", time.in_words())?;
        }
        Ok(())
    }
}

impl Db<'_> {
    pub fn certificate_failure(&self, host: &str) -> Result<Option<CertificateFailure>> {
        self.sql.one("SELECT * FROM certificate_failures WHERE host = ?", [host], |row| {
            Ok(CertificateFailure {
                host: row.get(0)?,
                cause: row.get(1)?,
                at: row.get(2)?,
                not_before: row.get(3)?,
            })
        })
    }

    /// Returns the failures of a wiki's verified domains, and of `host`, which is its own.
    pub fn certificate_failures_of(
        &self,
        wiki: &Wiki,
        host: &str,
    ) -> Result<Vec<CertificateFailure>> {
        let domains = self.domains(wiki.id)?;
        let verified = domains.iter().filter(|domain| domain.verified);
        let mut failures = Vec::new();
        for host in verified.map(|domain| domain.name.host()).chain([host]) {
            if let Some(failure) = self.certificate_failure(host)? {
                failures.push(failure);
            }
        }
        Ok(failures)
    }

    pub fn put_certificate_failure(&self, failure: &CertificateFailure) -> Result<()> {
        let CertificateFailure { host, cause, at, not_before } = failure;
        let sql = "INSERT INTO certificate_failures VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT (host) DO UPDATE SET cause = ?2, at = ?3, not_before = ?4";
        self.sql.run(sql, params![host, cause, at, not_before])?;
        Ok(())
    }

    pub fn delete_certificate_failure(&self, host: &str) -> Result<()> {
        self.sql.run("DELETE FROM certificate_failures WHERE host = ?", [host])?;
        Ok(())
    }

    pub(super) fn sweep_certificate_failures(&self, now: Time) -> Result<()> {
        self.sql.run("DELETE FROM certificate_failures WHERE at < ?", [now - days(30)])?;
        Ok(())
    }
}
