//! Clears away what a worker or a killed git can leave in `.git`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;

use super::folder::entries_of;
use super::tampering;

/// A lock file younger than this may belong to an operator's own git command.
const LOCK_GRACE: Duration = Duration::from_secs(2);

/// GitPython pipes a commit to `git hash-object`, which stores an empty one if the worker dies
/// first. Nothing refers to that commit, but `git fsck` fails on it.
const EMPTY_COMMIT: &str = ".git/objects/dc/f5b16e76cce7425d0beaef62d79a7d10fce1f5";

/// Makes it safe, and possible, to run git after a worker.
pub fn clear(repo: &Path) -> Result<()> {
    tampering::refuse_ways_out(repo)?;
    tampering::disarm_config(repo)?;
    remove_stale_locks(repo)?;
    let _ = fs::remove_file(repo.join(EMPTY_COMMIT));
    Ok(())
}

/// Finds the lock files beside git's index, and beside any ref or its log. GitPython locks a log
/// too, which git does not.
pub fn lock_files(repo: &Path) -> Vec<PathBuf> {
    let git_dir = repo.join(".git");
    let mut unvisited = vec![git_dir.clone()];
    let mut locks = Vec::new();
    while let Some(folder) = unvisited.pop() {
        for entry in entries_of(&folder) {
            let path = entry.path();
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                let holds_refs_or_logs =
                    folder != git_dir || path.ends_with("refs") || path.ends_with("logs");
                if holds_refs_or_logs {
                    unvisited.push(path);
                }
            } else if path.extension().is_some_and(|extension| extension == "lock") {
                locks.push(path);
            }
        }
    }
    locks
}

/// Waits until each lock file is `LOCK_GRACE` old, and removes it if it is still the same one.
fn remove_stale_locks(repo: &Path) -> Result<()> {
    for path in lock_files(repo) {
        let Some(locked_at) = modified_at(&path) else { continue };
        let age = locked_at.elapsed().unwrap_or_default();
        std::thread::sleep(LOCK_GRACE.saturating_sub(age));
        if modified_at(&path) == Some(locked_at) {
            tracing::warn!(file = %path.display(), "removing a stale git lock");
            fs::remove_file(&path)?;
        }
    }
    Ok(())
}

fn modified_at(path: &Path) -> Option<SystemTime> {
    path.symlink_metadata().ok()?.modified().ok()
}
