//! Moves the branch, the working tree and git's index to a new commit, as one step.
//!
//! A note of the move is put on disk first. Moving the branch is the moment of commit: after a
//! crash, recovery either finds the branch unmoved and drops the note, or finishes the rest.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use git2::{IndexEntry, IndexTime, Oid};
use rustix::fs::Stat;

use super::durable::{flush, sync_folder_of, write_new};
use super::folder::entries_of;
use super::git::output;
use super::objects::are_nested;
use super::worktree::{OnDisk, Worktree};
use super::{Change, Entry, Git, Objects, WriteGuard, refs};

/// libgit2 holds a whole blob in memory, so git streams the larger ones.
const MAX_BYTES_IN_MEMORY: u64 = 8 << 20;

/// A move of the branch from one commit to another.
pub struct BranchMove<'a> {
    pub from: Option<Oid>,
    pub to: Oid,
    /// The whole difference between the two commits.
    pub changes: &'a [Change],
}

/// Which files in the working tree a checkout may replace or remove.
#[derive(Clone, Copy)]
pub(super) enum Overwrite {
    Always,
    /// A file that is not as the old commit has it is left alone, for recovery to commit.
    IfUnchanged,
}

/// The note holds the ids of the commits that the branch moves from and to.
fn note_file(repo: &Path) -> PathBuf {
    repo.join(".git/OTTERGATE_MOVE")
}

/// Whether a move of the branch is under way, or was cut short.
pub fn is_unfinished(repo: &Path) -> bool {
    note_file(repo).exists()
}

