//! Tries whether Otterwiki loads with the operator's plugins and shows a page, for
//! `ottergate check`.

use anyhow::{Result, bail};

use super::{Python, launcher, overrides, plugins};
use crate::config::Config;
use crate::repository::Git;

/// An error quotes this many of the last lines that Python wrote to standard error.
const QUOTED_LINES: usize = 6;

/// Returns the names of the plugins. This blocks.
pub fn try_otterwiki(config: &Config, python: &Python) -> Result<String> {
    let folder = tempfile::tempdir()?;
    let git = Git::find()?;
    let plugin_folder = plugins::ensure(python, &config.otterwiki.plugins)?;
    overrides::unpack(folder.path(), config.otterwiki.custom_dir.as_deref())?;
    let environment = launcher::environment(config, &git, plugin_folder);
    let output = launcher::command(python, folder.path(), &environment).arg("--trial").output()?;
    if !output.status.success() {
        let stderr = String::from_utf8_lossy(&output.stderr);
        let lines: Vec<&str> = stderr.lines().collect();
        let last_lines = &lines[lines.len().saturating_sub(QUOTED_LINES)..];
        bail!("Otterwiki does not run in {}:\n{}", python.path().display(), last_lines.join("\n"));
    }
    let stdout = String::from_utf8_lossy(&output.stdout);
    Ok(stdout.lines().next_back().unwrap_or_default().into())
}
