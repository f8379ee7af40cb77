//! One-time links that let someone in. They are not tickets, which a flood of sign-ins can push
//! out.

use super::columns::stored_as_text;
use super::sql::{Row, params};
use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::names::{Email, UserId, WikiId, word_enum};
use crate::base::secret::Digest;

const MAX_CODE_TRIES: u32 = 5;

word_enum!(LinkKind, "a kind of link", {
    Operators = "operator",
    Invitation = "invitation",
    CopiedInvitation = "copied-invitation",
    SignIn = "sign-in",
    Confirmation = "confirmation",
});

word_enum!(LinkEnd, "a link's end", { Used = "used", Withdrawn = "withdrawn" });

stored_as_text!(LinkKind, LinkEnd);

pub struct SignInLink {
    pub secret: Digest,
    pub kind: LinkKind,
    pub email: Email,
    pub return_to: String,
    pub expires_at: Time,
    /// The wiki that an invitation is to.
    pub wiki: Option<WikiId>,
    /// The user who asked for it, if anyone was signed in.
    pub maker: Option<UserId>,
    /// A link that has ended is kept until it expires, so that its holder is told why.
    pub ended: Option<LinkEnd>,
}

/// What can be typed in place of following a link, in the browser that asked for it.
pub struct Code {
    /// The hash of a secret that the browser holds.
    pub attempt: Digest,
    /// The hash of that secret and the code together.
    pub hash: Digest,
}

impl Db<'_> {
    pub fn insert_link(&self, link: &SignInLink, code: Option<&Code>) -> Result<()> {
        let SignInLink { secret, kind, email, return_to, expires_at, wiki, maker, .. } = link;
        let attempt = code.map(|code| code.attempt);
        let hash = code.map(|code| code.hash);
        let sql = "INSERT INTO links VALUES (?, ?, ?, ?, ?, ?, 0, ?, ?, ?, NULL)";
        let values =
            params![secret, kind, email, return_to, attempt, hash, expires_at, wiki, maker];
        self.sql.run(sql, values)?;
        Ok(())
    }

    pub fn link(&self, secret: Digest, now: Time) -> Result<Option<SignInLink>> {
        let sql = "SELECT * FROM links WHERE secret_hash = ? AND expires_at > ?";
        self.sql.one(sql, params![secret, now], read_link)
    }

    /// Uses up one of the link's tries. Returns the hash of its secret if the code is right.
    pub fn try_code(&self, code: &Code) -> Result<Option<Digest>> {
        let sql = "UPDATE links SET tries = tries + 1
                   WHERE attempt_hash = ? AND tries < ? AND ended IS NULL
                   RETURNING secret_hash, code_hash";
        let found: Option<(Digest, Digest)> =
            self.sql.one(sql, params![code.attempt, MAX_CODE_TRIES], |row| row.pair())?;
        match found {
            Some((secret, expected_hash)) if expected_hash == code.hash => Ok(Some(secret)),
            _ => Ok(None),
        }
    }

    /// Deletes the links to `email` that have not ended. With no `kind`, links of every kind go.
    pub fn delete_links_to(&self, email: &Email, kind: Option<LinkKind>) -> Result<()> {
        let sql =
            "DELETE FROM links WHERE email = ? AND kind = coalesce(?, kind) AND ended IS NULL";
        self.sql.run(sql, params![email, kind])?;
        Ok(())
    }

    /// Marks `link` as used, and with it the others of its kind to the same address and wiki.
    pub fn use_link(&self, link: &SignInLink) -> Result<()> {
        let sql = "UPDATE links SET ended = ? WHERE email = ? AND kind = ? AND ended IS NULL
                   AND wiki_id IS NOT DISTINCT FROM ?";
        self.sql.run(sql, params![LinkEnd::Used, link.email, link.kind, link.wiki])?;
        Ok(())
    }

    /// Marks the invitations of `email` to `wiki` as withdrawn. With no `kind`, both kinds are.
    pub fn withdraw_invitations(
        &self,
        wiki: WikiId,
        email: &Email,
        kind: Option<LinkKind>,
    ) -> Result<()> {
        let sql = "UPDATE links SET ended = ?
                   WHERE email = ? AND wiki_id = ? AND kind = coalesce(?, kind) AND ended IS NULL";
        self.sql.run(sql, params![LinkEnd::Withdrawn, email, wiki, kind])?;
        Ok(())
    }

    pub(super) fn sweep_links(&self, now: Time) -> Result<()> {
        self.sql.run("DELETE FROM links WHERE expires_at <= ?", [now])?;
        Ok(())
    }
}

fn read_link(row: &Row<'_>) -> rusqlite::Result<SignInLink> {
    Ok(SignInLink {
        secret: row.get("secret_hash")?,
        kind: row.get("kind")?,
        email: row.get("email")?,
        return_to: row.get("return_to")?,
        expires_at: row.get("expires_at")?,
        wiki: row.get("wiki_id")?,
        maker: row.get("maker_id")?,
        ended: row.get("ended")?,
    })
}
