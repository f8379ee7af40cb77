//! One-time links that prove an address. Not tickets, which a flood of sign-ins can push out.

use super::sql::{Row, params};
use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::names::{Email, word_enum};
use crate::base::secret::Digest;

const TRIES_OF_A_CODE: u32 = 5;

word_enum!(LinkKind, "a kind of link", {
    Operators = "operator",
    Invitation = "invitation",
    SignIn = "sign-in",
});

pub struct Link {
    pub secret: Digest,
    pub kind: LinkKind,
    pub email: Email,
    pub return_to: String,
    pub expires_at: Time,
}

/// What can be typed in place of following a link, in the browser that asked for it.
pub struct Code {
    pub attempt: Digest,
    pub hash: Digest,
}

impl Db<'_> {
    pub fn insert_link(&self, link: &Link, code: Option<&Code>) -> Result<()> {
        let Link { secret, kind, email, return_to, expires_at } = link;
        let (attempt, hash) = (code.map(|code| code.attempt), code.map(|code| code.hash));
        let sql = "INSERT INTO links VALUES (?, ?, ?, ?, ?, ?, 0, ?)";
        self.0
            .run(sql, params![secret, kind, email, return_to, attempt, hash, expires_at])
            .map(drop)
    }

    pub fn link(&self, secret: Digest, now: Time) -> Result<Option<Link>> {
        let sql = "SELECT * FROM links WHERE secret_hash = ? AND expires_at > ?";
        self.0.one(sql, params![secret, now], read_link)
    }

    /// Each call uses up a try. Returns the hash of the link's secret.
    pub fn try_code(&self, code: &Code) -> Result<Option<Digest>> {
        let sql = "UPDATE links SET tries = tries + 1 WHERE attempt_hash = ? AND tries < ?
                   RETURNING secret_hash, code_hash";
        let found: Option<(Digest, Digest)> =
            self.0.one(sql, params![code.attempt, TRIES_OF_A_CODE], |row| {
                Ok((row.get(0)?, row.get(1)?))
            })?;
        Ok(found.filter(|(_, hash)| *hash == code.hash).map(|(secret, _)| secret))
    }

    /// With no `kind`, of every kind.
    pub fn delete_links_to(&self, email: &Email, kind: Option<LinkKind>) -> Result<()> {
        let sql = "DELETE FROM links WHERE email = ? AND kind = coalesce(?, kind)";
        self.0.run(sql, params![email, kind]).map(drop)
    }

    pub(super) fn sweep_links(&self, now: Time) -> Result<()> {
        self.0.run("DELETE FROM links WHERE expires_at <= ?", [now]).map(drop)
    }
}

fn read_link(row: &Row<'_>) -> rusqlite::Result<Link> {
    Ok(Link {
        secret: row.get("secret_hash")?,
        kind: row.get("kind")?,
        email: row.get("email")?,
        return_to: row.get("return_to")?,
        expires_at: row.get("expires_at")?,
    })
}
