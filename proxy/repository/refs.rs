//! Moves the wiki's branch, and reads and shortens its log.
//!
//! Refs are written here by git's own locking rule, since libgit2 would not wait for the disk.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use git2::Oid;

use super::durable::{sync_folder_of, write_new};
use super::loose_objects::ID_DIGITS;
use super::worktree::read_short_file;
use super::{Objects, Worktree};

const MAX_LOG_BYTES: u64 = 256 << 20;

/// Moves the branch to `to`. It fails if the branch is no longer at `from`.
pub fn advance(objects: &Objects, from: Option<Oid>, to: Oid) -> Result<()> {
    let update = RefUpdate::lock(&objects.path, &objects.branch()?, &format!("{to}\n"))?;
    if objects.tip().ok() != Some(from) {
        update.abandon()?;
        bail!("the branch was moved by a program that did not take the wiki's lock");
    }
    update.commit()
}

/// Renames the branch so that, at every moment, HEAD names a branch that is at the wiki's commit.
pub fn rename_branch(objects: &Objects, new_name: &str) -> Result<()> {
    let old_name = objects.branch()?;
    let tip = objects.tip()?.context("the wiki has no commits")?;
    write_ref(&objects.path, new_name, &format!("{tip}\n"))?;
    write_ref(&objects.path, "HEAD", &format!("ref: {new_name}\n"))?;
    Ok(objects.repo.find_reference(&old_name)?.delete()?)
}

/// Makes HEAD name `branch`, and puts the branch at `to`, whatever they were before. With no commit
/// to go to, the branch is deleted.
pub fn force(repo: &Path, branch: &str, to: Option<Oid>) -> Result<()> {
    let head = format!("ref: {branch}\n");
    if read_short_file(&repo.join(".git/HEAD")).as_ref() != Some(&head) {
        write_ref(repo, "HEAD", &head)?;
    }
    if let Some(to) = to {
        return write_ref(repo, branch, &format!("{to}\n"));
    }
    let objects = Objects::open(repo)?;
    if let Ok(mut reference) = objects.repo.find_reference(branch) {
        reference.delete()?;
    }
    Ok(())
}

fn write_ref(repo: &Path, name: &str, content: &str) -> Result<()> {
    RefUpdate::lock(repo, name, content)?.commit()
}

/// A ref's new content, waiting in the ref's lock file. No git can move the ref meanwhile.
struct RefUpdate {
    ref_file: PathBuf,
    lock_file: PathBuf,
}

impl RefUpdate {
    fn lock(repo: &Path, name: &str, content: &str) -> Result<Self> {
        ensure!(git2::Reference::is_valid_name(name), "HEAD names no valid branch");
        let git_dir = repo.join(".git");
        let ref_file = git_dir.join(name);
        let lock_file = git_dir.join(format!("{name}.lock"));
        fs::create_dir_all(ref_file.parent().unwrap_or(&git_dir))?;
        write_new(&lock_file, content)?;
        Ok(Self { ref_file, lock_file })
    }

    fn commit(self) -> Result<()> {
        fs::rename(&self.lock_file, &self.ref_file)?;
        sync_folder_of(&self.ref_file)
    }

    fn abandon(self) -> Result<()> {
        Ok(fs::remove_file(&self.lock_file)?)
    }
}

/// Returns the commit that the branch was at before it came to `commit`, according to its log. The
/// gateway's own moves are not in the log.
pub fn logged_before(repo: &Path, branch: &str, commit: Oid) -> Option<Oid> {
    let log = read_log(repo, branch)?;
    let mut newest_first = log.split(|byte| *byte == b'\n').rev().filter_map(LogEntry::parse);
    let entry = newest_first.find(|entry| entry.to == commit && entry.from != entry.to)?;
    if entry.from.is_zero() { None } else { Some(entry.from) }
}

/// Drops the last entries from the logs of HEAD and of the branch: those that name a commit which
/// is not in the history of `kept`.
pub fn truncate_logs_after(repo: &Path, branch: &str, kept: Option<Oid>) -> Result<()> {
    let objects = Objects::open(repo)?;
    let is_kept = |id: Oid| id.is_zero() || kept.is_some_and(|kept| objects.has_ancestor(kept, id));
    let stays = |line: &[u8]| {
        LogEntry::parse(line).is_some_and(|entry| is_kept(entry.from) && is_kept(entry.to))
    };
    for name in ["HEAD", branch] {
        let Some(log) = read_log(repo, name) else { continue };
        let mut lines: Vec<&[u8]> = log.split_inclusive(|byte| *byte == b'\n').collect();
        while lines.last().is_some_and(|line| !stays(line)) {
            lines.pop();
        }
        fs::write(repo.join(".git/logs").join(name), lines.concat())?;
    }
    Ok(())
}

fn read_log(repo: &Path, name: &str) -> Option<Vec<u8>> {
    let file = Worktree::open(repo).ok()?.read(&format!(".git/logs/{name}"))?;
    let mut log = Vec::new();
    file.take(MAX_LOG_BYTES).read_to_end(&mut log).ok()?;
    Some(log)
}

/// One move of a ref. `from` is the zero id if the move made the ref.
struct LogEntry {
    from: Oid,
    to: Oid,
}

impl LogEntry {
    /// A line of the log starts with the two ids, and a space between them.
    fn parse(line: &[u8]) -> Option<Self> {
        let ids = str::from_utf8(line.get(..2 * ID_DIGITS + 1)?).ok()?;
        let (from, to) = ids.split_once(' ')?;
        Some(Self { from: from.parse().ok()?, to: to.parse().ok()? })
    }
}
