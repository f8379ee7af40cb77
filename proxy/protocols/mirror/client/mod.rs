//! Runs git against a mirror's remote.
//!
//! git runs in a bare repository of its own that only borrows the wiki's objects. So the git that
//! has the secret and the network reads no setting that a worker could have written.

mod setup;

use std::fs::File;
use std::io::Seek;
use std::net::IpAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use git2::Oid;
use setup::Setup;
use tempfile::TempDir;
use url::Host;

use super::program::{self, Finished};
use crate::base::clock::MINUTE;
use crate::base::erased::spawn_blocking;
use crate::base::names::Remote;
use crate::config::Config;
use crate::outbound::{AddressRule, Dns};
use crate::repository::{Folder, Git, size_of};
use crate::store::{Mirror, MirrorCredential};

const QUERY_TIMEOUT: Duration = Duration::from_secs(30);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(15 * MINUTE.as_secs());
/// How often the size of a running fetch is measured.
const SIZE_CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// How much of git's error the wiki's owners are shown.
const MAX_QUOTED_CHARS: usize = 1000;
/// With `-F`, ssh reads no config but ours, and so takes no other key or host.
const SSH_COMMAND: &str = "ssh -F ssh_config";

/// Returns the address at which to connect to `remote`. It fails if the outbound rule permits none.
pub async fn address_of(remote: &Remote, config: &Config) -> Result<IpAddr> {
    let addresses = match &remote.host {
        Host::Ipv4(address) => vec![(*address).into()],
        Host::Ipv6(address) => vec![(*address).into()],
        Host::Domain(name) => {
            let found = Dns::new(config.outbound.dns_server).addresses(name).await;
            found.ok().with_context(|| format!("the name {name} was not found"))?
        }
    };
    let rule = AddressRule { allowed_networks: config.outbound.allow.clone() };
    let is_encrypted = true;
    let permitted = addresses.into_iter().filter(|address| rule.permits(*address, is_encrypted));
    // IPv4 is preferred, since not every server has a route for IPv6.
    permitted.min_by_key(IpAddr::is_ipv6).with_context(|| {
        format!(
            "{} is not a public address; the operator can add it to outbound.allow",
            remote.host
        )
    })
}

/// The means to talk to one remote. Its repository is removed when it is dropped.
pub struct RemoteClient {
    git: Git,
    repo: TempDir,
    setup: Setup,
    max_fetch_bytes: u64,
}

/// The commit of the remote's branch, with a pack of the objects that the wiki lacks.
pub struct Fetched {
    pub commit: Oid,
    pub pack: File,
}

impl RemoteClient {
    /// Prepares to reach the mirror's remote at `address`, and makes no connection yet. This
    /// blocks.
    pub fn open(
        git: Git,
        config: &Config,
        wiki: &Folder,
        mirror: &Mirror,
        credential: &MirrorCredential,
        address: IpAddr,
    ) -> Result<Self> {
        let repo = tempfile::Builder::new().prefix("mirror-").tempdir_in(config.data_dir.run())?;
        let setup = Setup::prepare(repo.path(), config, wiki, mirror, credential, address)?;
        Ok(Self { git, repo, setup, max_fetch_bytes: config.limits.upload_bytes })
    }

    /// Fails if git is too old to be given the remote's address. It would then look the name up
    /// again, and might connect to an address that the outbound rule has not judged.
    pub async fn check_git(&self) -> Result<()> {
        let version = self.run(self.command(&["version"]), QUERY_TIMEOUT).await?.output_text();
        let numbers = version.split([' ', '.']).filter_map(|part| part.trim().parse::<u32>().ok());
        let major_and_minor: Vec<u32> = numbers.take(2).collect();
        ensure!(major_and_minor >= vec![2, 37], "the server's git is older than 2.37");
        Ok(())
    }

    /// Returns the commit that the remote's branch is at, or `None` if it has no such branch.
    /// `branch` is a full name, such as `refs/heads/main`.
    pub async fn branch_commit(&self, branch: &str) -> Result<Option<Oid>> {
        let command = self.command(&["ls-remote", "--", &self.setup.url, branch]);
        let refs = self.run(command, QUERY_TIMEOUT).await?.output_text();
        for line in refs.lines() {
            if let Some((id, name)) = line.split_once('\t')
                && name == branch
            {
                return Ok(Some(id.parse().context("the remote does not use SHA-1")?));
            }
        }
        Ok(None)
    }

    /// Moves the remote's branch to `commit`, never by force.
    pub async fn push(&self, commit: Oid, branch: &str) -> Result<()> {
        let refspec = format!("{commit}:{branch}");
        let args = ["push", "--quiet", "--no-verify", "--", &self.setup.url, &refspec];
        self.run(self.command(&args), TRANSFER_TIMEOUT).await?;
        Ok(())
    }

    /// Returns the commit of the remote's branch, and a pack of what it adds to `ours`. Returns
    /// `None` if that commit does not follow from `ours`, unless it `may_replace` our history.
    pub async fn fetch(
        &self,
        ours: Oid,
        branch: &str,
        may_replace: bool,
    ) -> Result<Option<Fetched>> {
        let theirs = self.download(ours, branch).await?;
        if !may_replace && !self.follows_from(theirs, ours).await? {
            return Ok(None);
        }
        let pack = self.pack_new_objects(theirs, ours).await?;
        Ok(Some(Fetched { commit: theirs, pack }))
    }

