//! A worker's write, from before it begins until it is accepted or rolled back.
//!
//! Otterwiki commits straight to the branch. So a note of the branch's commit is put on disk
//! first, and while the note is there, that commit is the wiki's state: for readers, and for
//! recovery after a crash. Removing the note is the moment of commit.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, ensure};
use git2::Oid;
use serde::{Deserialize, Serialize};

use super::durable::{sync_folder_of, write_new};
use super::folder::read_note;
use super::{
    Author, Change, Folder, Git, Objects, Worktree, WriteGuard, checkout, recovery, refs, tampering,
};
use crate::base::names::UserId;

const NOTE: &str = "transaction";

pub struct Transaction {
    pub(super) branch: String,
    /// `None` in a wiki with no commit.
    pub base: Option<Oid>,
    pub(super) rights: WriterRights,
}

/// Under whose rights its files are judged, if a crash leaves no commit to roll it back to.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum WriterRights {
    User(UserId),
    Unknown,
    /// None of its files may be committed.
    Nobody,
}

/// Beside the repository: a new file in `.git` would drop the wiki's cached pages.
fn note(repo: &Path) -> PathBuf {
    repo.with_file_name(NOTE)
}

impl Transaction {
    /// Whatever was uncommitted is committed first, so that all that follows is the worker's.
    pub fn begin(git: &Git, guard: &WriteGuard, rights: WriterRights) -> Result<Self> {
        let repo = guard.folder().repo();
        let is_in_order = || -> Result<bool> {
            let objects = Objects::open(&repo)?;
            Ok(objects.is_clean()? && recovery::fatal_names(&objects)?.is_empty())
        };
        if recovery::was_interrupted(&repo) || !is_in_order().unwrap_or(false) {
            recovery::put_in_order(git, guard.folder())?;
        }
        Self::note(&repo, rights)
    }

    /// Begins one at the branch's commit, whatever the files are.
    pub(super) fn note(repo: &Path, rights: WriterRights) -> Result<Self> {
        let objects = Objects::open(repo)?;
        let (branch, base) = (objects.branch()?, objects.head()?);
        let (id, writer) = (base.unwrap_or(Oid::ZERO_SHA1), serde_json::to_string(&rights)?);
        write_new(&note(repo), format!("{id} {branch}\n{writer}\n"))?;
        sync_folder_of(&note(repo))?;
        Ok(Self { branch, base, rights })
    }

    pub fn is_open(repo: &Path) -> bool {
        note(repo).symlink_metadata().is_ok()
    }

    /// A note that is not whole was being written, so no worker had begun.
    pub(super) fn read(repo: &Path) -> Option<Self> {
        let text = read_note(&note(repo))?;
        let mut lines = text.strip_suffix('\n')?.lines();
        let (base, branch) = lines.next()?.split_once(' ')?;
        let rights = lines.next().map_or(Ok(WriterRights::Unknown), serde_json::from_str).ok()?;
        let base = Some(base.parse::<Oid>().ok()?).filter(|id| !id.is_zero());
        Some(Self { branch: branch.into(), base, rights })
    }

    /// The commit that the worker has moved the branch to, if it has. Files that it wrote and did
    /// not commit would be shown all the same, so they are committed for it.
    pub fn outcome(&self, git: &Git, objects: &Objects, author: &Author) -> Result<Option<Oid>> {
        ensure!(objects.checked_out_branch()? == self.branch, "a worker changed the branch");
        if !objects.is_clean()? {
            tampering::disarm_config(&objects.path)?;
            recovery::commit_everything(git, &objects.path, author, "Update")?;
        }
        let tip = objects.tip()?;
        ensure!(tip.is_some() || self.base.is_none(), "a worker deleted the branch");
        Ok(tip.filter(|_| tip != self.base))
    }

    /// Whether a file that git knows of has gone, and no commit says so.
    pub fn has_lost_files(&self, objects: &Objects) -> Result<bool> {
        Ok(recovery::lacks_index(&objects.path)
            || checkout::back_to_the_index(objects)?.iter().any(|change| change.old.is_none()))
    }

    /// Puts `trailer` at the end of each message up to `tip`, and returns the new tip.
    pub fn add_trailer(&self, objects: &Objects, tip: Oid, trailer: &str) -> Result<Oid> {
        let tip = objects.with_trailer(self.base, tip, trailer)?;
        refs::force(&objects.path, &self.branch, Some(tip)).map(|()| tip)
    }

    /// Makes the commits up to `tip` the wiki's state. They, the working tree and the index are on
    /// disk on return.
    pub fn commit(&self, objects: &Objects, tip: Oid) -> Result<()> {
        for id in objects.commits_between(self.base, tip)? {
            let parent = objects.commit(id)?.parent_ids().next();
            objects.sync_commit(id, &objects.changes(parent, Some(id))?)?;
        }
        let changes = objects.changes(self.base, Some(tip))?;
        self.sync(&objects.path, changes.iter().map(|change| change.path.as_str()))?;
        Self::forget(&objects.path)
    }

    /// For one that left the branch where it was. git may still have moved its file, as `gc` does.
    pub fn end(&self, repo: &Path) -> Result<()> {
        self.sync(repo, std::iter::empty())?;
        Self::forget(repo)
    }

