//! Finds what a worker could plant in `.git`, to make the gateway run a program or read another
//! wiki.
//!
//! Only the sandbox holds against a worker that plants something right after a check. These checks
//! still keep programs from being run at all, work where there is no Landlock, and name the cause.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::Worktree;

/// No setting in these sections of a git config names a program that `Git::command` lets run.
const HARMLESS_SECTIONS: [&str; 10] =
    ["core", "user", "remote", "branch", "receive", "pull", "push", "gc", "pack", "safe"];
const PLAIN_CONFIG: &str = "[core]\n\trepositoryformatversion = 0\n";
const MAX_CONFIG_BYTES: u64 = 64 << 10;

/// The parts of `.git` that must not be symlinks.
const MAIN_PARTS: [&str; 7] =
    ["objects", "objects/pack", "refs", "refs/heads", "HEAD", "index", "config"];
/// The files in `.git` that make git read another repository.
const REDIRECTING_FILES: [&str; 2] = ["commondir", "objects/info/alternates"];

/// Fails if the repository has a symlink or a file that would lead git out of it.
pub fn refuse_ways_out(repo: &Path) -> Result<()> {
    // Collecting the components tidies the path for the messages below.
    let git_dir: PathBuf = repo.join(".git").components().collect();
    refuse_symlink(&git_dir)?;
    for part in MAIN_PARTS {
        refuse_symlink(&git_dir.join(part))?;
    }
    refuse_symlink(repo)?;
    for name in REDIRECTING_FILES {
        let path = repo.join(".git").join(name);
        let is_absent = path.symlink_metadata().is_err();
        ensure!(is_absent, "{} leads to another repository; remove it", path.display());
    }
    Ok(())
}

fn refuse_symlink(path: &Path) -> Result<()> {
    ensure!(!path.is_symlink(), "{} is a symlink, which a wiki may not have", path.display());
    Ok(())
}

/// Replaces a config that could name a program or another file, and keeps it as `config.refused`.
pub fn disarm_config(repo: &Path) -> Result<()> {
    let Some(file) = Worktree::open(repo)?.read(".git/config") else { return Ok(()) };
    let mut text = Vec::new();
    file.take(MAX_CONFIG_BYTES).read_to_end(&mut text)?;
    let was_read_whole = text.len() < MAX_CONFIG_BYTES as usize;
    if was_read_whole && is_harmless(&String::from_utf8_lossy(&text)) {
        return Ok(());
    }
    let config = repo.join(".git/config");
    let refused = repo.join(".git/config.refused");
    tracing::warn!(file = %refused.display(), "a git config that could run programs was set aside");
    fs::rename(&config, refused)?;
    File::create_new(config)?.write_all(PLAIN_CONFIG.as_bytes())?;
    Ok(())
}

/// A section can begin in the middle of a line, so every opening bracket counts as the start of
/// one.
fn is_harmless(config: &str) -> bool {
    config.split('[').skip(1).all(|section| {
        let name = section.split([']', ' ', '\t', '.']).next().unwrap_or_default();
        HARMLESS_SECTIONS.iter().any(|harmless| name.eq_ignore_ascii_case(harmless))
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
