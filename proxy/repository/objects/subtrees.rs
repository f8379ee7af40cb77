//! Finds what a repository holds, and has held, in one part of a wiki.

use std::collections::{BTreeSet, HashMap};
use std::ops::ControlFlow;

use anyhow::{Result, ensure};
use git2::Oid;

use super::{Change, Entry, FileEntry, MAX_DEPTH, Objects, TooBig};
use crate::access::{Coverage, PathKey, Subtree};
use crate::store::FileVersion;

/// `where_symlinks_lead` looks for symlinks in no more subtrees than this.
const MAX_SEARCHED_SUBTREES: usize = 100;

/// A function that is given a path and whether it is a folder, and says how much of it is wanted.
pub trait PathFilter: Fn(&str, bool) -> Coverage {}

impl<F: Fn(&str, bool) -> Coverage> PathFilter for F {}

impl Objects {
    /// Returns each wanted file in a commit, symlinks among them.
    pub fn files_where(&self, commit: Oid, wanted: impl PathFilter) -> Result<Vec<FileEntry>> {
        let mut files = Vec::new();
        let mut collect = |path, entry| {
            files.push(FileEntry { path, entry });
            ControlFlow::Continue(())
        };
        let _ = self.walk("", self.commit(commit)?.tree_id(), &wanted, &mut collect)?;
        Ok(files)
    }

    pub fn has_files_where(&self, commit: Oid, wanted: impl PathFilter) -> Result<bool> {
        let tree = self.commit(commit)?.tree_id();
        let mut stop_at_first = |_, _| ControlFlow::Break(());
        Ok(self.walk("", tree, &wanted, &mut stop_at_first)?.is_break())
    }

    pub fn has_files_in(&self, commit: Oid, subtree: &Subtree) -> Result<bool> {
        self.has_files_where(commit, |path, is_folder| subtree.coverage(path, is_folder))
    }

    /// Visits each wanted file below `folder`, which is empty or ends with a slash, until `visit`
    /// breaks off.
    fn walk(
        &self,
        folder: &str,
        tree: Oid,
        wanted: &dyn PathFilter,
        visit: &mut dyn FnMut(String, Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        ensure!(folder.matches('/').count() <= MAX_DEPTH, TooBig::Depth);
        for child in &self.repo.find_tree(tree)? {
            let path = format!("{folder}{}", String::from_utf8_lossy(child.name_bytes()));
            let entry = Entry::of(&child);
            if wanted(&path, entry.is_folder()) == Coverage::Nothing {
                continue;
            }
            let flow = if entry.is_folder() {
                self.walk(&format!("{path}/"), entry.id, wanted, visit)?
            } else {
                visit(path, entry)
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Returns each version in `subtree` that one of these commits has and its first parent lacks.
    /// Over a whole history, that is every version that any commit has.
    pub fn versions_written(
        &self,
        commits: &[Oid],
        subtree: &Subtree,
    ) -> Result<BTreeSet<FileVersion>> {
        let mut versions = BTreeSet::new();
        for commit in commits {
            for Change { path, new, .. } in self.changes_from_first_parent(*commit)? {
                if let Some(new) = new
                    && subtree.covers(&PathKey::of(&path))
                {
                    versions.insert(FileVersion { file: path, blob: new.id });
                }
            }
        }
        Ok(versions)
    }

    /// Returns each version that these commits wrote in a wanted file which they later removed, or
    /// moved away.
    pub fn versions_departed(
        &self,
        commits: &[Oid],
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<BTreeSet<FileVersion>> {
        let mut blobs_by_path: HashMap<String, Vec<Oid>> = HashMap::new();
        let mut departed = BTreeSet::new();
        for commit in commits {
            for Change { path, new, .. } in self.changes_from_first_parent(*commit)? {
                let Some(new) = new else {
                    for blob in blobs_by_path.remove(&path).unwrap_or_default() {
                        departed.insert(FileVersion { file: path.clone(), blob });
                    }
                    continue;
                };
                if is_wanted(&path) {
                    blobs_by_path.entry(path).or_default().push(new.id);
                }
            }
        }
        Ok(departed)
    }

    /// Returns the names outside `subtree` at which its files really are, because of a symlink
    /// inside it or on the way to it.
    pub fn where_symlinks_lead(&self, commit: Oid, subtree: &Subtree) -> Result<Vec<Subtree>> {
        // Each subtree that is found is searched in its turn, since a symlink can lead to another.
        let mut subtrees = vec![subtree.clone()];
        for position in 0..MAX_SEARCHED_SUBTREES {
            let Some(searched) = subtrees.get(position).cloned() else { break };
            // A symlink is a file to git, though it may stand for a folder.
            let is_inside_or_on_the_way = |path: &str, is_folder| {
                searched.coverage(path, is_folder).max(searched.coverage(path, true))
            };
            for FileEntry { path, entry } in self.files_where(commit, is_inside_or_on_the_way)? {
                if entry.is_link()
                    && let Some(target) = self.link_target(&path, entry)?
                    && let Some(reached) = subtree_behind_symlink(&searched, &path, &target)
                    && !subtrees.iter().any(|known| known.covers(reached.key()))
                {
                    subtrees.push(reached);
                }
            }
        }
        subtrees.remove(0);
        Ok(subtrees)
    }
}

/// Returns the subtree that is reached from `subtree` through the symlink at `link`. If the symlink
/// stands for a folder above `subtree`, only the same place below its target is reached.
fn subtree_behind_symlink(subtree: &Subtree, link: &str, target: &str) -> Option<Subtree> {
    match subtree.key().relative_to(&PathKey::of_folder(link)) {
        Some(rest) if !rest.is_empty() => Subtree::at(&format!("{target}/{rest}")),
        _ => Subtree::at(target.strip_suffix(".md").unwrap_or(target)),
    }
}
