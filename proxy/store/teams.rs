//! Teams: the groups that are kept here, and not at a provider.

use super::sql::params;
use super::user_range::{ByUser, UserRange};
use super::{Db, Result};
use crate::access::{Subject, Team};
use crate::base::clock::Time;
use crate::base::names::UserId;

impl Db<'_> {
    pub fn teams(&self) -> Result<Vec<Team>> {
        self.sql.all("SELECT name FROM teams ORDER BY name", [], |row| row.get(0))
    }

    pub fn has_team(&self, team: &Team) -> Result<bool> {
        self.sql.exists("SELECT 1 FROM teams WHERE name = ?", [team])
    }

    pub fn insert_team(&self, team: &Team, now: Time) -> Result<()> {
        self.sql.run("INSERT INTO teams VALUES (?, ?)", params![team, now])?;
        Ok(())
    }

    /// Deletes a team with its grants and its places in rules, in deleted wikis too, so that a new
    /// team of that name inherits nothing.
    pub fn delete_team(&self, team: &Team) -> Result<()> {
        let subject = Subject::Team(team.clone());
        self.sql.run("DELETE FROM grants WHERE subject = ?", [&subject])?;
        self.sql.run("DELETE FROM protection_subjects WHERE subject = ?", [&subject])?;
        self.sql.run("DELETE FROM teams WHERE name = ?", [team])?;
        Ok(())
    }

    pub fn team_members(&self, team: &Team) -> Result<Vec<UserId>> {
        let sql = "SELECT user_id FROM team_members WHERE team = ? ORDER BY user_id";
        self.sql.all(sql, [team], |row| row.get(0))
    }

    pub(super) fn teams_of(&self, users: UserRange) -> Result<ByUser<Team>> {
        let sql = "SELECT user_id, team FROM team_members WHERE user_id BETWEEN ? AND ?
                   ORDER BY user_id, team";
        self.sql.all(sql, users, |row| row.pair())
    }

    /// Returns false if the user was a member already.
    pub fn insert_team_member(&self, team: &Team, user: UserId) -> Result<bool> {
        let sql = "INSERT INTO team_members VALUES (?, ?) ON CONFLICT DO NOTHING";
        Ok(self.sql.run(sql, params![team, user])? > 0)
    }

    /// Returns whether the user was a member.
    pub fn delete_team_member(&self, team: &Team, user: UserId) -> Result<bool> {
        let sql = "DELETE FROM team_members WHERE team = ? AND user_id = ?";
        Ok(self.sql.run(sql, params![team, user])? > 0)
    }
}
