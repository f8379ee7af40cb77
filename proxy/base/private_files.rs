//! Files and folders that only the gateway's user can read.

use std::fs::{DirBuilder, Permissions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use tempfile::{NamedTempFile, TempDir};

pub fn make_private_dir(path: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.with_context(|| format!("cannot make the folder {}", path.display()))
}

/// Makes a temporary folder that only its owner can enter, whatever the umask.
pub fn private_scratch(parent: &Path, prefix: &str) -> Result<TempDir> {
    let owner_only = Permissions::from_mode(0o700);
    let made = tempfile::Builder::new().prefix(prefix).permissions(owner_only).tempdir_in(parent);
    made.with_context(|| format!("cannot make a folder in {}", parent.display()))
}

/// Replaces a file in one step, with one that only its owner can read.
pub fn write_private(path: &Path, content: &[u8]) -> Result<()> {
    let file = write_temporary_beside(path, content)?;
    file.persist(path).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(())
}

/// Makes a file in one step, which only its owner can read. Fails if there is a file already.
pub fn write_new_private(path: &Path, content: &[u8]) -> Result<()> {
    let file = write_temporary_beside(path, content)?;
    file.persist_noclobber(path).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(())
}

fn write_temporary_beside(path: &Path, content: &[u8]) -> Result<NamedTempFile> {
    let folder = path.parent().unwrap_or(path);
    make_private_dir(folder)?;
    let mut file = NamedTempFile::new_in(folder)?;
    file.write_all(content)?;
    file.as_file().sync_all()?;
    Ok(file)
}
