//! Installs `otterwiki.plugins` in a folder of their own, so that no Python is changed, and no
//! package that they bring replaces a pinned one.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Result, ensure};

use super::install::{COMPLETE_MARK, Python, cache_folder, wait_for_other_installs};
use crate::base::programs::without_our_secrets;
use crate::base::secret::Digest;

/// Installs the plugins unless they are installed, and returns their folder. Returns `None` if
/// there are no plugins. This blocks.
pub fn ensure(python: &Python, plugins: &[String]) -> Result<Option<PathBuf>> {
    if plugins.is_empty() {
        return Ok(None);
    }
    let folder = folder_for(python, plugins)?;
    let is_installed = || folder.join(COMPLETE_MARK).exists();
    if is_installed() {
        return Ok(Some(folder));
    }
    let _lock = wait_for_other_installs()?;
    if !is_installed() {
        install(python, plugins, &folder)?;
    }
    Ok(Some(folder))
}

/// The folder is named after all that goes into it, so that a plugin on this disk is installed
/// again when it has changed.
fn folder_for(python: &Python, plugins: &[String]) -> Result<PathBuf> {
    let mut inputs = vec![python.path().canonicalize()?.display().to_string()];
    for plugin in plugins {
        inputs.push(plugin.clone());
        if Path::new(plugin).is_absolute() {
            add_file_hashes(Path::new(plugin), &mut inputs)?;
        }
    }
    let hash = Digest::of(inputs.join("\n")).to_hex();
    Ok(cache_folder()?.join(format!("plugins-{}", &hash[..12])))
}

fn add_file_hashes(path: &Path, hashes: &mut Vec<String>) -> Result<()> {
    if !path.is_dir() {
        if let Ok(bytes) = fs::read(path) {
            hashes.push(Digest::of(bytes).to_hex());
        }
        return Ok(());
    }
    let mut entries = fs::read_dir(path)?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let name = entry.file_name().to_string_lossy().into_owned();
        // pip builds in the plugin's own folder, and what it leaves there is no change.
        let is_generated = name.starts_with('.')
            || name.ends_with(".egg-info")
            || matches!(&*name, "build" | "__pycache__" | "venv");
        if !is_generated && !entry.file_type()?.is_symlink() {
            add_file_hashes(&entry.path(), hashes)?;
        }
    }
    Ok(())
}

fn install(python: &Python, plugins: &[String], folder: &Path) -> Result<()> {
    eprintln!("Installing otterwiki.plugins into {}", folder.display());
    let _ = fs::remove_dir_all(folder);
    let log_path = folder.with_extension("log");
    let log = File::create(&log_path)?;
    let status = without_our_secrets(python.path())
        .args(["-I", "-m", "pip", "install", "--no-input", "--disable-pip-version-check"])
        .arg("--target")
        .arg(folder)
        .arg("--")
        .args(plugins)
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log)
        .status()?;
    ensure!(
        status.success(),
        "pip could not install otterwiki.plugins; see {}",
        log_path.display()
    );
    Ok(fs::write(folder.join(COMPLETE_MARK), "")?)
}
