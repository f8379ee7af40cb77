//! Copies a repository's history and pages, and nothing else of it.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use git2::{ObjectType, Oid};

use crate::markdown::names::{breaks_otterwiki, why_not_storable};
use crate::repository::{
    Author, Change, Entry, Folder, Git, Objects, Worktree, check_bounds, rename_fatal_names,
};

const MAX_NOTES: usize = 200;
const SUBMODULE: &str = "it is a submodule";

/// Makes the repository `repo` from `source`. Returns a line for each thing that was not taken as
/// it was. `max_upload_bytes` is given for an upload, which is held to that size and to the bounds
/// of a push.
pub fn copy(
    git: &Git,
    source: &Path,
    repo: &Path,
    max_upload_bytes: Option<u64>,
) -> Result<Vec<String>> {
    let is_an_upload = max_upload_bytes.is_some();
    copy_whole_history(git, source, repo, is_an_upload)?;
    let objects = Objects::open(repo)?;
    let head = objects.head()?.with_context(|| format!("{} has no commits", source.display()))?;
    objects.branch().with_context(|| format!("{} is not on a branch", source.display()))?;
    if let Some(max_bytes) = max_upload_bytes {
        check_bounds(&objects, head, max_bytes)?;
    }

    let mut notes = Vec::new();
    let mut unfit = HashSet::new();
    let mut committed = HashMap::new();
    for Change { path, new, .. } in objects.changes(None, Some(head))? {
        let Some(entry) = new else { continue };
        if let Some(fault) = fault_of_entry(&objects, &path, entry)? {
            notes.push(left_behind(&path, fault));
            unfit.insert(path);
        } else {
            committed.insert(path, entry);
        }
    }
    git.run(repo, &["read-tree", "HEAD"])?;
    remove(git, repo, &unfit)?;
    git.run(repo, &["checkout-index", "--all", "--index"])?;

    // Otterwiki shows the working tree, so what is only there is part of the wiki too.
    if source.join(".git").exists() {
        notes.extend(commit_working_tree(git, source, repo, &committed, is_an_upload)?);
    }
    if notes.len() > MAX_NOTES {
        let rest = notes.len() - MAX_NOTES;
        notes.truncate(MAX_NOTES);
        notes.push(format!("There are {rest} more like these."));
    }
    if let Some(message) = rename_fatal_names(git, repo)? {
        notes.push(message + ".");
    }
    Ok(notes)
}

/// Copies the history of `source`, and refuses a clone that lacks some of it.
fn copy_whole_history(git: &Git, source: &Path, repo: &Path, checks_objects: bool) -> Result<()> {
    let is_partial = is_a_partial_clone(source);
    if let Err(error) = git.copy_history(source, repo, checks_objects) {
        if is_partial {
            bail!(
                "it is a partial clone, which lacks files of its history; clone it again without \
                 --filter"
            );
        }
        return Err(error);
    }
    ensure!(
        !repo.join(".git/shallow").exists(),
        "it is a shallow clone, and Otterwiki needs the whole history; run `git fetch --unshallow` \
         there first"
    );
    Ok(())
}

fn is_a_partial_clone(source: &Path) -> bool {
    let has_a_promisor_pack = |folder: &str| {
        let Ok(files) = fs::read_dir(source.join(folder)) else { return false };
        files.flatten().any(|file| file.path().extension().is_some_and(|end| end == "promisor"))
    };
    has_a_promisor_pack(".git/objects/pack") || has_a_promisor_pack("objects/pack")
}

/// Says why a wiki cannot hold the committed `entry` at `path`.
fn fault_of_entry(objects: &Objects, path: &str, entry: Entry) -> Result<Option<&'static str>> {
    if let Some(fault) = incurable_fault_of(path) {
        return Ok(Some(fault));
    }
    if entry.is_link() && objects.link_target(path, entry)?.is_none() {
        return Ok(Some("it is a symlink that points outside"));
    }
    Ok(is_a_submodule(entry).then_some(SUBMODULE))
}

fn is_a_submodule(entry: Entry) -> bool {
    !entry.is_link() && !entry.is_file()
}

/// Commits to `repo` the ways in which the working tree of `source` differs from the `committed`
/// files. Returns lines for the report.
fn commit_working_tree(
    git: &Git,
    source: &Path,
    repo: &Path,
    committed: &HashMap<String, Entry>,
    is_an_upload: bool,
) -> Result<Vec<String>> {
    let worktree = Worktree::open(repo)?;
    let mut notes = Vec::new();
    let mut changed = Vec::new();
    for (path, entry) in committed {
        // An upload's symlinks are not unpacked, so one that is missing has not been deleted.
        if is_an_upload && entry.is_link() {
            continue;
        }
        if source.join(path).symlink_metadata().is_err() {
            worktree.remove(path)?;
            changed.push(path.clone());
        }
    }
    for PlainFile { path, on_disk } in plain_files_in(source)? {
        match committed.get(&path) {
            Some(entry) if entry.id == Oid::hash_file(ObjectType::Blob, &on_disk)? => {}
            None if !is_page_or_attachment(source, &path) => {
                notes.push(format!(
                    "Dropped {path:?}: it is not committed, nor a page or attachment."
                ));
            }
            _ => {
                worktree.write(&path, false, |to| {
                    io::copy(&mut File::open(&on_disk)?, to)?;
                    Ok(())
                })?;
                changed.push(path);
            }
        }
    }
    if !changed.is_empty() {
        git.run(repo, &["add", "--all", "--force"])?;
        git.commit(repo, &Author::gateway(), "Add changes that were not committed")?;
        notes.push(format!("Committed the changes to {changed:?}."));
    }
    Ok(notes)
}