    /// Fetches the remote's branch into the client's own repository, and returns its commit.
    async fn download(&self, ours: Oid, branch: &str) -> Result<Oid> {
        tokio::fs::write(self.repo.path().join("refs/heads/ours"), format!("{ours}\n")).await?;
        let url = &self.setup.url;
        let refspec = format!("{branch}:refs/heads/theirs");
        let args =
            ["fetch", "--quiet", "--no-tags", "--no-recurse-submodules", "--", url, &refspec];
        tokio::select! {
            fetched = self.run(self.command(&args), TRANSFER_TIMEOUT) => {
                fetched?;
            }
            () = self.wait_until_too_large() => {
                bail!("the remote sent more than limits.upload_mib");
            }
        }
        let command = self.command(&["rev-parse", "refs/heads/theirs"]);
        let theirs = self.run(command, QUERY_TIMEOUT).await?.output_text();
        Ok(theirs.trim().parse()?)
    }

    /// Returns once the fetched objects are over the limit in all. The sandbox limits only each
    /// file, and a remote that speaks git's dumb protocol sends many.
    async fn wait_until_too_large(&self) {
        loop {
            tokio::time::sleep(SIZE_CHECK_INTERVAL).await;
            let objects = self.repo.path().join("objects");
            let size = spawn_blocking(move || size_of(&objects)).await;
            if size.is_ok_and(|size| size > self.max_fetch_bytes) {
                return;
            }
        }
    }

    /// Whether the history of `theirs` has every commit of `ours`.
    async fn follows_from(&self, theirs: Oid, ours: Oid) -> Result<bool> {
        let command = self.command(&["rev-list", "--max-count=1", &format!("{theirs}..{ours}")]);
        let only_in_ours = self.run(command, TRANSFER_TIMEOUT).await?.output_text();
        Ok(only_in_ours.is_empty())
    }

    /// Returns a pack of the objects that `theirs` has and `ours` lacks, ready to be read.
    async fn pack_new_objects(&self, theirs: Oid, ours: Oid) -> Result<File> {
        let wanted = self.repo.path().join("wanted");
        tokio::fs::write(&wanted, format!("{theirs}\n^{ours}\n")).await?;
        let mut command = self.command(&["pack-objects", "--quiet", "--revs", "--stdout"]);
        command.stdin(File::open(&wanted)?);
        let mut pack = self.run(command, TRANSFER_TIMEOUT).await?.output;
        pack.rewind()?;
        Ok(pack)
    }

    fn command(&self, args: &[&str]) -> Command {
        let Setup { sandbox, settings, .. } = &self.setup;
        let mut command = self.git.command_in(sandbox, self.repo.path());
        command.env("GIT_DIR", ".").env_remove("GIT_WORK_TREE").env("GIT_TERMINAL_PROMPT", "0");
        command.env("GIT_ALLOW_PROTOCOL", "https:ssh").env("GIT_SSH_COMMAND", SSH_COMMAND);
        command.env("GIT_CONFIG_COUNT", settings.len().to_string());
        for (position, setting) in settings.iter().enumerate() {
            command.env(format!("GIT_CONFIG_KEY_{position}"), setting.key);
            command.env(format!("GIT_CONFIG_VALUE_{position}"), &setting.value);
        }
        command.args(args);
        command
    }

    /// Runs git, and fails if git does. The error's outermost text is for the wiki's owners, and
    /// its cause has all of git's words, for the log.
    async fn run(&self, command: Command, time_limit: Duration) -> Result<Finished> {
        let finished = program::run(command, self.repo.path(), time_limit).await?;
        if finished.is_success {
            return Ok(finished);
        }
        let mut said = finished.error_text;
        for secret in &self.setup.secrets {
            said = said.replace(secret, "…");
        }
        Err(anyhow!("git said: {said}").context(explain(&said)))
    }
}

/// Explains git's error to the wiki's owners. git's own words are quoted if their meaning is not
/// known, or if they include a message from the remote.
fn explain(said: &str) -> String {
    let quoted: String = said.chars().filter(|c| !c.is_control()).take(MAX_QUOTED_CHARS).collect();
    match meaning_of(said) {
        Some(meaning) if said.contains("remote:") => format!("{meaning}. git said: {quoted}"),
        Some(meaning) => meaning.into(),
        None => format!("git said: {quoted}"),
    }
}

fn meaning_of(said: &str) -> Option<&'static str> {
    if said.contains("Host key verification failed") {
        Some("the server's host key is not the one that was pinned")
    } else if said.contains("Permission denied (publickey") {
        Some("the remote refused the deploy key; add it there, with write access")
    } else if said.contains("Authentication failed") {
        Some("the remote refused the token")
    } else if said.contains("returned error: 30") {
        Some("the remote redirects; give the address that it leads to, often the same with .git")
    } else if said.contains("invalid index-pack output") {
        Some("the remote sent more than limits.upload_mib, or a damaged pack")
    } else {
        None
    }
}
