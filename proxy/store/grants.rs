//! Grants: at most one for each subject in each wiki.

use super::sql::params;
use super::{Db, Result};
use crate::access::{Grant, Subject};
use crate::base::clock::Time;
use crate::base::names::{UserId, WikiId};

/// Returns the users who own a wiki by a grant of their own, in the order of `grants`.
pub(super) fn owners_in(grants: &[(Subject, Grant)]) -> impl Iterator<Item = UserId> {
    grants.iter().filter_map(|(subject, grant)| match subject {
        Subject::User(id) if grant.makes_owner() => Some(*id),
        _ => None,
    })
}

impl Db<'_> {
    /// Returns a wiki's grants in their order. One that is new, or has changed, comes last.
    pub fn grants(&self, wiki: WikiId) -> Result<Vec<(Subject, Grant)>> {
        let sql = "SELECT subject, flags, approved FROM grants WHERE wiki_id = ? ORDER BY position";
        self.sql.all(sql, [wiki], |row| {
            Ok((row.get(0)?, Grant { flags: row.get(1)?, approved: row.get(2)? }))
        })
    }

    /// Returns the users who own the wiki by a grant of their own, first owner first.
    pub fn owners(&self, wiki: WikiId) -> Result<Vec<UserId>> {
        Ok(owners_in(&self.grants(wiki)?).collect())
    }

    /// Moves a grant ahead of the wiki's others, which makes an owner the first owner.
    pub fn put_grant_first(&self, wiki: WikiId, subject: &Subject) -> Result<()> {
        let sql = "UPDATE grants
                   SET position = (SELECT min(position) - 1 FROM grants WHERE wiki_id = ?1)
                   WHERE wiki_id = ?1 AND subject = ?2";
        self.sql.run(sql, params![wiki, subject])?;
        Ok(())
    }

    pub fn put_grant(
        &self,
        wiki: WikiId,
        subject: &Subject,
        grant: Grant,
        now: Time,
    ) -> Result<()> {
        // A grant that changes goes to the back, so a new owner is never the first owner.
        let sql = "INSERT INTO grants (wiki_id, subject, flags, approved, created_at, position)
                   VALUES (?1, ?2, ?3, ?4, ?5,
                           (SELECT coalesce(max(position), 0) + 1 FROM grants WHERE wiki_id = ?1))
                   ON CONFLICT (wiki_id, subject) DO UPDATE SET flags = ?3, approved = ?4,
                       position = CASE WHEN (grants.flags, grants.approved) = (?3, ?4)
                           THEN grants.position ELSE excluded.position END";
        self.sql.run(sql, params![wiki, subject, grant.flags, grant.approved, now])?;
        Ok(())
    }

    /// Whether a wiki has an approved grant to exactly this subject.
    pub fn has_a_grant(&self, subject: &Subject) -> Result<bool> {
        let sql = "SELECT 1 FROM grants JOIN wikis ON wikis.id = wiki_id
                   WHERE subject = ? AND approved AND deleted_at IS NULL";
        self.sql.exists(sql, [subject])
    }

    /// Returns whether there was such a grant.
    pub fn delete_grant(&self, wiki: WikiId, subject: &Subject) -> Result<bool> {
        let sql = "DELETE FROM grants WHERE wiki_id = ? AND subject = ?";
        Ok(self.sql.run(sql, params![wiki, subject])? > 0)
    }

    /// Turns the invitations to `invited`, such as an address or a handle, into grants to `user`,
    /// and puts the user in its place in rules.
    ///
    /// Where the user has a grant already, two approved ones add up. Otherwise the user's stands,
    /// so that a suspension is not undone.
    pub fn bind_invitations(&self, invited: &Subject, user: UserId) -> Result<()> {
        let sql = "INSERT INTO grants (wiki_id, subject, flags, approved, created_at, position)
                   SELECT wiki_id, ?2, flags, approved, created_at,
                          (SELECT max(position) + 1 FROM grants WHERE wiki_id = invited.wiki_id)
                   FROM grants AS invited WHERE subject = ?1
                   ON CONFLICT (wiki_id, subject) DO UPDATE
                   SET flags = grants.flags | excluded.flags,
                       position = CASE WHEN grants.flags = grants.flags | excluded.flags
                           THEN grants.position ELSE excluded.position END
                   WHERE grants.approved AND excluded.approved";
        self.sql.run(sql, params![invited, Subject::User(user)])?;
        // A list that names both would name the user twice.
        let sql = "DELETE FROM protection_subjects
                   WHERE subject = ?2 AND (protection_id, is_writer) IN
                       (SELECT protection_id, is_writer FROM protection_subjects
                        WHERE subject = ?1)";
        self.sql.run(sql, params![invited, Subject::User(user)])?;
        let sql = "UPDATE protection_subjects SET subject = ?2 WHERE subject = ?1";
        self.sql.run(sql, params![invited, Subject::User(user)])?;
        self.sql.run("DELETE FROM grants WHERE subject = ?", [invited])?;
        Ok(())
    }
}
