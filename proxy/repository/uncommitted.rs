//! Commits the files that a worker, a crash or an operator has left in the working tree.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;

use super::git::{nul_separated, output};
use super::git_index::UncommittedFile;
use super::{Author, Folder, Git, rescue};

/// Commits the working tree as it is. It fails if git refuses any file.
pub fn commit_everything(git: &Git, repo: &Path, author: &Author, message: &str) -> Result<()> {
    add_all(git, repo)?;
    commit_staged(git, repo, author, message)
}

/// Commits what is in git's index, unless that changes nothing.
pub fn commit_staged(git: &Git, repo: &Path, author: &Author, message: &str) -> Result<()> {
    let staged = git.run(repo, &["diff", "--cached", "--name-only"])?;
    if staged.is_empty() {
        return Ok(());
    }
    // Unmerged entries cannot be committed. Their text is in the working tree, which recovery
    // commits next.
    let unmerged = git.run(repo, &["ls-files", "--unmerged"])?;
    if !unmerged.is_empty() {
        return Ok(());
    }
    git.commit(repo, author, message)
}

/// Puts into git's index all that can be kept of the working tree. A file that has only been
/// emptied is restored instead, and one whose name git refuses is rescued.
pub fn stage_what_can_be_kept(git: &Git, folder: &Folder, files: &[UncommittedFile]) -> Result<()> {
    let repo = folder.repo();
    for file in files.iter().filter(|file| file.is_modified) {
        restore_if_emptied(git, &repo, &file.path)?;
    }
    if add_all(git, &repo).is_err() {
        add_one_by_one(git, folder)?;
    }
    Ok(())
}

/// Otterwiki never stores an empty page, so the text of an emptied one did not reach the disk.
fn restore_if_emptied(git: &Git, repo: &Path, path: &OsStr) -> Result<()> {
    if repo.join(path).symlink_metadata().is_ok_and(|metadata| metadata.len() == 0) {
        git.command(repo).args(["checkout", "--quiet", "--"]).arg(path).output()?;
    }
    Ok(())
}

fn add_all(git: &Git, repo: &Path) -> Result<()> {
    forget_submodules(git, repo)?;
    git.run(repo, &["add", "--all", "--force"])?;
    Ok(())
}

/// `git add` would run git in each submodule, under a config that nobody has looked at.
fn forget_submodules(git: &Git, repo: &Path) -> Result<()> {
    // Each entry starts with the file's mode, and has the path after its first tab.
    let index = git.run(repo, &["ls-files", "--stage", "-z"])?;
    for submodule in nul_separated(&index).filter(|entry| entry.starts_with(b"160000 ")) {
        let path = submodule.splitn(2, |byte| *byte == b'\t').last().unwrap_or_default();
        let mut remove = git.command(repo);
        remove.args(["update-index", "--force-remove", "--"]).arg(OsStr::from_bytes(path));
        output(&mut remove, "update-index")?;
    }
    Ok(())
}

/// Adds each new file by itself, and rescues those that git refuses.
fn add_one_by_one(git: &Git, folder: &Folder) -> Result<()> {
    let repo = folder.repo();
    git.run(&repo, &["add", "--update"])?;
    let untracked = git.run(&repo, &["ls-files", "--others", "-z"])?;
    for path in nul_separated(&untracked).map(OsStr::from_bytes) {
        let added = git.command(&repo).args(["add", "--force", "--"]).arg(path).output()?;
        if !added.status.success() {
            rescue::from_repository(folder, path)?;
        }
    }
    Ok(())
}
