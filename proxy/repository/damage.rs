//! Finds objects that a power cut left empty or cut short, and the way back to the last intact
//! commit.
//!
//! The gateway flushes all that it accepts. This is for what it did not flush: the operator's
//! commits, a worker's write that was under way, and whatever an earlier release left.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use git2::{Commit, ObjectType, Oid};

use super::loose_objects::{self, ID_DIGITS};
use super::objects::TooBig;
use super::transaction_note::TransactionNote;
use super::worktree::{OnDisk, read_short_file};
use super::{Folder, Git, Objects, Unjudged, Worktree, refs, rescue};

/// No more history than this is given up. Older damage is left for the operator, and a backup.
const MAX_COMMITS_GIVEN_UP: usize = 100;
/// `seems_damaged` unpacks no more of the newest objects than this.
const MAX_SAMPLED_OBJECTS: usize = 12;
/// `seems_damaged` unpacks no object whose file is larger than this.
const MAX_SAMPLED_BYTES: u64 = 256 << 10;

const NO_INTACT_COMMIT: &str = "none of the last commits is whole; restore a backup";

/// Takes a quick look for damage: in the loose objects, the last commit and the branch's file.
pub fn seems_damaged(repo: &Path) -> bool {
    let Ok(objects) = Objects::open(repo) else { return false };
    if has_damaged_loose_object(repo) {
        return true;
    }
    let history = DamagedHistory { objects: &objects, damaged: HashSet::new() };
    match objects.head() {
        Ok(Some(head)) => !history.is_intact(head),
        Ok(None) => has_lost_its_branch(&objects),
        Err(_) => true,
    }
}

/// Whether any loose object is empty, or one of the newest does not unpack.
fn has_damaged_loose_object(repo: &Path) -> bool {
    let mut loose = loose_objects::list(repo);
    if loose.iter().any(|object| object.metadata.len() == 0) {
        return true;
    }
    loose.sort_by_key(|object| Reverse(object.metadata.modified().ok()));
    loose
        .iter()
        .take(MAX_SAMPLED_OBJECTS)
        .filter(|object| object.metadata.len() <= MAX_SAMPLED_BYTES)
        .any(|object| loose_objects::is_damaged(repo, object.id))
}

/// A move of the branch back to its last intact commit.
pub struct Rewind {
    /// The commit that the branch was at, or `None` if the branch's own file was damaged.
    pub from: Option<Oid>,
    pub to: Oid,
}

/// Moves the damaged objects to `rescued/`. If the branch needs any that cannot be made again, it
/// is put at its last intact commit, and the working tree is left as it is.
pub fn repair(git: &Git, folder: &Folder) -> Result<Option<Rewind>> {
    let repo = folder.repo();
    let objects = Objects::open(&repo)?;
    let loose_ids = loose_objects::list(&repo).into_iter().map(|object| object.id);
    let mut damaged = loose_ids.filter(|id| loose_objects::is_damaged(&repo, *id)).collect();
    restore_blobs_from_worktree(folder, &objects, &mut damaged)?;

    let history = DamagedHistory { objects: &objects, damaged };
    let branch = objects.branch()?;
    let BranchState { head, last_intact } = history.state_of(&branch)?;
    let rewind = match last_intact {
        Some(to) if head != Some(to) => Some(Rewind { from: head, to }),
        _ => None,
    };
    if let Some(rewind) = &rewind {
        if let Some(head) = head
            && history.damaged.is_empty()
        {
            confirm_objects_are_missing(git, &repo, rewind.to, head)?;
        }
        rewind_branch(folder, &branch, rewind)?;
    }
    for id in &history.damaged {
        rescue::from_repository(folder, OsStr::new(&loose_objects::path_of(*id)))?;
    }

    // The logs, the commit graph and git's index may name what has gone.
    if rewind.is_some() {
        refs::truncate_logs_after(&repo, &branch, last_intact)?;
        let _ = fs::remove_file(repo.join(".git/objects/info/commit-graph"));
    }
    let has_lost_anything = rewind.is_some() || !history.damaged.is_empty();
    if has_lost_anything && let Some(last_intact) = last_intact {
        git.run(&repo, &["read-tree", &last_intact.to_string()])?;
    }
    Ok(rewind)
}

