//! The dashboard's forms that have been sent, so that sending one again does nothing more. A row
//! lasts as long as its session.

use super::sql::params;
use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::names::SessionId;
use crate::base::secret::Digest;
use crate::base::vault::Sealed;

pub struct SentForm {
    /// The form's outcome, encrypted. It is `None` while the form is being worked on.
    pub result: Option<Sealed>,
    pub sent_at: Time,
}

impl Db<'_> {
    pub fn sent_form(&self, form: Digest) -> Result<Option<SentForm>> {
        let sql = "SELECT result, sent_at FROM sent_forms WHERE form_hash = ?";
        self.sql.one(sql, [form], |row| {
            let result: Option<String> = row.get(0)?;
            Ok(SentForm { result: result.map(Sealed), sent_at: row.get(1)? })
        })
    }

    /// Returns false if the form has been sent before, or the session has ended.
    pub fn insert_sent_form(&self, form: Digest, session: SessionId, now: Time) -> Result<bool> {
        let sql = "INSERT INTO sent_forms SELECT ?, id, NULL, ? FROM sessions WHERE id = ?
                   ON CONFLICT DO NOTHING";
        Ok(self.sql.run(sql, params![form, now, session])? > 0)
    }

    pub fn finish_sent_form(&self, form: Digest, result: &Sealed) -> Result<()> {
        let sql = "UPDATE sent_forms SET result = ? WHERE form_hash = ?";
        self.sql.run(sql, params![result.0, form])?;
        Ok(())
    }

    pub fn delete_sent_form(&self, form: Digest) -> Result<()> {
        self.sql.run("DELETE FROM sent_forms WHERE form_hash = ?", [form])?;
        Ok(())
    }
}
