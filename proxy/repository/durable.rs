//! Small writes that outlast a power cut.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};

/// Its name lasts only after `sync_folder_of`.
pub fn write_new(path: &Path, text: String) -> Result<()> {
    let mut file =
        File::create_new(path).with_context(|| format!("cannot make {}", path.display()))?;
    let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
    Ok(written.inspect_err(|_| drop(fs::remove_file(path)))?)
}

pub fn sync_folder_of(path: &Path) -> Result<()> {
    Ok(File::open(path.parent().unwrap_or(path))?.sync_all()?)
}