    pub(super) fn forget(repo: &Path) -> Result<()> {
        fs::remove_file(note(repo))?;
        sync_folder_of(&note(repo))
    }

    /// Leaves nothing of what the worker did: no file, no commit and no object.
    pub fn roll_back(&self, git: &Git, guard: &WriteGuard) -> Result<()> {
        guard.note_rollback();
        recovery::disarm(&guard.folder().repo())?;
        self.undo(git, guard.folder(), false)
    }

    /// Rolls back one that a crash left open. Nobody could hand its text back, so the files that it
    /// wrote, or that were put there since, are kept in `rescued/`.
    pub(super) fn recover(git: &Git, folder: &Folder) -> Result<()> {
        let repo = folder.repo();
        match Self::read(&repo) {
            Some(open) if !open.has_been_built_on(&repo) => {
                tracing::warn!(repository = %repo.display(), "rolling back a write that was interrupted");
                open.undo(git, folder, true)
            }
            _ if Self::is_open(&repo) => Self::forget(&repo),
            _ => Ok(()),
        }
    }

    /// Whether the operator has committed by hand since the crash.
    fn has_been_built_on(&self, repo: &Path) -> bool {
        let look = || -> Result<bool> {
            let objects = Objects::open(repo)?;
            let Some(tip) = objects.tip()?.filter(|tip| Some(*tip) != self.base) else {
                return Ok(false);
            };
            Ok(objects.commit(tip)?.committer().email_bytes() != Author::gateway().email.as_bytes())
        };
        look().unwrap_or(false)
    }

    /// No step has git read the files, since a `.gitattributes` among them can make it fail.
    pub(super) fn undo(&self, git: &Git, folder: &Folder, rescue: bool) -> Result<()> {
        let repo = folder.repo();
        let began = note(&repo).symlink_metadata().and_then(|file| file.modified());
        let is_untouched = || -> Result<bool> {
            let objects = Objects::open(&repo)?;
            let is_in_place = objects.checked_out_branch()? == self.branch;
            Ok(is_in_place && objects.tip()? == self.base && objects.is_clean()?)
        };
        if !is_untouched().unwrap_or(false) {
            refs::force(&repo, &self.branch, self.base)?;
            refs::forget_after(&repo, &self.branch, self.base)?;
            let objects = checkout::reset_index(&repo, self.base)?;
            remove_untracked(git, folder, rescue)?;
            let changes = checkout::back_to_the_index(&objects)?;
            for Change { path, .. } in changes.iter().filter(|one| rescue && one.old.is_some()) {
                recovery::rescue(folder, OsStr::new(path))?;
            }
            // A folder that has taken a file's place has been emptied, but is still in the way.
            for Change { path, .. } in changes.iter().filter(|one| one.new.is_some()) {
                if repo.join(path).symlink_metadata().is_ok_and(|found| found.is_dir()) {
                    fs::remove_dir_all(repo.join(path))?;
                }
            }
            checkout::check_out(git, &objects, &changes, false)?;
        }
        // An unreachable object would count against the plan, and keep refused text on disk.
        prune(git, &repo, began.unwrap_or(SystemTime::UNIX_EPOCH));
        self.end(&repo)
    }

    fn sync<'a>(&self, repo: &Path, files: impl Iterator<Item = &'a str>) -> Result<()> {
        let branch = format!(".git/{}", self.branch);
        let own = [branch.as_str(), ".git/packed-refs", ".git/index"];
        let files: Vec<&str> = files.collect();
        Worktree::open(repo)?.sync(own.into_iter().chain(files))
    }
}

/// New folders go first, and whole: a path in one can be too long for git to remove it.
fn remove_untracked(git: &Git, folder: &Folder, rescue: bool) -> Result<()> {
    let repo = folder.repo();
    // The second listing finds what is in a folder that has taken the place of a file.
    for grouping in ["--directory", "--no-directory"] {
        let added = git.run(&repo, &["ls-files", "--others", "-z", grouping])?;
        let added = added.split(|byte| *byte == 0).filter(|path| !path.is_empty());
        for path in added.clone() {
            match path.strip_suffix(b"/") {
                _ if rescue => recovery::rescue(folder, OsStr::from_bytes(path))?,
                Some(path) => fs::remove_dir_all(repo.join(OsStr::from_bytes(path)))?,
                None => fs::remove_file(repo.join(OsStr::from_bytes(path)))?,
            }
        }
        Worktree::open(&repo)?.sync(added.filter_map(|path| str::from_utf8(path).ok()))?;
    }
    git.run(&repo, &["clean", "--quiet", "-ffdx"]).map(drop)
}

/// Removes the loose objects that were written since `time` and that nothing refers to. Older
/// ones may be the operator's.
fn prune(git: &Git, repo: &Path, time: SystemTime) {
    let unreachable = git.run(repo, &["prune", "--dry-run"]).unwrap_or_default();
    for line in String::from_utf8_lossy(&unreachable).lines() {
        let Some(id) = line.get(..40).and_then(|id| id.parse().ok()) else { continue };
        let file = repo.join(super::objects::loose_file(id));
        if file.symlink_metadata().and_then(|file| file.modified()).is_ok_and(|at| at >= time) {
            let _ = fs::remove_file(file);
        }
    }
}
