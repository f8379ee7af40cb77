//! Runs git, untouched by the operator's environment and personal git configuration.
//!
//! git reports a failure only in words. They are read here, once, into a `FailureCause`.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};

use super::sandbox::Sandbox;
use crate::base::disk;
use crate::base::programs::find_program;
#[cfg(test)]
use crate::base::simulation::Simulation;

/// The settings that every command gets, whatever the repository's own config says.
const FORCED_SETTINGS: [&str; 8] = [
    "core.hooksPath=/dev/null",
    "core.fsmonitor=false",
    "core.fsync=all",
    "core.alternateRefsCommand=true",
    "commit.gpgSign=false",
    "diff.ignoreSubmodules=all",
    "gc.auto=0",
    "maintenance.auto=false",
];

#[derive(Clone, Debug)]
pub struct Author {
    pub name: String,
    pub email: String,
}

impl Author {
    pub fn gateway() -> Self {
        Self { name: "Ottergate".into(), email: "gateway@ottergate.invalid".into() }
    }
}

#[derive(Clone, Debug)]
pub struct Git {
    program: PathBuf,
}

impl Git {
    pub fn find() -> Result<Self> {
        let program = find_program(Path::new("git"));
        Ok(Self { program: program.context("git was not found on PATH; install git")? })
    }

    /// Returns the whole environment of a process that runs git in a wiki.
    pub fn environment(&self) -> Vec<(&'static str, OsString)> {
        let mut path = self.program.parent().unwrap_or(Path::new("/")).as_os_str().to_owned();
        path.push(":/usr/bin:/bin");
        let committer = Author::gateway();
        vec![
            ("PATH", path),
            ("LC_ALL", "C.UTF-8".into()),
            ("GIT_CONFIG_GLOBAL", "/dev/null".into()),
            ("GIT_CONFIG_NOSYSTEM", "1".into()),
            ("GIT_ATTR_NOSYSTEM", "1".into()),
            // No setting may make git fetch, as it would from a promisor remote.
            ("GIT_ALLOW_PROTOCOL", "none".into()),
            ("GIT_COMMITTER_NAME", committer.name.into()),
            ("GIT_COMMITTER_EMAIL", committer.email.into()),
            // A page may be named `*` or `:x`.
            ("GIT_LITERAL_PATHSPECS", "1".into()),
            // A read must never hold index.lock.
            ("GIT_OPTIONAL_LOCKS", "0".into()),
        ]
    }

    /// Returns a git command that can change only the folder that `repo` is in.
    pub fn command(&self, repo: &Path) -> Command {
        let folder = repo.parent().unwrap_or(repo);
        self.command_in(&Sandbox::default().writing(folder), repo)
    }

    pub fn command_in(&self, sandbox: &Sandbox, repo: &Path) -> Command {
        let mut command = Command::new(&self.program);
        sandbox.confine(&mut command);
        command.env_clear().envs(self.environment()).current_dir(repo).stdin(Stdio::null());
        #[cfg(test)]
        if let Some(simulation) = Simulation::current() {
            let date = format!("{} +0000", simulation.now().0);
            command.env("GIT_AUTHOR_DATE", &date).env("GIT_COMMITTER_DATE", &date);
        }
        // If this repository is damaged, git must not go on to find one further up.
        command.env("GIT_DIR", repo.join(".git")).env("GIT_WORK_TREE", repo);
        for setting in FORCED_SETTINGS {
            command.args(["-c", setting]);
        }
        // With a process group of its own, a write is not cut short by Ctrl-C on the gateway.
        command.process_group(0);
        command
    }

    /// Runs git in `repo`, and returns its standard output.
    pub fn run(&self, repo: &Path, args: &[&str]) -> Result<Vec<u8>> {
        let subcommand = args.first().unwrap_or(&"");
        output(self.command(repo).args(args), subcommand)
    }

    pub fn init(&self, repo: &Path) -> Result<()> {
        let mut command = self.command(repo);
        // With these set, git would write the path into the config, and the folder could not move.
        command.env_remove("GIT_DIR").env_remove("GIT_WORK_TREE");
        command.args(["init", "--quiet", "--template=", "--initial-branch=main"]);
        output(&mut command, "init")?;
        Ok(())
    }

    /// Copies the history of `source`'s branch into the new repository `repo`, and checks nothing
    /// out. The copy goes by git's protocol, so no hook, setting or other file comes along.
    pub fn copy_history(&self, source: &Path, repo: &Path, checks_objects: bool) -> Result<()> {
        // An operator's repository may keep its objects anywhere. A wiki's is read in its sandbox.
        let folder = repo.parent().unwrap_or(repo);
        let mut command = self.command_in(&Sandbox::default().reading("/").writing(folder), folder);
        command.env_remove("GIT_DIR").env_remove("GIT_WORK_TREE").env("GIT_ALLOW_PROTOCOL", "file");
        command.args(["-c", &format!("fetch.fsckObjects={checks_objects}")]);
        command.args(["clone", "--quiet", "--template=", "--no-local", "--no-checkout"]);
        command.args(["--single-branch", "--no-tags"]);
        // The source often belongs to the user that Otterwiki ran as.
        command.arg("--upload-pack=git -c safe.directory='*' upload-pack");
        command.arg("--").args([source, repo]);
        output(&mut command, "clone")?;

        // Removing the remote would leave this ref dangling.
        self.run(repo, &["update-ref", "--no-deref", "-d", "refs/remotes/origin/HEAD"])?;
        self.run(repo, &["remote", "remove", "origin"])?;
        Ok(())
    }

