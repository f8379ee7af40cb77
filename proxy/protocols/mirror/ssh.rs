//! Makes deploy keys and fetches host keys, with OpenSSH's own programs.

use std::net::IpAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::program::{self, Finished};
use crate::base::names::HostKey;
use crate::base::programs::find_program;
use crate::base::secret::Secret;
use crate::repository::sandbox::Sandbox;

const TIME_LIMIT: Duration = Duration::from_secs(15);
const MAX_FILE_BYTES: u64 = 1 << 20;

pub struct DeployKey {
    pub private: Secret,
    /// The public half, as `authorized_keys` has it.
    pub public: String,
}

pub async fn generate_key(comment: &str, scratch: &Path) -> Result<DeployKey> {
    let folder = tempfile::tempdir_in(scratch)?;
    let args = ["-q", "-t", "ed25519", "-N", "", "-C", comment, "-f", "key"];
    let finished = run("ssh-keygen", &args, Sandbox::default(), folder.path()).await?;
    ensure!(finished.is_success, "ssh-keygen failed: {}", finished.error_text);
    let private_key = Secret::new(tokio::fs::read_to_string(folder.path().join("key")).await?);
    let public_key = tokio::fs::read_to_string(folder.path().join("key.pub")).await?;
    Ok(DeployKey { private: private_key, public: public_key.trim().into() })
}

/// Returns the host keys that a server offers, the best first. Nothing vouches for them.
pub async fn scan_host_keys(address: IpAddr, port: u16, scratch: &Path) -> Result<Vec<HostKey>> {
    let folder = tempfile::tempdir_in(scratch)?;
    let args = ["-t", "ed25519,ecdsa,rsa", "-p", &port.to_string(), &address.to_string()];
    let sandbox = Sandbox::default().connecting_to(port);
    let output = run("ssh-keyscan", &args, sandbox, folder.path()).await?.output_text();
    let lines = output.lines().filter(|line| !line.starts_with('#'));
    let mut keys: Vec<HostKey> = lines.filter_map(|line| line.parse().ok()).collect();
    keys.sort_by_key(|key| HostKey::KINDS.iter().position(|kind| *kind == key.kind()));
    ensure!(!keys.is_empty(), "no SSH server answers there");
    Ok(keys)
}

/// Lets a program look up the system's users. OpenSSH does not run for a user that it cannot find.
pub fn with_user_names(sandbox: Sandbox) -> Sandbox {
    sandbox.reading("/etc/passwd").reading("/etc/nsswitch.conf")
}

/// Runs the OpenSSH program `name` in `folder`, which it may write to.
async fn run(name: &str, args: &[&str], sandbox: Sandbox, folder: &Path) -> Result<Finished> {
    let path = find_program(Path::new(name))
        .with_context(|| format!("the server has no {name}; use HTTPS"))?;
    let mut command = Command::new(path);
    command.args(args).env_clear().current_dir(folder).stdin(Stdio::null());
    let sandbox = with_user_names(sandbox).writing(folder).with_files_up_to(MAX_FILE_BYTES);
    sandbox.confine(&mut command);
    program::run(command, folder, TIME_LIMIT).await
}
