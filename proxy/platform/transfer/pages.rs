//! Copies a repository's history and pages, and nothing else of it.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use git2::{ObjectType, Oid};

use crate::markdown::names::{fault_of, is_fatal};
use crate::repository::{
    Author, Change, Folder, Git, Objects, Worktree, check_bounds, rename_fatal_names,
};

const MOST_NOTES: usize = 200;
const SUBMODULE: &str = "it is a submodule";

/// Makes the repository `repo`. Returns a line for each thing that was not taken as it was.
/// `most_bytes` is given for an upload, which is held to that and to the bounds of a push.
pub fn copy(git: &Git, source: &Path, repo: &Path, most_bytes: Option<u64>) -> Result<Vec<String>> {
    let packs = [".git/objects/pack", "objects/pack"]
        .into_iter()
        .flat_map(|folder| fs::read_dir(source.join(folder)))
        .flatten();
    let is_partial =
        packs.flatten().any(|file| file.path().extension().is_some_and(|end| end == "promisor"));
    let hint =
        "it is a partial clone, which lacks files of its history; clone it again without --filter";
    git.copy_history(source, repo, most_bytes.is_some())
        .map_err(|error| if is_partial { anyhow::anyhow!(hint) } else { error })?;
    ensure!(
        !repo.join(".git/shallow").exists(),
        "it is a shallow clone, and Otterwiki needs the whole history; run `git fetch --unshallow` there first"
    );
    let objects = Objects::open(repo)?;
    let head = objects.head()?.with_context(|| format!("{} has no commits", source.display()))?;
    objects.branch().with_context(|| format!("{} is not on a branch", source.display()))?;
    most_bytes.map(|most| check_bounds(&objects, head, most)).transpose()?;

    let (mut notes, mut unfit, mut kept) = (Vec::new(), HashSet::new(), HashMap::new());
    for Change { path, new, .. } in objects.changes(None, Some(head))? {
        let Some(entry) = new else { continue };
        let fault = match lasting_fault_of(&path) {
            None if entry.is_link() && objects.link_target(&path, entry)?.is_none() => {
                Some("it is a symlink that points outside")
            }
            None if !entry.is_link() && !entry.is_file() => Some(SUBMODULE),
            fault => fault,
        };
        if let Some(fault) = fault {
            notes.push(left_behind(&path, fault));
            unfit.insert(path);
        } else {
            kept.insert(path, entry);
        }
    }
    git.run(repo, &["read-tree", "HEAD"])?;
    remove(git, repo, &unfit)?;
    git.run(repo, &["checkout-index", "--all", "--index"])?;

    // Otterwiki shows the working tree, so what is only there is part of the wiki too.
    if source.join(".git").exists() {
        let worktree = Worktree::open(repo)?;
        let mut changed = Vec::new();
        // An upload's symlinks are not unpacked.
        let expected = kept.iter().filter(|(_, entry)| most_bytes.is_none() || !entry.is_link());
        for (path, _) in expected.filter(|(path, _)| source.join(path).symlink_metadata().is_err())
        {
            worktree.remove(path)?;
            changed.push(path.clone());
        }
        for (path, file) in files_in(source, "")? {
            match kept.get(&path) {
                Some(entry) if entry.id == Oid::hash_file(ObjectType::Blob, &file)? => {}
                None if !is_content(source, &path) => {
                    notes.push(format!(
                        "Dropped {path:?}: it is not committed, nor a page or attachment."
                    ));
                }
                _ => {
                    worktree.write(&path, false, |to| {
                        Ok(io::copy(&mut File::open(&file)?, to).map(drop)?)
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
    }
    if notes.len() > MOST_NOTES {
        let rest = notes.split_off(MOST_NOTES).len();
        notes.push(format!("There are {rest} more like these."));
    }
    notes.extend(rename_fatal_names(git, repo)?.map(|done| done + "."));
    Ok(notes)
}

/// An operator can commit these by hand on one machine, and no replica could be made with them.
/// Returns a line for each.
pub fn remove_what_git_alone_can_check_out(git: &Git, folder: &Folder) -> Result<Vec<String>> {
    folder.sandbox().run(|| {
        let objects = Objects::open(&folder.repo())?;
        let (mut notes, mut unfit) = (Vec::new(), HashSet::new());
        for Change { path, new, .. } in objects.changes(None, objects.head()?)? {
            let fault = match new {
                Some(entry) if !entry.is_link() && !entry.is_file() => Some(SUBMODULE),
                _ => fault_of(&path).filter(|_| path.contains(char::REPLACEMENT_CHARACTER)),
            };
            if let Some(fault) = fault {
                notes.push(left_behind(&path, fault));
                unfit.insert(path);
            }
        }
        remove(git, &folder.repo(), &unfit).map(|()| notes)
    })
}

fn left_behind(path: &str, fault: &str) -> String {
    format!("Left {path:?} in the history alone: {fault}.")
}

/// From the index and the branch. It goes by git's own list, since a name need not be UTF-8.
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

/// A name that only Otterwiki fails on is changed, and not dropped.
fn lasting_fault_of(path: &str) -> Option<&'static str> {
    let is_changed = path.split('/').next().is_some_and(is_fatal);
    if is_changed { fault_of(&format!("renamed{path}")) } else { fault_of(path) }
}

/// A checkout may also hold what was never meant for the wiki, such as `.env` or a database.
fn is_content(source: &Path, path: &str) -> bool {
    let has_page = |(folder, _)| source.join(format!("{folder}.md")).exists();
    !path.split('/').any(|part| part.starts_with('.'))
        && (path.ends_with(".md") || path.rsplit_once('/').is_some_and(has_page))
}

/// The plain files below a folder, by their paths in the wiki.
pub(super) fn files_in(source: &Path, folder: &str) -> Result<Vec<(String, PathBuf)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(source.join(folder))? {
        let entry = entry?;
        let (kind, path) = (entry.file_type()?, format!("{folder}{}", entry.file_name().display()));
        if lasting_fault_of(&path).is_none() && kind.is_dir() {
            files.extend(files_in(source, &format!("{path}/"))?);
        } else if lasting_fault_of(&path).is_none() && kind.is_file() {
            files.push((path, entry.path()));
        }
    }
    Ok(files)
}