fn rewind_branch(folder: &Folder, branch: &str, rewind: &Rewind) -> Result<()> {
    let repo = folder.repo();
    tracing::error!(
        repository = %repo.display(),
        whole = %rewind.to,
        last = rewind.from.map(|head| head.to_string()),
        "the last commits are damaged: the wiki goes back to its last whole one"
    );
    if let Some(note) = TransactionNote::read(&repo) {
        Unjudged::begin(folder, note.rights, rewind.to)?;
    }
    refs::force(&repo, branch, Some(rewind.to))?;
    // An open transaction began at a commit that is gone, so there is nothing to roll it back to.
    if TransactionNote::exists(&repo) {
        TransactionNote::remove(&repo)?;
    }
    Ok(())
}

/// Whether the file that says where the branch is has been emptied, or has gone while the branch's
/// log stays.
fn has_lost_its_branch(objects: &Objects) -> bool {
    let Ok(branch) = objects.branch() else { return false };
    let git_dir = objects.path.join(".git");
    if let Some(id) = read_short_file(&git_dir.join(&branch)) {
        return id.trim().len() != ID_DIGITS || id.contains('\0');
    }
    if let Some(packed_refs) = read_short_file(&git_dir.join("packed-refs")) {
        return packed_refs.bytes().all(|byte| byte == 0);
    }
    git_dir.join("logs").join(&branch).exists() && matches!(objects.tip(), Ok(None))
}

/// Writes a damaged blob again if a file in the working tree is just what the blob held, and takes
/// it out of `damaged`. That costs no history.
fn restore_blobs_from_worktree(
    folder: &Folder,
    objects: &Objects,
    damaged: &mut HashSet<Oid>,
) -> Result<()> {
    let worktree = Worktree::open(&objects.path)?;
    let Ok(index) = objects.repo.index() else { return Ok(()) };
    for entry in index.iter() {
        let Ok(path) = str::from_utf8(&entry.path) else { continue };
        if damaged.contains(&entry.id) && worktree.inspect(path)? == OnDisk::Blob(entry.id) {
            let object_file = loose_objects::path_of(entry.id);
            rescue::from_repository(folder, OsStr::new(&object_file))?;
            objects.repo.blob_path(&objects.path.join(path))?;
            worktree.sync(std::iter::once(object_file.as_str()))?;
            damaged.remove(&entry.id);
            tracing::warn!(file = path, "a damaged object was made again from the working tree");
        }
    }
    Ok(())
}

/// Fails unless git, too, cannot read the commits after `last_intact`. An object can also seem to
/// be missing when files cannot be opened, so history is not given up on libgit2's word alone.
fn confirm_objects_are_missing(git: &Git, repo: &Path, last_intact: Oid, head: Oid) -> Result<()> {
    let mut folders = fs::read_dir(repo.join(".git/objects"))?.flatten();
    let has_symlink = folders.any(|folder| folder.path().is_symlink());
    ensure!(!has_symlink, ".git/objects has a symlink; remove it");

    let mut walk = git.command(repo);
    walk.args(["rev-list", "--objects", "--quiet", &format!("{last_intact}..{head}")]);
    // A git that was killed has no exit code, and confirms nothing.
    let exit_code = walk.output()?.status.code();
    ensure!(exit_code.is_some_and(|code| code != 0), "git reads commits that the gateway cannot");
    Ok(())
}

/// A repository's history, read without the objects that are known to be damaged.
struct DamagedHistory<'a> {
    objects: &'a Objects,
    damaged: HashSet<Oid>,
}

struct BranchState {
    /// The last accepted commit, or `None` if the branch has no commit or its file is lost.
    head: Option<Oid>,
    /// The commit that the branch can go on from, or `None` if the branch never had a commit.
    last_intact: Option<Oid>,
}

