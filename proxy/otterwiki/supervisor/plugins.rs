//! Installs `otterwiki.plugins` in a folder of their own, so that no Python is changed, and no
//! package that they bring replaces a pinned one.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Result, ensure};

use super::install::{Python, cache_folder, wait_for_other_installs};
use crate::base::programs::without_our_secrets;
use crate::base::secret::Digest;

/// The folder, if there are any. It blocks.
pub fn ensure(python: &Python, plugins: &[String]) -> Result<Option<PathBuf>> {
    if plugins.is_empty() {
        return Ok(None);
    }
    let mut sources = vec![python.path().canonicalize()?.display().to_string()];
    for plugin in plugins {
        sources.push(plugin.clone());
        if Path::new(plugin).is_absolute() {
            fingerprint(Path::new(plugin), &mut sources)?;
        }
    }
    let folder =
        cache_folder()?.join(format!("plugins-{}", &Digest::of(sources.join("\n")).to_hex()[..12]));
    if folder.join("complete").exists() {
        return Ok(Some(folder));
    }
    let _lock = wait_for_other_installs()?;
    if !folder.join("complete").exists() {
        eprintln!("Installing otterwiki.plugins into {}", folder.display());
        let _ = fs::remove_dir_all(&folder);
        let log = folder.with_extension("log");
        let output = File::create(&log)?;
        let mut pip = without_our_secrets(python.path());
        pip.args([
            "-I",
            "-m",
            "pip",
            "install",
            "--no-input",
            "--disable-pip-version-check",
            "--target",
        ]);
        pip.arg(&folder)
            .arg("--")
            .args(plugins)
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output);
        ensure!(
            pip.status()?.success(),
            "pip could not install otterwiki.plugins; see {}",
            log.display()
        );
        fs::write(folder.join("complete"), "")?;
    }
    Ok(Some(folder))
}

/// A plugin on this disk is installed again when it has changed. pip builds in its folder.
fn fingerprint(path: &Path, sources: &mut Vec<String>) -> Result<()> {
    if !path.is_dir() {
        sources.extend(fs::read(path).map(|bytes| Digest::of(bytes).to_hex()));
        return Ok(());
    }
    let mut entries = fs::read_dir(path)?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let name = entry.file_name().to_string_lossy().into_owned();
        let is_made = name.starts_with('.')
            || name.ends_with(".egg-info")
            || matches!(&*name, "build" | "__pycache__" | "venv");
        if !is_made && !entry.file_type()?.is_symlink() {
            fingerprint(&entry.path(), sources)?;
        }
    }
    Ok(())
}
