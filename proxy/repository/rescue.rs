//! Moves a file that the wiki cannot keep to `rescued/`, beside the repository, so that its text is
//! not lost. It stays there until the operator removes it.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;

use anyhow::Result;

use super::Folder;
use crate::base::clock::Time;

/// Rescues the file at `path` in the wiki's repository.
pub fn from_repository(folder: &Folder, path: &OsStr) -> Result<()> {
    from_below(folder, &folder.repo(), path)
}

/// Rescues the file at `path` below `root`. It keeps that path, in a folder named by the time.
pub fn from_below(folder: &Folder, root: &Path, path: &OsStr) -> Result<()> {
    let rescued = folder.path().join("rescued");
    let destination = rescued.join(Time::now().0.to_string()).join(path);
    fs::create_dir_all(destination.parent().unwrap_or(&rescued))?;
    fs::rename(root.join(path), &destination)?;
    tracing::warn!(file = %destination.display(), "a file that the wiki cannot keep was moved");
    Ok(())
}
