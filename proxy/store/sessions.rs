//! Sessions, and their cookies on each host. Only the hash of a cookie's secret is kept.

use std::time::Duration;

use super::sql::params;
use super::{Db, Result};
use crate::base::clock::{Time, days};
use crate::base::names::{SessionId, UserId, WikiId};
use crate::base::secret::Digest;

/// How long a session lasts without being used.
pub const SESSION_IDLE_LIMIT: Duration = days(30);

/// How many cookies a session keeps for one wiki. Tabs that sign in together each get a cookie, and
/// the browser keeps any one of them.
const MAX_COOKIES_PER_WIKI: u32 = 64;

pub struct NewSession<'a> {
    pub user: UserId,
    pub provider: &'a str,
    pub user_agent: &'a str,
}

/// A session, as one of its cookies leads to it.
#[derive(Clone, Debug)]
pub struct Session {
    pub id: SessionId,
    pub user: UserId,
    pub provider: String,
    pub created_at: Time,
    pub last_used_at: Time,
    /// The wiki whose host the cookie is for; `None` for the platform host.
    pub wiki: Option<WikiId>,
}

/// A session, as it is listed for its user.
pub struct SessionSummary {
    pub id: SessionId,
    pub provider: String,
    pub user_agent: String,
    pub created_at: Time,
    pub last_used_at: Time,
}

impl Db<'_> {
    /// Returns a user's sessions that have not expired, the latest used first.
    pub fn sessions_of(&self, user: UserId, now: Time) -> Result<Vec<SessionSummary>> {
        let sql = "SELECT id, provider, user_agent, created_at, last_used_at FROM sessions
                   WHERE user_id = ? AND last_used_at > ? ORDER BY last_used_at DESC, id DESC";
        self.sql.all(sql, params![user, now - SESSION_IDLE_LIMIT], |row| {
            Ok(SessionSummary {
                id: row.get(0)?,
                provider: row.get(1)?,
                user_agent: row.get(2)?,
                created_at: row.get(3)?,
                last_used_at: row.get(4)?,
            })
        })
    }

    pub fn insert_session(&self, session: &NewSession<'_>, now: Time) -> Result<SessionId> {
        let sql = "INSERT INTO sessions (user_id, provider, user_agent, created_at, last_used_at)
                   VALUES (?1, ?2, substr(?3, 1, 300), ?4, ?4)";
        let NewSession { user, provider, user_agent } = session;
        self.sql.insert(sql, params![user, provider, user_agent, now]).map(SessionId)
    }

    /// Adds a cookie for a wiki's host, or with no `wiki` for the platform's. Returns the session's
    /// user, or `None` if the session has ended.
    pub fn add_cookie(
        &self,
        session: SessionId,
        wiki: Option<WikiId>,
        secret: Digest,
    ) -> Result<Option<UserId>> {
        let user = self
            .sql
            .one("SELECT user_id FROM sessions WHERE id = ?", [session], |row| row.get(0))?;
        if user.is_some() {
            let sql =
                "INSERT INTO session_cookies (secret_hash, session_id, wiki_id) VALUES (?, ?, ?)";
            self.sql.run(sql, params![secret, session, wiki])?;
            let sql = "DELETE FROM session_cookies WHERE id IN
                           (SELECT id FROM session_cookies WHERE session_id = ? AND wiki_id = ?
                            ORDER BY id DESC LIMIT 1000000000 OFFSET ?)";
            self.sql.run(sql, params![session, wiki, MAX_COOKIES_PER_WIKI])?;
        }
        Ok(user)
    }

    pub fn session_of_cookie(&self, secret: Digest) -> Result<Option<Session>> {
        let sql = "SELECT session_id, user_id, provider, last_used_at, wiki_id, created_at
                   FROM session_cookies JOIN sessions ON sessions.id = session_id
                   WHERE secret_hash = ?";
        self.sql.one(sql, [secret], |row| {
            Ok(Session {
                id: row.get(0)?,
                user: row.get(1)?,
                provider: row.get(2)?,
                last_used_at: row.get(3)?,
                wiki: row.get(4)?,
                created_at: row.get(5)?,
            })
        })
    }

    /// Notes what a session came from. `source` is the provider's own id for the sign-in, or the
    /// passkey's.
    pub fn set_session_source(&self, id: SessionId, source: Option<&str>) -> Result<()> {
        let sql = "UPDATE sessions SET source = ? WHERE id = ?";
        self.sql.run(sql, params![source, id])?;
        Ok(())
    }

    /// Returns the sessions that came from `source` at `provider`, each with its user.
    pub fn sessions_from(&self, provider: &str, source: &str) -> Result<Vec<(SessionId, UserId)>> {
        let sql = "SELECT id, user_id FROM sessions WHERE source = ? AND provider = ?";
        self.sql.all(sql, [source, provider], |row| row.pair())
    }

    pub fn delete_sessions_with_no_source(&self, user: UserId, provider: &str) -> Result<usize> {
        let sql = "DELETE FROM sessions WHERE user_id = ? AND provider = ? AND source IS NULL";
        self.sql.run(sql, params![user, provider])
    }

    pub fn has_session(&self, id: SessionId) -> Result<bool> {
        self.sql.exists("SELECT 1 FROM sessions WHERE id = ?", [id])
    }

    /// Notes a use of the session. Its time of last use never goes back.
    pub fn touch_session(&self, id: SessionId, now: Time) -> Result<()> {
        let sql = "UPDATE sessions SET last_used_at = ?2 WHERE id = ?1 AND last_used_at < ?2";
        self.sql.run(sql, params![id, now])?;
        Ok(())
    }

    pub fn delete_session(&self, id: SessionId) -> Result<()> {
        self.sql.run("DELETE FROM sessions WHERE id = ?", [id])?;
        Ok(())
    }

    pub fn delete_sessions_of(&self, user: UserId) -> Result<usize> {
        self.sql.run("DELETE FROM sessions WHERE user_id = ?", [user])
    }

    /// Removes old sessions. An expired one stays a week longer, so that its holder is told that it
    /// expired.
    pub fn sweep_sessions(&self, now: Time) -> Result<()> {
        let oldest = now - SESSION_IDLE_LIMIT - days(7);
        self.sql.run("DELETE FROM sessions WHERE last_used_at < ?", [oldest])?;
        Ok(())
    }
}