impl DamagedHistory<'_> {
    fn state_of(&self, branch: &str) -> Result<BranchState> {
        let head = self.objects.head();
        if let Ok(Some(head)) = head {
            let last_intact = self.last_intact_commit(branch, head)?;
            return Ok(BranchState { head: Some(head), last_intact: Some(last_intact) });
        }
        if has_lost_its_branch(self.objects) {
            let likely_head = self.newest_readable_tip(None).context(NO_INTACT_COMMIT)?;
            let last_intact = self.last_intact_commit(branch, likely_head)?;
            return Ok(BranchState { head: None, last_intact: Some(last_intact) });
        }
        Ok(BranchState { head: head?, last_intact: None })
    }

    /// Returns the parent of the earliest damaged commit among the last ones, or `head` if none of
    /// them is damaged.
    fn last_intact_commit(&self, branch: &str, head: Oid) -> Result<Oid> {
        let mut newest_first = vec![head];
        let mut oldest = head;
        while newest_first.len() <= MAX_COMMITS_GIVEN_UP
            && let Some(parent) = self.parent_of(branch, oldest)
        {
            newest_first.push(parent);
            oldest = parent;
        }
        match newest_first.iter().rposition(|commit| !self.is_intact(*commit)) {
            Some(earliest_damaged) => {
                newest_first.get(earliest_damaged + 1).copied().context(NO_INTACT_COMMIT)
            }
            None => Ok(head),
        }
    }

    /// Returns a commit's first parent. For a commit that cannot be read, the branch's log is
    /// asked, and failing that the parent is guessed.
    fn parent_of(&self, branch: &str, id: Oid) -> Option<Oid> {
        if let Some(commit) = self.readable_commit(id) {
            return commit.parent_ids().next();
        }
        refs::logged_before(&self.objects.path, branch, id)
            .or_else(|| self.newest_readable_tip(Some(id)))
    }

    fn readable_commit(&self, id: Oid) -> Option<Commit<'_>> {
        if self.damaged.contains(&id) { None } else { self.objects.commit(id).ok() }
    }

    /// Whether a commit, and all that it adds to its first parent, can be read.
    fn is_intact(&self, id: Oid) -> bool {
        let Some(commit) = self.readable_commit(id) else { return false };
        let changes = match self.objects.changes(commit.parent_ids().next(), Some(id)) {
            Ok(changes) => changes,
            // A commit that is too big to compare is not known to be damaged.
            Err(error) => return error.is::<TooBig>(),
        };
        let Ok(odb) = self.objects.repo.odb() else { return false };
        changes
            .iter()
            .filter_map(|change| change.new)
            .filter(|entry| entry.is_file() || entry.is_link())
            .all(|blob| !self.damaged.contains(&blob.id) && odb.exists(blob.id))
    }

    /// Guesses where the branch was, with no log to go by. Returns the newest commit that nothing
    /// is built on, and that is not itself built on `lost` or on a commit that cannot be read.
    fn newest_readable_tip(&self, lost: Option<Oid>) -> Option<Oid> {
        let mut commits = self.all_readable_commits()?;
        let parents: HashSet<Oid> = commits.iter().flat_map(Commit::parent_ids).collect();
        commits.retain(|commit| !parents.contains(&commit.id()));
        commits.sort_by_key(|commit| Reverse(commit.time().seconds()));
        commits.iter().map(Commit::id).find(|tip| !self.is_built_on_damage(*tip, lost))
    }

    fn all_readable_commits(&self) -> Option<Vec<Commit<'_>>> {
        let odb = self.objects.repo.odb().ok()?;
        let mut commits = Vec::new();
        let listed = odb.foreach(|id| {
            if !self.damaged.contains(id)
                && matches!(odb.read_header(*id), Ok((_, ObjectType::Commit)))
                && let Some(commit) = self.readable_commit(*id)
            {
                commits.push(commit);
            }
            // libgit2 goes on with the listing for as long as it gets `true`.
            true
        });
        listed.ok()?;
        Some(commits)
    }

    /// Whether the line of first parents from `tip` soon comes to `lost`, or to a commit that
    /// cannot be read.
    fn is_built_on_damage(&self, tip: Oid, lost: Option<Oid>) -> bool {
        let first_parent = |id: &Oid| self.readable_commit(*id)?.parent_ids().next();
        std::iter::successors(Some(tip), first_parent)
            .take(MAX_COMMITS_GIVEN_UP)
            .any(|id| Some(id) == lost || self.readable_commit(id).is_none())
    }
}
