//! Puts a repository in order after a crash, or after someone's work by hand, without discarding
//! any text.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use super::damage::{self, WentBack};
use super::git::output;
use super::{Author, Folder, Git, Objects, Transaction, Unjudged, WriteGuard, checkout, tampering};
use crate::base::clock::Time;
use crate::markdown::names;

/// A lock file younger than this may belong to an operator's own git command.
const LOCK_GRACE: Duration = Duration::from_secs(2);

/// GitPython pipes a commit to `git hash-object`, which stores an empty one if the worker dies
/// first. Nothing refers to it, but `git fsck` fails on it.
const EMPTY_COMMIT: &str = ".git/objects/dc/f5b16e76cce7425d0beaef62d79a7d10fce1f5";

const MESSAGE: &str = "Recover changes that were not committed";

pub fn recover(git: &Git, guard: &WriteGuard) -> Result<()> {
    if Transaction::is_open(&guard.folder().repo()) {
        guard.note_rollback();
    }
    guard.folder().sandbox().run(|| put_in_order(git, guard.folder()))
}

/// The caller has the wiki's lock, and is in its sandbox.
pub fn put_in_order(git: &Git, folder: &Folder) -> Result<()> {
    if folder.is_a_replica() {
        return super::replica::put_in_order(git, folder);
    }
    let repo = folder.repo();
    disarm(&repo)?;
    let went_back = damage::is_suspected(&repo).then(|| damage::repair(git, folder));
    // What is not damaged can still be read, and written.
    let went_back = went_back.transpose().unwrap_or_else(|error| {
        tracing::error!(repository = %repo.display(), error = format!("{error:#}"), "a damaged wiki was not repaired");
        None
    });
    Transaction::recover(git, folder)?;
    if repo.join(".git/REVERT_HEAD").exists() {
        git.run(&repo, &["revert", "--quit"])?;
    }
    Unjudged::set_aside(git, folder)?;
    let mut changes = status(git, &repo)?;
    if checkout::is_unfinished(&repo) {
        checkout::finish(git, &repo)?;
        changes = status(git, &repo)?;
    }
    if let Some(WentBack { from, to }) = went_back.flatten() {
        let message = format!(
            "Recover from damaged commits\n\nThe commits after {to:.7} were damaged on disk, as by \
             a power cut. The history goes on from there, and the pages keep their text.{}",
            from.map_or(String::new(), |last| format!(" The last of them was {last}."))
        );
        stage_everything(git, folder, &changes)?;
        git.commit(&repo, &Author::gateway(), &message)?;
    } else if !changes.is_empty() {
        tracing::warn!(repository = %repo.display(), "committing changes that were left uncommitted");
        // The index and the tree can hold different texts. Each gets its commit.
        commit_index(git, &repo, &Author::gateway(), MESSAGE)?;
        stage_everything(git, folder, &changes)?;
        commit_index(git, &repo, &Author::gateway(), MESSAGE)?;
    }
    rename_fatal_names(git, &repo).map(drop)
}

/// Makes it safe, and possible, to run git after a worker.
pub(super) fn disarm(repo: &Path) -> Result<()> {
    tampering::refuse_ways_out(repo)?;
    tampering::disarm_config(repo)?;
    remove_stale_locks(repo)?;
    let _ = fs::remove_file(repo.join(EMPTY_COMMIT));
    Ok(())
}

/// Each entry is two letters, a space, a path and a NUL. A broken or missing index is made again.
pub(super) fn status(git: &Git, repo: &Path) -> Result<Vec<u8>> {
    let status = || {
        let plain = ["status", "--porcelain", "-z", "--no-renames", "--ignored"];
        git.run(repo, &[&plain[..], &["--untracked-files=all", "--ignore-submodules=all"]].concat())
    };
    // Removing it first could leave none.
    let rebuild_index = || {
        tracing::warn!(repository = %repo.display(), "rebuilding the git index");
        git.run(repo, &["read-tree", "HEAD"])
    };
    if lacks_index(repo) && Objects::open(repo)?.tip()?.is_some() {
        rebuild_index()?;
    }
    status().or_else(|_| rebuild_index().and_then(|_| status()))
}

fn stage_everything(git: &Git, folder: &Folder, status: &[u8]) -> Result<()> {
    let repo = folder.repo();
    for entry in status.split(|byte| *byte == 0) {
        if let [_, b'M', b' ', path @ ..] = entry {
            restore_if_emptied(git, &repo, OsStr::from_bytes(path))?;
        }
    }
    add_all(git, &repo).or_else(|_| add_one_by_one(git, folder))
}

pub(super) fn commit_everything(
    git: &Git,
    repo: &Path,
    author: &Author,
    message: &str,
) -> Result<()> {
    add_all(git, repo)?;
    commit_index(git, repo, author, message)
}

/// Submodules are forgotten first: `git add` would run git in each, under a config that nobody has
/// looked at.
fn add_all(git: &Git, repo: &Path) -> Result<()> {
    let index = git.run(repo, &["ls-files", "--stage", "-z"])?;
    for entry in index.split(|byte| *byte == 0).filter(|entry| entry.starts_with(b"160000 ")) {
        let path =
            OsStr::from_bytes(entry.splitn(2, |byte| *byte == b'\t').last().unwrap_or_default());
        let mut remove = git.command(repo);
        output(remove.args(["update-index", "--force-remove", "--"]).arg(path), "update-index")?;
    }
    git.run(repo, &["add", "--all", "--force"]).map(drop)
}

