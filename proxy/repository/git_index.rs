//! Compares git's index with the working tree, and makes the index again when it is lost or broken.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;
use git2::{DiffFile, DiffOptions, Oid};

use super::git::nul_separated;
use super::{Change, Entry, Git, Objects};

/// A path at which the branch, git's index and the working tree do not all agree.
pub struct UncommittedFile {
    pub path: OsString,
    /// Whether the index lists the file, and the working tree has another version of it.
    pub is_modified: bool,
}

/// Every git library takes a missing index for an empty one, and would commit no other page than
/// the one that is saved next.
pub fn is_missing(repo: &Path) -> bool {
    !repo.join(".git/index").exists()
}

/// Lists what is not committed, ignored files included. A broken or missing index is made again.
pub fn status(git: &Git, repo: &Path) -> Result<Vec<UncommittedFile>> {
    if is_missing(repo) && Objects::open(repo)?.tip()?.is_some() {
        rebuild(git, repo)?;
    }
    if let Ok(files) = read_status(git, repo) {
        return Ok(files);
    }
    rebuild(git, repo)?;
    read_status(git, repo)
}

fn read_status(git: &Git, repo: &Path) -> Result<Vec<UncommittedFile>> {
    let args = [
        "status",
        "--porcelain",
        "-z",
        "--no-renames",
        "--ignored",
        "--untracked-files=all",
        "--ignore-submodules=all",
    ];
    let listing = git.run(repo, &args)?;
    let mut files = Vec::new();
    for entry in nul_separated(&listing) {
        if let [_state_in_index, state_in_worktree, b' ', path @ ..] = entry {
            let is_modified = *state_in_worktree == b'M';
            files.push(UncommittedFile { path: OsStr::from_bytes(path).into(), is_modified });
        }
    }
    Ok(files)
}

/// The old index is not removed first, since a failure would then leave none.
fn rebuild(git: &Git, repo: &Path) -> Result<()> {
    tracing::warn!(repository = %repo.display(), "rebuilding the git index");
    git.run(repo, &["read-tree", "HEAD"])?;
    Ok(())
}

/// Makes the index that of `commit`, however broken it was, and leaves the files as they are.
/// Returns the repository, opened with the new index.
pub fn reset(repo: &Path, commit: Option<Oid>) -> Result<Objects> {
    if Objects::open(repo)?.repo.index().is_err() {
        fs::remove_file(repo.join(".git/index"))?;
    }
    let objects = Objects::open(repo)?;
    let mut index = objects.repo.index()?;
    match commit {
        Some(commit) => index.read_tree(&objects.commit(commit)?.tree()?)?,
        None => index.clear()?,
    }
    index.write()?;
    objects.repo.cleanup_state()?;
    Ok(objects)
}

/// Returns the changes that would make the files that the index lists as the index has them. In
/// each, `old` is what the working tree has, and `new` is what the index has.
pub fn changes_to_restore(objects: &Objects) -> Result<Vec<Change>> {
    let mut options = DiffOptions::new();
    options.include_typechange(true).ignore_submodules(true);
    let difference = objects.repo.diff_index_to_workdir(None, Some(&mut options))?;
    let mut changes = Vec::new();
    for delta in difference.deltas() {
        let in_index = delta.old_file();
        let in_worktree = delta.new_file();
        if let Some(path) = in_index.path_bytes()
            && let Ok(path) = str::from_utf8(path)
        {
            let old = entry_of(&in_worktree);
            let new = entry_of(&in_index);
            changes.push(Change { path: path.into(), old, new });
        }
    }
    Ok(changes)
}

fn entry_of(file: &DiffFile<'_>) -> Option<Entry> {
    file.exists().then(|| Entry { id: file.id(), mode: file.mode().into() })
}
