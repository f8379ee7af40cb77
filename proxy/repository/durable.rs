//! Small writes that outlast a power cut.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result};

thread_local! {
    /// Whether this thread can write only to folders that no restart keeps. Such a thread need not
    /// wait for the disk.
    pub(super) static IS_DISPOSABLE: Cell<bool> = const { Cell::new(false) };
}

/// Waits until a file or a folder is on disk, unless this thread's writes are disposable.
pub fn flush(file: impl AsFd) -> rustix::io::Result<()> {
    if IS_DISPOSABLE.get() { Ok(()) } else { rustix::fs::fsync(file) }
}

/// Makes a file and puts its content on disk, or leaves no file. The file's name is on disk only
/// after `sync_folder_of`.
pub fn write_new(path: &Path, text: &str) -> Result<()> {
    let mut file =
        File::create_new(path).with_context(|| format!("cannot make {}", path.display()))?;
    if let Err(error) = write_and_flush(&mut file, text) {
        let _ = fs::remove_file(path);
        return Err(error.into());
    }
    Ok(())
}

fn write_and_flush(file: &mut File, text: &str) -> io::Result<()> {
    file.write_all(text.as_bytes())?;
    Ok(flush(file)?)
}

/// Puts on disk that `path` has been made, renamed or removed.
pub fn sync_folder_of(path: &Path) -> Result<()> {
    let folder = File::open(path.parent().unwrap_or(path))?;
    Ok(flush(folder)?)
}