/// A file whose name git refuses is rescued.
fn add_one_by_one(git: &Git, folder: &Folder) -> Result<()> {
    let repo = folder.repo();
    git.run(&repo, &["add", "--update"])?;
    let untracked = git.run(&repo, &["ls-files", "--others", "-z"])?;
    for path in
        untracked.split(|byte| *byte == 0).filter(|path| !path.is_empty()).map(OsStr::from_bytes)
    {
        if !git.command(&repo).args(["add", "--force", "--"]).arg(path).output()?.status.success() {
            rescue(folder, path)?;
        }
    }
    Ok(())
}

/// Moves a file out of the repository, to `rescued/` beside it.
pub(super) fn rescue(folder: &Folder, path: &OsStr) -> Result<()> {
    rescue_from(folder, &folder.repo(), path)
}

pub(super) fn rescue_from(folder: &Folder, tree: &Path, path: &OsStr) -> Result<()> {
    let rescued = folder.path().join("rescued");
    let to = rescued.join(Time::now().0.to_string()).join(path);
    fs::create_dir_all(to.parent().unwrap_or(&rescued))?;
    fs::rename(tree.join(path), &to)?;
    tracing::warn!(file = %to.display(), "a file that the wiki cannot keep was moved");
    Ok(())
}

/// The files and folders at the top that make Otterwiki fail for the whole wiki.
pub(super) fn fatal_names(objects: &Objects) -> Result<Vec<String>> {
    let Some(head) = objects.head()? else { return Ok(Vec::new()) };
    let tree = objects.commit(head)?.tree()?;
    let fatal = |entry: git2::TreeEntry<'_>| {
        str::from_utf8(entry.name_bytes()).ok().filter(|name| names::is_fatal(name)).map(Into::into)
    };
    Ok(tree.iter().filter_map(fatal).collect())
}

/// `q: x.md` becomes `q - x.md`, and its folder goes with it. Returns the commit's message.
pub fn rename_fatal_names(git: &Git, repo: &Path) -> Result<Option<String>> {
    let mut renamed = Vec::new();
    let mut stems = fatal_names(&Objects::open(repo)?)?;
    stems.iter_mut().for_each(|name| name.truncate(name.strip_suffix(".md").unwrap_or(name).len()));
    stems.sort();
    stems.dedup();
    for old in stems {
        let exists = |name: &String| !name.is_empty() && repo.join(name).symlink_metadata().is_ok();
        let files = |stem: &str| [format!("{stem}.md"), stem.to_owned()];
        let plain: String = old.replacen(':', " -", 1).replace('\\', "-");
        let plain =
            if plain.is_empty() { "unnamed" } else { &plain[..plain.floor_char_boundary(240)] };
        let numbered = (2..).map(|number| format!("{plain} {number}"));
        let mut choices = std::iter::once(plain.to_owned()).chain(numbered);
        let new = choices.find(|stem| !files(stem).iter().any(exists)).unwrap_or_default();
        for (from, to) in files(&old).iter().zip(files(&new)).filter(|(from, _)| exists(from)) {
            fs::rename(repo.join(from), repo.join(to))?;
        }
        renamed.push(format!("{old:?} to {new:?}"));
    }
    if renamed.is_empty() {
        return Ok(None);
    }
    let message = format!("Rename {}, which Otterwiki fails on", renamed.join(", "));
    tracing::warn!(repository = %repo.display(), change = message, "a name that broke the wiki was changed");
    commit_everything(git, repo, &Author::gateway(), &message).map(|()| Some(message))
}

pub fn was_interrupted(repo: &Path) -> bool {
    !lock_files(repo).is_empty()
        || checkout::is_unfinished(repo)
        || Transaction::is_open(repo)
        || lacks_index(repo)
}

/// Every git library takes a missing index for an empty one, and would commit no other page.
pub(super) fn lacks_index(repo: &Path) -> bool {
    !repo.join(".git/index").exists()
}

/// Beside the index, and beside any ref or its log. GitPython locks a log too, which git does not.
fn lock_files(repo: &Path) -> Vec<PathBuf> {
    let git_dir = repo.join(".git");
    let (mut folders, mut locks) = (vec![git_dir.clone()], Vec::new());
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
            let path = entry.path();
            if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                locks.extend(path.extension().is_some_and(|end| end == "lock").then_some(path));
            } else if folder != git_dir || path.ends_with("refs") || path.ends_with("logs") {
                folders.push(path);
            }
        }
    }
    locks
}

fn remove_stale_locks(repo: &Path) -> Result<()> {
    for path in lock_files(repo) {
        let made = || path.symlink_metadata().and_then(|file| file.modified()).ok();
        let Some(first_seen) = made() else { continue };
        std::thread::sleep(LOCK_GRACE.saturating_sub(first_seen.elapsed().unwrap_or_default()));
        if made() == Some(first_seen) {
            tracing::warn!(file = %path.display(), "removing a stale git lock");
            fs::remove_file(&path)?;
        }
    }
    Ok(())
}

fn commit_index(git: &Git, repo: &Path, author: &Author, message: &str) -> Result<()> {
    // Unmerged entries cannot be committed. Their text is in the tree, which is committed next.
    let staged = git.run(repo, &["diff", "--cached", "--name-only"])?;
    if staged.is_empty() || !git.run(repo, &["ls-files", "--unmerged"])?.is_empty() {
        return Ok(());
    }
    git.commit(repo, author, message)
}

/// Otterwiki never stores an empty page, so this one's text did not reach the disk.
fn restore_if_emptied(git: &Git, repo: &Path, path: &OsStr) -> Result<()> {
    if repo.join(path).symlink_metadata().is_ok_and(|file| file.len() == 0) {
        git.command(repo).args(["checkout", "--quiet", "--"]).arg(path).output()?;
    }
    Ok(())
}
