//! Each wiki's git mirror, and what became of its last run.

use super::columns::stored_as_text;
use super::sql::{Row, params};
use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::names::{HostKey, Remote, UserId, WikiId, word_enum};
use crate::base::secret::Secret;
use crate::base::vault::{Sealed, Vault};

/// No token is shorter than this, and most user names are.
const MIN_TOKEN_BYTES: usize = 16;

word_enum!(MirrorState, "a mirror's state", {
    Waiting = "waiting",
    InStep = "in_step",
    Diverged = "diverged",
    Refused = "refused",
    Failed = "failed",
    Paused = "paused",
});

stored_as_text!(MirrorState);

#[derive(Clone)]
pub struct Mirror {
    /// The owner who set the mirror up. It runs with their rights.
    pub user: UserId,
    /// A value that is new at each change, so that a run does not report on settings that it did
    /// not have.
    pub version: String,
    pub remote: Remote,
    /// The remote's branch, if its name is not that of the wiki's own.
    pub branch: Option<String>,
    pub pull: bool,
    /// A `MirrorCredential`, encrypted.
    pub credential: Sealed,
    pub deploy_key: Option<String>,
    pub host_key: Option<HostKey>,
    /// The outcome of the last run.
    pub last: MirrorOutcome,
    pub checked_at: Option<Time>,
    pub in_step_at: Option<Time>,
    /// Whether a restore brought it back, and its user has yet to confirm it.
    pub is_held: bool,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct MirrorCredential {
    /// The user name for HTTPS. It is kept with the secret, since it may be a token too.
    pub user: Option<String>,
    /// The token, or the private deploy key.
    pub secret: Secret,
}

impl MirrorCredential {
    /// Makes the credential for `remote`, and takes the user name out of `remote` if it could be a
    /// token, which must not be shown.
    pub fn for_remote(remote: &mut Remote, secret: Secret) -> Self {
        let user = if remote.is_ssh { None } else { remote.user.clone() };
        if let Some(name) = &user
            && (name.len() >= MIN_TOKEN_BYTES || secret.matches(name))
        {
            remote.user = None;
        }
        Self { user, secret }
    }
}

/// How a mirror's run ended.
#[derive(Clone)]
pub struct MirrorOutcome {
    pub state: MirrorState,
    pub message: String,
}

impl Db<'_> {
    pub fn mirror(&self, wiki: WikiId) -> Result<Option<Mirror>> {
        self.sql.one("SELECT * FROM mirrors WHERE wiki_id = ?", [wiki], read_mirror)
    }

    pub fn put_mirror(&self, wiki: WikiId, mirror: &Mirror) -> Result<()> {
        let Mirror { user, version, remote, branch, pull, deploy_key, host_key, last, .. } = mirror;
        let secret = &mirror.credential.0;
        self.delete_mirror(wiki)?;
        let sql = "INSERT INTO mirrors VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, TRUE, ?)";
        let values = params![
            wiki,
            user,
            version,
            remote,
            branch,
            pull,
            secret,
            deploy_key,
            host_key,
            last.state,
            last.message,
            mirror.checked_at,
            mirror.in_step_at,
            mirror.is_held
        ];
        self.sql.run(sql, values)?;
        Ok(())
    }

    /// Encrypts the credentials that an earlier release stored in the clear. Returns how many there
    /// were.
    pub fn seal_mirrors(&self, vault: &Vault) -> anyhow::Result<usize> {
        let read = |row: &Row<'_>| Ok((row.get("wiki_id")?, read_mirror(row)?));
        let plain: Vec<(WikiId, Mirror)> =
            self.sql.all("SELECT * FROM mirrors WHERE NOT sealed", [], read)?;
        for (wiki, mut mirror) in plain.iter().cloned() {
            let credential =
                MirrorCredential::for_remote(&mut mirror.remote, Secret::new(&mirror.credential.0));
            self.put_mirror(wiki, &Mirror { credential: vault.seal(&credential)?, ..mirror })?;
        }
        Ok(plain.len())
    }

    /// Stores the outcome of a run, unless the mirror has changed since it had `version`.
    pub fn note_mirror_run(
        &self,
        version: &str,
        wiki: WikiId,
        run: &MirrorOutcome,
        now: Time,
    ) -> Result<()> {
        let sql = "UPDATE mirrors SET state = ?1, message = ?2, checked_at = ?3,
                       in_step_at = CASE ?1 WHEN 'in_step' THEN ?3 ELSE in_step_at END
                   WHERE wiki_id = ?4 AND version = ?5";
        self.sql.run(sql, params![run.state, run.message, now, wiki, version])?;
        Ok(())
    }

    /// Removes the mirrors that run with this user's rights.
    pub fn delete_mirrors_of(&self, user: UserId) -> Result<usize> {
        self.sql.run("DELETE FROM mirrors WHERE user_id = ?", [user])
    }

    pub fn delete_mirror(&self, wiki: WikiId) -> Result<()> {
        self.sql.run("DELETE FROM mirrors WHERE wiki_id = ?", [wiki])?;
        Ok(())
    }
}

fn read_mirror(row: &Row<'_>) -> rusqlite::Result<Mirror> {
    Ok(Mirror {
        user: row.get("user_id")?,
        version: row.get("version")?,
        remote: row.get("url")?,
        branch: row.get("branch")?,
        pull: row.get("pull")?,
        credential: Sealed(row.get("secret")?),
        deploy_key: row.get("deploy_key")?,
        host_key: row.get("host_key")?,
        last: MirrorOutcome { state: row.get("state")?, message: row.get("message")? },
        checked_at: row.get("checked_at")?,
        in_step_at: row.get("in_step_at")?,
        is_held: row.get("held")?,
    })
}
