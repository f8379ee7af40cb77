//! Outgoing mail. A row outlasts its letter by a day, so that limits can count it. The row of a
//! mail that was given up stays for 30 days, so that its sender is shown why.

use super::sql::params;
use super::{Db, JobKind, Platform, Result};
use crate::base::clock::{Time, days};
use crate::base::names::{Email, WikiId};
use crate::base::vault::Sealed;

pub struct Mail {
    pub kind: String,
    pub sender: String,
    pub recipient: Email,
    pub wiki: Option<WikiId>,
    pub letter: Sealed,
    pub expires_at: Time,
}

pub struct WaitingMail {
    pub id: i64,
    pub tries: u32,
    pub mail: Mail,
}

impl Db<'_> {
    /// Queues a mail, and asks for the job that sends it.
    pub fn insert_mail(&self, mail: &Mail, now: Time) -> Result<()> {
        let Mail { kind, sender, recipient, wiki, letter, expires_at } = mail;
        let sql = "INSERT INTO mail (kind, sender, recipient, wiki_id, letter, expires_at,
                       created_at, next_try_at)
                   VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?7)";
        self.sql.run(sql, params![kind, sender, recipient, wiki, letter.0, expires_at, now])?;
        self.ask_for_job(JobKind::Mail, Platform)
    }

    pub fn count_mail_from(&self, sender: &str, since: Time) -> Result<u32> {
        let sql = "SELECT count(*) FROM mail WHERE sender = ? AND created_at > ?";
        Ok(self.sql.one(sql, params![sender, since], |row| row.get(0))?.unwrap_or(0))
    }

    pub fn count_mail_to(&self, recipient: &Email, kind: &str, since: Time) -> Result<u32> {
        let sql = "SELECT count(*) FROM mail WHERE recipient = ? AND kind = ? AND created_at > ?";
        Ok(self.sql.one(sql, params![recipient, kind, since], |row| row.get(0))?.unwrap_or(0))
    }

    pub fn count_waiting_mail(&self) -> Result<u32> {
        let sql = "SELECT count(*) FROM mail WHERE letter IS NOT NULL";
        Ok(self.sql.one(sql, [], |row| row.get(0))?.unwrap_or(0))
    }

    /// Returns the mail that is due and expires first, so that a sign-in code does not wait behind
    /// a list of invitations.
    pub fn next_mail(&self, now: Time) -> Result<Option<WaitingMail>> {
        let sql = "SELECT * FROM mail WHERE letter IS NOT NULL AND next_try_at <= ?
                   ORDER BY expires_at, id LIMIT 1";
        self.sql.one(sql, [now], |row| {
            let mail = Mail {
                kind: row.get("kind")?,
                sender: row.get("sender")?,
                recipient: row.get("recipient")?,
                wiki: row.get("wiki_id")?,
                letter: Sealed(row.get("letter")?),
                expires_at: row.get("expires_at")?,
            };
            Ok(WaitingMail { id: row.get("id")?, tries: row.get("tries")?, mail })
        })
    }

    /// When the first of the waiting mails is due, or `None` if none is waiting.
    pub fn next_mail_time(&self) -> Result<Option<Time>> {
        let sql = "SELECT min(next_try_at) FROM mail WHERE letter IS NOT NULL";
        Ok(self.sql.one(sql, [], |row| row.get(0))?.flatten())
    }

    pub fn postpone_mail(&self, id: i64, tries: u32, until: Time) -> Result<()> {
        let sql = "UPDATE mail SET tries = ?, next_try_at = ? WHERE id = ?";
        self.sql.run(sql, params![tries, until, id])?;
        Ok(())
    }

    /// Drops the letter. `failure` says why it was given up, if it was not sent.
    pub fn finish_mail(&self, id: i64, failure: Option<&str>) -> Result<()> {
        let sql = "UPDATE mail SET letter = NULL, failure = ? WHERE id = ?";
        self.sql.run(sql, params![failure, id])?;
        Ok(())
    }

    /// Why the last mail to `recipient` was given up, if it was. With a `wiki`, only the mail about
    /// that wiki counts.
    pub fn mail_failure(&self, recipient: &Email, wiki: Option<WikiId>) -> Result<Option<String>> {
        let sql = "SELECT failure FROM mail
                   WHERE recipient = ?1 AND (wiki_id = ?2 OR CAST(?2 AS BIGINT) IS NULL)
                   ORDER BY created_at DESC, id DESC LIMIT 1";
        Ok(self.sql.one(sql, params![recipient, wiki], |row| row.get(0))?.flatten())
    }

    pub(super) fn sweep_mail(&self, now: Time) -> Result<()> {
        let sql = "DELETE FROM mail WHERE CASE
                       WHEN failure IS NOT NULL THEN created_at < ?2
                       WHEN letter IS NULL THEN created_at < ?1
                       ELSE expires_at < ?1 END";
        self.sql.run(sql, [now - days(1), now - days(30)])?;
        Ok(())
    }
}