/// Whether `changes` can be made without overwriting anything that is not committed. Empty folders
/// that are in the way are removed.
pub fn is_clear_for(objects: &Objects, changes: &[Change]) -> Result<bool> {
    let worktree = Worktree::open(&objects.path)?;
    let Ok(mut index) = objects.repo.index() else { return Ok(false) };
    if index.read(false).is_err() || index.has_conflicts() {
        return Ok(false);
    }
    let removals: Vec<&Change> = changes.iter().filter(|change| change.new.is_none()).collect();
    for Change { path, old, .. } in changes {
        let committed = old.map(|old| old.id);
        let is_clear = match worktree.inspect(path)? {
            OnDisk::Nothing => true,
            OnDisk::Blob(id) => committed == Some(id),
            OnDisk::Other => {
                remove_empty_folders(&objects.path.join(path))
                    || removals.iter().any(|removal| are_nested(path, &removal.path))
            }
        };
        let staged = index.get_path(Path::new(path), 0).map(|entry| entry.id);
        if !is_clear || staged != committed {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Removes the folders at and below `path` that hold no file, as Otterwiki's renames leave them.
/// Returns whether `path` itself has gone.
fn remove_empty_folders(path: &Path) -> bool {
    if !path.symlink_metadata().is_ok_and(|metadata| metadata.is_dir()) {
        return false;
    }
    for entry in entries_of(path) {
        remove_empty_folders(&entry.path());
    }
    fs::remove_dir(path).is_ok()
}

/// Moves the branch and checks the changes out. Everything is on disk on return.
pub fn advance(
    git: &Git,
    objects: &Objects,
    _guard: &WriteGuard,
    update: &BranchMove<'_>,
) -> Result<()> {
    let note = note_file(&objects.path);
    let from = update.from.unwrap_or(Oid::ZERO_SHA1);
    write_new(&note, &format!("{from} {}\n", update.to))?;
    sync_folder_of(&note)?;
    if let Err(error) = refs::advance(objects, update.from, update.to) {
        // If the branch has moved all the same, recovery needs the note to finish the checkout.
        if objects.head()? != Some(update.to) {
            fs::remove_file(&note)?;
        }
        return Err(error);
    }
    check_out(git, objects, update.changes, Overwrite::Always)?;
    fs::remove_file(&note)?;
    // git's index is in the same folder as the note, so this puts the new index's name on disk too.
    sync_folder_of(&note)
}

/// Finishes a move that was cut short, if it had got as far as moving the branch, and drops its
/// note.
pub(super) fn finish_after_crash(git: &Git, repo: &Path) -> Result<()> {
    let Ok(note) = fs::read_to_string(note_file(repo)) else { return Ok(()) };
    let objects = Objects::open(repo)?;
    let ids: Vec<Oid> = note.split_whitespace().filter_map(|id| id.parse().ok()).collect();
    if let [from, to] = ids[..]
        && objects.head()? == Some(to)
    {
        tracing::warn!(repository = %repo.display(), "finishing a write that was interrupted");
        let from = if from.is_zero() { None } else { Some(from) };
        let changes = objects.changes(from, Some(to))?;
        check_out(git, &objects, &changes, Overwrite::IfUnchanged)?;
    }
    Ok(fs::remove_file(note_file(repo))?)
}

/// Makes `changes` in the working tree and in git's index. The index gets every change, even where
/// `overwrite` spares the file.
pub(super) fn check_out(
    git: &Git,
    objects: &Objects,
    changes: &[Change],
    overwrite: Overwrite,
) -> Result<()> {
    let worktree = Worktree::open(&objects.path)?;
    let mut index = objects.repo.index()?;
    index.read(false)?;
    // Removals go first, since a new file or folder may take the name of one that goes.
    let removals = changes.iter().filter(|change| change.new.is_none());
    let writes = changes.iter().filter(|change| change.new.is_some());
    for change in removals.chain(writes) {
        let path = &change.path;
        let may_overwrite = match overwrite {
            Overwrite::Always => true,
            Overwrite::IfUnchanged => is_unchanged_or_absent(&worktree, change)?,
        };
        match change.new {
            Some(new) if may_overwrite => {
                let stat = write_entry(git, objects, &worktree, path, new)?;
                index.add(&with_stat(index_entry(path, new), &stat))?;
            }
            Some(new) => index.add(&index_entry(path, new))?,
            None => {
                if may_overwrite && objects.path.join(path).symlink_metadata().is_ok() {
                    worktree.remove(path)?;
                }
                index.remove_path(Path::new(path))?;
            }
        }
    }
    index.write()?;
    let index_file = File::open(objects.path.join(".git/index"))?;
    Ok(flush(index_file)?)
}

/// Whether the working tree has what `change` starts from, or nothing, at the change's path.
fn is_unchanged_or_absent(worktree: &Worktree, change: &Change) -> Result<bool> {
    Ok(match worktree.inspect(&change.path)? {
        OnDisk::Blob(id) => change.old.is_some_and(|old| old.id == id),
        OnDisk::Nothing => true,
        OnDisk::Other => false,
    })
}

fn write_entry(
    git: &Git,
    objects: &Objects,
    worktree: &Worktree,
    path: &str,
    entry: Entry,
) -> Result<Stat> {
    if entry.is_link() {
        return worktree.link(path, objects.blob(entry.id)?.content());
    }
    worktree.write(path, entry.is_executable(), |file| copy_blob(git, objects, entry.id, file))
}

fn copy_blob(git: &Git, objects: &Objects, blob: Oid, file: &mut File) -> Result<()> {
    if objects.size(blob)? <= MAX_BYTES_IN_MEMORY {
        file.write_all(objects.blob(blob)?.content())?;
    } else {
        let mut command = git.command(&objects.path);
        command.args(["cat-file", "blob", &blob.to_string()]).stdout(file.try_clone()?);
        output(&mut command, "cat-file")?;
    }
    Ok(())
}

/// Returns an entry with no times and no size, so git reads the file to see whether it differs.
fn index_entry(path: &str, entry: Entry) -> IndexEntry {
    IndexEntry {
        ctime: IndexTime::new(0, 0),
        mtime: IndexTime::new(0, 0),
        dev: 0,
        ino: 0,
        uid: 0,
        gid: 0,
        file_size: 0,
        mode: entry.mode as u32,
        id: entry.id,
        flags: 0,
        flags_extended: 0,
        path: path.into(),
    }
}

/// Adds the file's times and size, which spare git from reading it to see that it is unchanged.
fn with_stat(entry: IndexEntry, stat: &Stat) -> IndexEntry {
    IndexEntry {
        ctime: IndexTime::new(stat.st_ctime as i32, stat.st_ctime_nsec as u32),
        mtime: IndexTime::new(stat.st_mtime as i32, stat.st_mtime_nsec as u32),
        dev: stat.st_dev as u32,
        ino: stat.st_ino as u32,
        uid: stat.st_uid,
        gid: stat.st_gid,
        file_size: stat.st_size as u32,
        ..entry
    }
}
