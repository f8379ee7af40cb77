//! Puts a repository in order after an interrupted write, without discarding any text.
//!
//! Otterwiki writes a file before it commits, so a crash can leave a lock file, a dirty tree or a
//! half-finished revert.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use super::{Author, Git, Objects, WriteGuard, checkout, planted};
use crate::clock::Time;

/// A lock file younger than this may belong to an operator's own git command.
const LOCK_GRACE: Duration = Duration::from_secs(2);

/// GitPython pipes a commit to `git hash-object`, which stores an empty one if the worker dies
/// first. Nothing refers to it, but `git fsck` fails on it.
const EMPTY_COMMIT: &str = ".git/objects/dc/f5b16e76cce7425d0beaef62d79a7d10fce1f5";

const MESSAGE: &str = "Recover changes that were not committed";

/// Commits whatever is uncommitted, as `author`.
pub fn recover(git: &Git, guard: &WriteGuard, author: &Author) -> Result<()> {
    guard.folder().sandbox().run(|| put_in_order(git, guard, author))
}

fn put_in_order(git: &Git, guard: &WriteGuard, author: &Author) -> Result<()> {
    let repo = guard.folder().repo();
    planted::refuse_ways_out(&repo)?;
    planted::disarm_config(&repo)?;
    remove_stale_locks(&repo)?;
    let _ = fs::remove_file(repo.join(EMPTY_COMMIT));
    if repo.join(".git/REVERT_HEAD").exists() {
        git.run(&repo, &["revert", "--quit"])?;
    }
    let status = || {
        let plain = ["status", "--porcelain", "-z", "--no-renames", "--ignored"];
        git.run(&repo, &[&plain[..], &["--ignore-submodules=all"]].concat())
    };
    // The index can be made again from HEAD. Removing it first could leave none.
    let rebuild_index = || {
        tracing::warn!(repository = %repo.display(), "rebuilding the git index");
        git.run(&repo, &["read-tree", "HEAD"])
    };
    if lacks_index(&repo) && Objects::open(&repo)?.head()?.is_some() {
        rebuild_index()?;
    }
    let mut changes = status().or_else(|_| rebuild_index().and_then(|_| status()))?;
    if checkout::is_unfinished(&repo) {
        checkout::finish(git, guard)?;
        changes = status()?;
    }
    if changes.is_empty() {
        return Ok(());
    }
    tracing::warn!(repository = %repo.display(), "committing changes that were left uncommitted");

    // The index and the tree can hold different texts. Each gets its commit.
    commit_index(git, &repo, author)?;
    for entry in changes.split(|byte| *byte == 0) {
        if let [_, b'M', b' ', path @ ..] = entry {
            restore_if_emptied(git, &repo, OsStr::from_bytes(path))?;
        }
    }
    forget_submodules(git, &repo)?;
    if git.run(&repo, &["add", "--all", "--force"]).is_err() {
        add_one_by_one(git, guard)?;
    }
    commit_index(git, &repo, author)
}

/// `git add` would run git in each, under a config that nobody has looked at.
fn forget_submodules(git: &Git, repo: &Path) -> Result<()> {
    let index = git.run(repo, &["ls-files", "--stage", "-z"])?;
    for entry in index.split(|byte| *byte == 0).filter(|entry| entry.starts_with(b"160000 ")) {
        let path =
            OsStr::from_bytes(entry.splitn(2, |byte| *byte == b'\t').last().unwrap_or_default());
        let mut remove = git.command(repo);
        super::git::output(
            remove.args(["update-index", "--force-remove", "--"]).arg(path),
            "update-index",
        )?;
    }
    Ok(())
}

/// A file whose name git refuses is moved to `rescued/`, beside the repository.
fn add_one_by_one(git: &Git, guard: &WriteGuard) -> Result<()> {
    let (repo, rescued) = (guard.folder().repo(), guard.folder().path().join("rescued"));
    git.run(&repo, &["add", "--update"])?;
    let untracked = git.run(&repo, &["ls-files", "--others", "-z"])?;
    for path in
        untracked.split(|byte| *byte == 0).filter(|path| !path.is_empty()).map(OsStr::from_bytes)
    {
        if !git.command(&repo).args(["add", "--force", "--"]).arg(path).output()?.status.success() {
            let to = rescued.join(Time::now().0.to_string()).join(path);
            fs::create_dir_all(to.parent().unwrap_or(&rescued))?;
            fs::rename(repo.join(path), &to)?;
            tracing::warn!(file = %to.display(), "git refuses this file's name, so it was moved");
        }
    }
    Ok(())
}

pub fn was_interrupted(repo: &Path) -> bool {
    !lock_files(repo).is_empty() || checkout::is_unfinished(repo) || lacks_index(repo)
}

/// Every git library takes a missing index for an empty one, and would commit no other page.
fn lacks_index(repo: &Path) -> bool {
    !repo.join(".git/index").exists()
}

/// Beside the index, and beside any ref or its log. GitPython locks a log too, which git does not.
fn lock_files(repo: &Path) -> Vec<PathBuf> {
    let git_dir = repo.join(".git");
    let (mut folders, mut locks) = (vec![git_dir.clone()], Vec::new());
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
            let path = entry.path();
            if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                locks.extend(path.extension().is_some_and(|end| end == "lock").then_some(path));
            } else if folder != git_dir || path.ends_with("refs") || path.ends_with("logs") {
                folders.push(path);
            }
        }
    }
    locks
}

fn remove_stale_locks(repo: &Path) -> Result<()> {
    for path in lock_files(repo) {
        let made = || path.symlink_metadata().and_then(|file| file.modified()).ok();
        let Some(first_seen) = made() else { continue };
        std::thread::sleep(LOCK_GRACE.saturating_sub(first_seen.elapsed().unwrap_or_default()));
        if made() == Some(first_seen) {
            tracing::warn!(file = %path.display(), "removing a stale git lock");
            fs::remove_file(&path)?;
        }
    }
    Ok(())
}

fn commit_index(git: &Git, repo: &Path, author: &Author) -> Result<()> {
    // Unmerged entries cannot be committed. Their text is in the tree, which is committed next.
    let staged = git.run(repo, &["diff", "--cached", "--name-only"])?;
    if staged.is_empty() || !git.run(repo, &["ls-files", "--unmerged"])?.is_empty() {
        return Ok(());
    }
    git.commit(repo, author, MESSAGE)
}

/// A save empties the file first, and never stores an empty page: this one died in between.
fn restore_if_emptied(git: &Git, repo: &Path, path: &OsStr) -> Result<()> {
    if repo.join(path).symlink_metadata().is_ok_and(|file| file.len() == 0) {
        git.command(repo).args(["checkout", "--quiet", "--"]).arg(path).output()?;
    }
    Ok(())
}
