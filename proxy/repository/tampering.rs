//! What a worker could plant in `.git`, to make the gateway run a program or read another wiki.
//!
//! The sandbox is what holds against a worker that is quick. This keeps programs from being run at
//! all, holds where there is no Landlock, and names the cause.

use std::fs;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, ensure};

use super::Worktree;

/// None of these names a program that `Git::command` lets run.
const HARMLESS: [&str; 10] =
    ["core", "user", "remote", "branch", "receive", "pull", "push", "gc", "pack", "safe"];
const PLAIN_CONFIG: &str = "[core]\n\trepositoryformatversion = 0\n";
const MAX_CONFIG_BYTES: u64 = 64 << 10;

pub fn refuse_ways_out(repo: &Path) -> Result<()> {
    let git = repo.join(".git");
    let inner = ["", "objects", "objects/pack", "refs", "refs/heads", "HEAD", "index", "config"];
    let paths = inner.into_iter().map(|name| git.join(name).components().collect());
    for path in paths.chain([repo.to_owned()]) {
        ensure!(!path.is_symlink(), "{} is a symlink, which a wiki may not have", path.display());
    }
    for path in ["commondir", "objects/info/alternates"].map(|name| git.join(name)) {
        let is_absent = path.symlink_metadata().is_err();
        ensure!(is_absent, "{} leads to another repository; remove it", path.display());
    }
    Ok(())
}

/// A config that could name a program or another file is set aside as `config.refused`.
pub fn disarm_config(repo: &Path) -> Result<()> {
    let (worktree, mut text) = (Worktree::open(repo)?, Vec::new());
    let Some(file) = worktree.read(".git/config") else { return Ok(()) };
    file.take(MAX_CONFIG_BYTES).read_to_end(&mut text)?;
    if text.len() < MAX_CONFIG_BYTES as usize && is_harmless(&String::from_utf8_lossy(&text)) {
        return Ok(());
    }
    let (config, refused) = (repo.join(".git/config"), repo.join(".git/config.refused"));
    tracing::warn!(file = %refused.display(), "a git config that could run programs was set aside");
    fs::rename(&config, refused)?;
    Ok(std::io::Write::write_all(&mut fs::File::create_new(config)?, PLAIN_CONFIG.as_bytes())?)
}

/// A section can begin in the middle of a line, so every bracket counts as one.
fn is_harmless(config: &str) -> bool {
    config.split('[').skip(1).all(|rest| {
        let name = rest.split([']', ' ', '\t', '.']).next().unwrap_or_default();
        HARMLESS.iter().any(|known| name.eq_ignore_ascii_case(known))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_is_found_however_it_is_written() {
        assert!(is_harmless("[core]\nbare = false\n[Remote \"origin\"]\nurl = x\n"));
        for config in ["[filter \"a\"]", "[core] [FILTER.a] clean = x", "[include]", "[gpg]"] {
            assert!(!is_harmless(config), "{config}");
        }
    }
}
