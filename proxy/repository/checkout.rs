//! Moves the branch, the working tree and git's index to a new commit, as one step.
//!
//! A note of the move is put on disk first. Moving the branch is the moment of commit: after a
//! crash, recovery either finds it unmoved and drops the note, or finishes the rest.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use git2::{DiffDelta, DiffFile, DiffOptions, IndexEntry, IndexTime, Oid};
use rustix::fs::Stat;

use super::durable::{flush, sync_folder_of, write_new};
use super::worktree::{OnDisk, Worktree};
use super::{Change, Entry, Git, Objects, WriteGuard, refs};

/// libgit2 holds a whole blob in memory, so git streams the larger ones.
const LARGEST_IN_MEMORY: u64 = 8 << 20;

/// `changes` is the whole difference between the two commits.
pub struct Move<'a> {
    pub from: Option<Oid>,
    pub to: Oid,
    pub changes: &'a [Change],
}

fn note(repo: &Path) -> PathBuf {
    repo.join(".git/OTTERGATE_MOVE")
}

pub fn is_unfinished(repo: &Path) -> bool {
    note(repo).exists()
}

/// Whether `changes` can be made without overwriting anything that is not committed.
pub fn is_clear_for(objects: &Objects, changes: &[Change]) -> Result<bool> {
    let worktree = Worktree::open(&objects.path)?;
    let Ok(mut index) = objects.repo.index() else { return Ok(false) };
    if index.read(false).is_err() || index.has_conflicts() {
        return Ok(false);
    }
    let removed: Vec<&str> =
        changes.iter().filter(|one| one.new.is_none()).map(|one| one.path.as_str()).collect();
    let is_within =
        |inner: &str, outer: &str| inner.strip_prefix(outer).is_some_and(|r| r.starts_with('/'));
    for Change { path, old, .. } in changes {
        let is_clear = match (worktree.look(path)?, old) {
            (OnDisk::Nothing, _) => true,
            (OnDisk::Blob(id), old) => old.is_some_and(|old| old.id == id),
            (OnDisk::Other, _) => {
                remove_empty_folders(&objects.path.join(path))
                    || removed.iter().any(|gone| is_within(path, gone) || is_within(gone, path))
            }
        };
        let staged = index.get_path(Path::new(path), 0).map(|entry| entry.id);
        if !is_clear || staged != old.map(|old| old.id) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Removes the folders at and below `path` that hold no file, as Otterwiki's renames leave them.
/// Returns whether `path` itself has gone.
fn remove_empty_folders(path: &Path) -> bool {
    if !path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
        return false;
    }
    for entry in fs::read_dir(path).into_iter().flatten().flatten() {
        remove_empty_folders(&entry.path());
    }
    fs::remove_dir(path).is_ok()
}

/// Everything is on disk on return.
pub fn advance(git: &Git, objects: &Objects, _: &WriteGuard, step: &Move<'_>) -> Result<()> {
    let note = note(&objects.path);
    let from = step.from.unwrap_or(Oid::ZERO_SHA1);
    write_new(&note, format!("{from} {}\n", step.to))?;
    sync_folder_of(&note)?;
    if let Err(error) = refs::advance(objects, step.from, step.to) {
        if objects.head()? != Some(step.to) {
            fs::remove_file(&note)?;
        }
        return Err(error);
    }
    check_out(git, objects, step.changes, false)?;
    fs::remove_file(&note)?;
    // This also makes the new index's name last.
    sync_folder_of(&note)
}

pub(super) fn finish(git: &Git, repo: &Path) -> Result<()> {
    let Ok(text) = fs::read_to_string(note(repo)) else { return Ok(()) };
    let objects = Objects::open(repo)?;
    let ids: Vec<Oid> = text.split_whitespace().filter_map(|id| id.parse().ok()).collect();
    if let [from, to] = ids[..]
        && objects.head()? == Some(to)
    {
        tracing::warn!(repository = %repo.display(), "finishing a write that was interrupted");
        let changes = objects.changes(Some(from).filter(|id| !id.is_zero()), Some(to))?;
        check_out(git, &objects, &changes, true)?;
    }
    Ok(fs::remove_file(note(repo))?)
}

/// Makes git's index that of `commit`, however broken it was, and leaves the files as they are.
pub(super) fn reset_index(repo: &Path, commit: Option<Oid>) -> Result<Objects> {
    if Objects::open(repo)?.repo.index().is_err() {
        fs::remove_file(repo.join(".git/index"))?;
    }
    let objects = Objects::open(repo)?;
    let mut index = objects.repo.index()?;
    match commit {
        Some(commit) => index.read_tree(&objects.commit(commit)?.tree()?)?,
        None => index.clear()?,
    }
    index.write()?;
    objects.repo.cleanup_state()?;
    Ok(objects)
}

/// What would make the files that the index lists as it has them.
pub(super) fn back_to_the_index(objects: &Objects) -> Result<Vec<Change>> {
    let mut options = DiffOptions::new();
    options.include_typechange(true).ignore_submodules(true);
    let difference = objects.repo.diff_index_to_workdir(None, Some(&mut options))?;
    let change = |delta: DiffDelta<'_>| {
        let entry = |file: DiffFile<'_>| {
            file.exists().then(|| Entry { id: file.id(), mode: file.mode().into() })
        };
        let path = str::from_utf8(delta.old_file().path_bytes()?).ok()?.into();
        Some(Change { path, old: entry(delta.new_file()), new: entry(delta.old_file()) })
    };
    Ok(difference.deltas().filter_map(change).collect())
}

