//! Runs git, untouched by the operator's environment and personal git configuration.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::sandbox::Sandbox;
use crate::base::programs::find_program;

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

    /// The whole environment of a process that runs git in a wiki.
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
            // No setting can make it fetch, as from a promisor remote.
            ("GIT_ALLOW_PROTOCOL", "none".into()),
            ("GIT_COMMITTER_NAME", committer.name.into()),
            ("GIT_COMMITTER_EMAIL", committer.email.into()),
            // A page may be named `*` or `:x`.
            ("GIT_LITERAL_PATHSPECS", "1".into()),
            // A read must never hold index.lock.
            ("GIT_OPTIONAL_LOCKS", "0".into()),
        ]
    }

    /// It can change only the folder that `repo` is in.
    pub fn command(&self, repo: &Path) -> Command {
        self.command_in(&Sandbox::default().writing(repo.parent().unwrap_or(repo)), repo)
    }

    pub fn command_in(&self, sandbox: &Sandbox, repo: &Path) -> Command {
        let mut command = Command::new(&self.program);
        sandbox.confine(&mut command);
        command.env_clear().envs(self.environment()).current_dir(repo).stdin(Stdio::null());
        #[cfg(test)]
        if let Some(simulation) = crate::base::simulation::Simulation::current() {
            let date = format!("{} +0000", simulation.now().0);
            command.env("GIT_AUTHOR_DATE", &date).env("GIT_COMMITTER_DATE", &date);
        }
        // Named outright: if this repository is damaged, git must not find one further up.
        command.env("GIT_DIR", repo.join(".git")).env("GIT_WORK_TREE", repo);
        for setting in [
            "core.hooksPath=/dev/null",
            "core.fsmonitor=false",
            "core.fsync=all",
            "core.alternateRefsCommand=true",
            "commit.gpgSign=false",
            "diff.ignoreSubmodules=all",
            "gc.auto=0",
            "maintenance.auto=false",
        ] {
            command.args(["-c", setting]);
        }
        // In a group of its own, so that Ctrl-C on the gateway does not cut a write short.
        command.process_group(0);
        command
    }

    pub fn run(&self, repo: &Path, args: &[&str]) -> Result<Vec<u8>> {
        output(self.command(repo).args(args), args.first().unwrap_or(&""))
    }

    pub fn init(&self, repo: &Path) -> Result<()> {
        let mut command = self.command(repo);
        // With these set, git would write the path into the config, and the folder could not move.
        command.env_remove("GIT_DIR").env_remove("GIT_WORK_TREE");
        let args = ["init", "--quiet", "--template=", "--initial-branch=main"];
        output(command.args(args), "init").map(drop)
    }

    /// Copies the history of `source`'s branch into the new repository `repo`, and checks nothing
    /// out. It goes by git's protocol, so no hook, setting or other file comes along.
    pub fn copy_history(&self, source: &Path, repo: &Path, checks_objects: bool) -> Result<()> {
        // An operator's repository may keep its objects anywhere. A wiki's is read in its sandbox.
        let folder = repo.parent().unwrap_or(repo);
        let mut command = self.command_in(&Sandbox::default().reading("/").writing(folder), folder);
        command.env_remove("GIT_DIR").env_remove("GIT_WORK_TREE").env("GIT_ALLOW_PROTOCOL", "file");
        command.args(["-c", &format!("fetch.fsckObjects={checks_objects}")]);
        command.args(["clone", "--quiet", "--template=", "--no-local", "--no-checkout"]);
        // The source often belongs to the user that Otterwiki ran as.
        command.args([
            "--single-branch",
            "--no-tags",
            "--upload-pack=git -c safe.directory='*' upload-pack",
        ]);
        output(command.arg("--").args([source, repo]), "clone")?;
        // Removing the remote would leave this one dangling.
        self.run(repo, &["update-ref", "--no-deref", "-d", "refs/remotes/origin/HEAD"])?;
        self.run(repo, &["remote", "remove", "origin"]).map(drop)
    }

    pub fn commit(&self, repo: &Path, author: &Author, message: &str) -> Result<()> {
        let mut command = self.command(repo);
        command.env("GIT_AUTHOR_NAME", &author.name).env("GIT_AUTHOR_EMAIL", &author.email);
        output(command.args(["commit", "--quiet", "--allow-empty", "--message", message]), "commit")
            .map(drop)
    }
}

pub(super) fn output(command: &mut Command, verb: &str) -> Result<Vec<u8>> {
    let output = command.output().with_context(|| format!("cannot run git {verb}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "git {verb} failed: {}", complaint.trim().replace('\n', " "));
    Ok(output.stdout)
}