/// Removes submodules, and files whose names are not UTF-8. An operator can commit these by hand on
/// one machine, but only git itself can check them out, so no replica could be made with them.
/// Returns a line for each.
pub fn remove_what_no_replica_can_hold(git: &Git, folder: &Folder) -> Result<Vec<String>> {
    folder.sandbox().run(|| {
        let objects = Objects::open(&folder.repo())?;
        let mut notes = Vec::new();
        let mut unfit = HashSet::new();
        for Change { path, new, .. } in objects.changes(None, objects.head()?)? {
            let fault = if new.is_some_and(is_a_submodule) {
                Some(SUBMODULE)
            } else if path.contains(char::REPLACEMENT_CHARACTER) {
                why_not_storable(&path)
            } else {
                None
            };
            if let Some(fault) = fault {
                notes.push(left_behind(&path, fault));
                unfit.insert(path);
            }
        }
        remove(git, &folder.repo(), &unfit)?;
        Ok(notes)
    })
}

fn left_behind(path: &str, fault: &str) -> String {
    format!("Left {path:?} in the history alone: {fault}.")
}

/// Removes the `unfit` paths from the index, and commits that. It goes by git's own list of files,
/// since a name need not be UTF-8.
fn remove(git: &Git, repo: &Path, unfit: &HashSet<String>) -> Result<()> {
    if unfit.is_empty() {
        return Ok(());
    }
    let mut list = tempfile::tempfile_in(repo.join(".git"))?;
    for name in git.run(repo, &["ls-files", "-z"])?.split_inclusive(|byte| *byte == 0) {
        if unfit.contains(String::from_utf8_lossy(name).trim_end_matches('\0')) {
            list.write_all(name)?;
        }
    }
    list.rewind()?;
    let mut remove = git.command(repo);
    remove.args(["update-index", "--force-remove", "-z", "--stdin"]).stdin(list);
    ensure!(remove.status()?.success(), "git could not remove a file");
    git.commit(repo, &Author::gateway(), "Remove what a wiki cannot hold")
}

/// Says why no file can be stored at `path`, even once `rename_fatal_names` has run. A name that
/// only Otterwiki fails on is changed by that, and so is no reason to drop the file.
fn incurable_fault_of(path: &str) -> Option<&'static str> {
    let will_be_renamed = path.split('/').next().is_some_and(breaks_otterwiki);
    if will_be_renamed {
        why_not_storable(&format!("renamed{path}"))
    } else {
        why_not_storable(path)
    }
}

/// Whether a file that is not committed belongs to the wiki. A checkout may also hold what was
/// never meant for it, such as `.env` or a database.
fn is_page_or_attachment(source: &Path, path: &str) -> bool {
    let is_attached_to_a_page = || {
        let Some((folder, _)) = path.rsplit_once('/') else { return false };
        source.join(format!("{folder}.md")).exists()
    };
    !is_hidden(path) && (path.ends_with(".md") || is_attached_to_a_page())
}

/// Whether the name of a file, or of a folder above it, starts with a dot.
pub(super) fn is_hidden(path: &str) -> bool {
    path.split('/').any(|part| part.starts_with('.'))
}

pub(super) struct PlainFile {
    /// The file's path in the wiki.
    pub path: String,
    on_disk: PathBuf,
}

/// Lists the plain files below `source` whose names a wiki can hold.
pub(super) fn plain_files_in(source: &Path) -> Result<Vec<PlainFile>> {
    plain_files_below(source, "")
}

/// Lists the plain files in one `folder` of `source`, whose path is empty or ends in a slash.
fn plain_files_below(source: &Path, folder: &str) -> Result<Vec<PlainFile>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(source.join(folder))? {
        let entry = entry?;
        let kind = entry.file_type()?;
        let path = format!("{folder}{}", entry.file_name().display());
        if incurable_fault_of(&path).is_some() {
            continue;
        }
        if kind.is_dir() {
            files.extend(plain_files_below(source, &format!("{path}/"))?);
        } else if kind.is_file() {
            files.push(PlainFile { path, on_disk: entry.path() });
        }
    }
    Ok(files)
}
