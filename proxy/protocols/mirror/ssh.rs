//! Deploy keys and host keys, by OpenSSH's own programs.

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

/// OpenSSH does not run for a user that it cannot look up.
pub fn with_user_names(sandbox: Sandbox) -> Sandbox {
    sandbox.reading("/etc/passwd").reading("/etc/nsswitch.conf")
}

async fn run(name: &str, args: &[&str], sandbox: Sandbox, folder: &Path) -> Result<Finished> {
    let found = find_program(Path::new(name));
    let mut command =
        Command::new(found.with_context(|| format!("the server has no {name}; use HTTPS"))?);
    command.args(args).env_clear().current_dir(folder).stdin(Stdio::null());
    with_user_names(sandbox).writing(folder).with_files_up_to(1 << 20).confine(&mut command);
    program::run(command, folder, TIME_LIMIT).await
}

/// The private half, and the public one as `authorized_keys` has it.
pub async fn generate_key(comment: &str, scratch: &Path) -> Result<(Secret, String)> {
    let folder = tempfile::tempdir_in(scratch)?;
    let args = ["-q", "-t", "ed25519", "-N", "", "-C", comment, "-f", "key"];
    let made = run("ssh-keygen", &args, Sandbox::default(), folder.path()).await?;
    ensure!(made.is_success, "ssh-keygen failed: {}", made.complaint);
    let read = |name| tokio::fs::read_to_string(folder.path().join(name));
    Ok((Secret::new(read("key").await?), read("key.pub").await?.trim().into()))
}

/// The keys that a server offers, the best first. Nothing vouches for them.
pub async fn scan(address: IpAddr, port: u16, scratch: &Path) -> Result<Vec<HostKey>> {
    let (folder, place) = (tempfile::tempdir_in(scratch)?, [port.to_string(), address.to_string()]);
    let args = ["-t", "ed25519,ecdsa,rsa", "-p", &place[0], &place[1]];
    let found =
        run("ssh-keyscan", &args, Sandbox::default().connecting_to(port), folder.path()).await?;
    let text = found.text();
    let lines = text.lines().filter(|line| !line.starts_with('#'));
    let mut keys: Vec<HostKey> = lines.filter_map(|line| line.parse().ok()).collect();
    keys.sort_by_key(|key| HostKey::KINDS.iter().position(|kind| *kind == key.kind()));
    ensure!(!keys.is_empty(), "no SSH server answers there");
    Ok(keys)
}