    /// Commits what is in git's index, even if that changes nothing.
    pub fn commit(&self, repo: &Path, author: &Author, message: &str) -> Result<()> {
        let mut command = self.command(repo);
        command.env("GIT_AUTHOR_NAME", &author.name).env("GIT_AUTHOR_EMAIL", &author.email);
        command.args(["commit", "--quiet", "--allow-empty", "--message", message]);
        output(&mut command, "commit")?;
        Ok(())
    }

    /// Stores each object of `pack` as a loose one, without waiting for the disk.
    pub(super) fn unpack_objects(&self, repo: &Path, pack: File) -> Result<()> {
        let mut command = self.command(repo);
        command.args(["-c", "core.fsync=none", "unpack-objects", "-q"]).stdin(pack);
        output(&mut command, "unpack-objects")?;
        Ok(())
    }

    /// Stores `pack` whole, without waiting for the disk. Returns what git prints, which is the
    /// word `pack` and the pack's hash.
    pub(super) fn index_pack(&self, repo: &Path, pack: File) -> Result<Vec<u8>> {
        let mut command = self.command(repo);
        command.args(["-c", "core.fsync=none", "index-pack", "--stdin"]).stdin(pack);
        output(&mut command, "index-pack")
    }
}

/// Runs a git command to its end, and returns its standard output.
pub(super) fn output(command: &mut Command, subcommand: &str) -> Result<Vec<u8>> {
    let output = command.output().with_context(|| format!("cannot run git {subcommand}"))?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let stderr = String::from_utf8_lossy(&output.stderr);
    let message = format!("git {subcommand} failed: {}", stderr.trim().replace('\n', " "));
    Err(FailureCause::of(&stderr).into_error(message))
}

/// Splits the output of a command that was run with `-z` into its entries.
pub(super) fn nul_separated(output: &[u8]) -> impl Iterator<Item = &[u8]> {
    output.split(|byte| *byte == 0).filter(|entry| !entry.is_empty())
}

/// Why a git command failed, as far as any caller treats the causes differently.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum FailureCause {
    DiskFull,
    /// git will not have a file's name in its index, as with `git~1`.
    InvalidPath,
    Other,
}

impl FailureCause {
    /// Reads the cause from git's standard error, which is in English because of `LC_ALL`. Only the
    /// start and the end of a line count, since the rest may quote a file's name.
    pub(super) fn of(stderr: &str) -> Self {
        if stderr.lines().any(|line| line.starts_with("error: invalid path '")) {
            return Self::InvalidPath;
        }
        let reports_full_disk = |line: &str| {
            let line = line.trim_end().trim_end_matches('.');
            disk::ends_with_system_message(line) || line.ends_with("write error. Out of diskspace")
        };
        if stderr.lines().any(reports_full_disk) { Self::DiskFull } else { Self::Other }
    }

    /// Returns an error that reads `message`, and counts as a full disk if that was the cause.
    pub(super) fn into_error(self, message: String) -> anyhow::Error {
        match self {
            Self::DiskFull => disk::full_disk_error(message),
            Self::InvalidPath | Self::Other => anyhow::Error::msg(message),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the error of a command that fails with `stderr`.
    fn error_of(stderr: &str) -> anyhow::Error {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", r#"printf %s "$0" >&2; exit 128"#, stderr]);
        output(&mut command, "add").unwrap_err()
    }

    #[test]
    fn a_full_disk_keeps_gits_words_and_gets_a_type() {
        for stderr in [
            "fatal: write error: No space left on device\n",
            "fatal: Unable to create '/repo/.git/index.lock': Disk quota exceeded\n",
            "fatal: sha1 file '/repo/.git/index.lock' write error. Out of diskspace\n",
            "error: unable to create temporary file: No space left on device\nfatal: adding failed",
        ] {
            let error = error_of(stderr);
            let words = stderr.trim().replace('\n', " ");
            assert_eq!(format!("{error:#}"), format!("git add failed: {words}"));
            assert!(disk::is_cause_of(error.context("cannot save").as_ref()), "{stderr}");
        }
    }

    #[test]
    fn another_failure_is_no_full_disk_whatever_name_it_quotes() {
        for stderr in [
            "fatal: early EOF\n",
            "fatal: Unable to create '/repo/.git/index.lock': File exists.\n",
            "error: invalid path 'x: No space left on device'\n",
            "error: open(\"Out of diskspace\"): Permission denied\n",
        ] {
            assert!(!disk::is_cause_of(error_of(stderr).as_ref()), "{stderr}");
        }
    }
}
