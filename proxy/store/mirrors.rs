//! Each wiki's git mirror, and what became of its last run.

use super::sql::{Row, params};
use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::names::{HostKey, Remote, UserId, WikiId, word_enum};
use crate::base::secret::Secret;
use crate::base::vault::{Sealed, Vault};

word_enum!(MirrorState, "a mirror's state", {
    Waiting = "waiting",
    InStep = "in_step",
    Diverged = "diverged",
    Refused = "refused",
    Failed = "failed",
    Paused = "paused",
});

#[derive(Clone)]
pub struct Mirror {
    pub user: UserId,
    pub version: String,
    pub remote: Remote,
    pub branch: Option<String>,
    pub pull: bool,
    /// A `Credential`.
    pub credential: Sealed,
    pub deploy_key: Option<String>,
    pub host_key: Option<HostKey>,
    pub last: Outcome,
    pub checked_at: Option<Time>,
    pub in_step_at: Option<Time>,
    /// Whether a restore brought it back, and its user has yet to confirm it.
    pub is_held: bool,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Credential {
    /// For HTTPS. It is kept here since it may be a token too.
    pub user: Option<String>,
    /// The token, or the private deploy key.
    pub secret: Secret,
}

impl Credential {
    /// Takes from `remote` a user's name that must not be shown. No token is as short as most names.
    pub fn for_remote(remote: &mut Remote, secret: Secret) -> Self {
        let user = remote.user.clone().filter(|_| !remote.is_ssh);
        if user.as_ref().is_some_and(|name| name.len() >= 16 || secret.matches(name)) {
            remote.user = None;
        }
        Self { user, secret }
    }
}

#[derive(Clone)]
pub struct Outcome {
    pub state: MirrorState,
    pub message: String,
}

impl Db<'_> {
    pub fn mirror(&self, wiki: WikiId) -> Result<Option<Mirror>> {
        self.0.one("SELECT * FROM mirrors WHERE wiki_id = ?", [wiki], read_mirror)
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
        self.0.run(sql, values).map(drop)
    }

    /// Encrypts those that an earlier release stored as they were. Returns how many there were.
    pub fn seal_mirrors(&self, vault: &Vault) -> anyhow::Result<usize> {
        let read = |row: &Row<'_>| Ok((row.get("wiki_id")?, read_mirror(row)?));
        let plain: Vec<(WikiId, Mirror)> =
            self.0.all("SELECT * FROM mirrors WHERE NOT sealed", [], read)?;
        for (wiki, mut mirror) in plain.iter().cloned() {
            let credential =
                Credential::for_remote(&mut mirror.remote, Secret::new(&mirror.credential.0));
            self.put_mirror(wiki, &Mirror { credential: vault.seal(&credential)?, ..mirror })?;
        }
        Ok(plain.len())
    }

    pub fn note_mirror_run(
        &self,
        version: &str,
        wiki: WikiId,
        run: &Outcome,
        now: Time,
    ) -> Result<()> {
        let sql = "UPDATE mirrors SET state = ?1, message = ?2, checked_at = ?3,
                       in_step_at = CASE ?1 WHEN 'in_step' THEN ?3 ELSE in_step_at END
                   WHERE wiki_id = ?4 AND version = ?5";
        self.0.run(sql, params![run.state, run.message, now, wiki, version]).map(drop)
    }

    /// Removes those that run with this user's rights.
    pub fn delete_mirrors_of(&self, user: UserId) -> Result<usize> {
        self.0.run("DELETE FROM mirrors WHERE user_id = ?", [user])
    }

    pub fn delete_mirror(&self, wiki: WikiId) -> Result<()> {
        self.0.run("DELETE FROM mirrors WHERE wiki_id = ?", [wiki]).map(drop)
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
        last: Outcome { state: row.get("state")?, message: row.get("message")? },
        checked_at: row.get("checked_at")?,
        in_step_at: row.get("in_step_at")?,
        is_held: row.get("held")?,
    })
}