/// After a crash, a file that has been changed since is left for recovery to commit.
pub(super) fn check_out(
    git: &Git,
    objects: &Objects,
    changes: &[Change],
    after_crash: bool,
) -> Result<()> {
    let worktree = Worktree::open(&objects.path)?;
    let mut index = objects.repo.index()?;
    index.read(false)?;
    let (removals, writes): (Vec<_>, Vec<_>) = changes.iter().partition(|one| one.new.is_none());
    for Change { path, old, new } in removals.into_iter().chain(writes) {
        let is_ours = !after_crash
            || match worktree.look(path)? {
                OnDisk::Blob(id) => old.is_some_and(|old| old.id == id),
                OnDisk::Nothing => true,
                OnDisk::Other => false,
            };
        let Some(new) = *new else {
            if is_ours && objects.path.join(path).symlink_metadata().is_ok() {
                worktree.remove(path)?;
            }
            index.remove_path(Path::new(path))?;
            continue;
        };
        let stat = is_ours.then(|| write(git, objects, &worktree, path, new)).transpose()?;
        index.add(&index_entry(path, new, stat))?;
    }
    index.write()?;
    Ok(flush(File::open(objects.path.join(".git/index"))?)?)
}

fn write(git: &Git, objects: &Objects, tree: &Worktree, path: &str, entry: Entry) -> Result<Stat> {
    if entry.is_link() {
        return tree.link(path, objects.blob(entry.id)?.content());
    }
    tree.write(path, entry.mode & 0o100 != 0, |file| {
        if objects.size(entry.id)? <= LARGEST_IN_MEMORY {
            return Ok(file.write_all(objects.blob(entry.id)?.content())?);
        }
        let mut copy = git.command(&objects.path);
        copy.args(["cat-file", "blob", &entry.id.to_string()]).stdout(file.try_clone()?);
        super::git::output(&mut copy, "cat-file").map(drop)
    })
}

/// The file's times and size spare git from reading it to see that it is unchanged.
fn index_entry(path: &str, entry: Entry, stat: Option<Stat>) -> IndexEntry {
    let field = |get: fn(Stat) -> u32| stat.map_or(0, get);
    let time = |seconds, nanoseconds| IndexTime::new(field(seconds) as i32, field(nanoseconds));
    IndexEntry {
        ctime: time(|stat| stat.st_ctime as u32, |stat| stat.st_ctime_nsec as u32),
        mtime: time(|stat| stat.st_mtime as u32, |stat| stat.st_mtime_nsec as u32),
        dev: field(|stat| stat.st_dev as u32),
        ino: field(|stat| stat.st_ino as u32),
        uid: field(|stat| stat.st_uid),
        gid: field(|stat| stat.st_gid),
        file_size: field(|stat| stat.st_size as u32),
        mode: entry.mode as u32,
        id: entry.id,
        flags: 0,
        flags_extended: 0,
        path: path.into(),
    }
}
