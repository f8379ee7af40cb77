//! Works out which files differ between commits, within limits that no history can get past.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap, HashSet, hash_map};

use anyhow::{Result, ensure};
use git2::{ErrorCode, Oid, Repository, Tree, TreeEntry};

use super::{Change, Entry, Objects};

/// A few small trees that name one another can stand for billions of files.
pub const MAX_CHANGES: usize = 500_000;
/// The limit on the bytes in all the paths of one comparison.
const MAX_TOTAL_PATH_BYTES: usize = 64 << 20;
/// The limit on how many folders deep a path may be.
pub const MAX_DEPTH: usize = 64;

#[derive(Debug, thiserror::Error)]
#[error("it has over {MAX_CHANGES} files or changes, 64 MiB of names, or folders {MAX_DEPTH} deep")]
pub struct TooBig;

impl Objects {
    /// Returns the files that differ between two commits. `None` stands for a commit with no files.
    pub fn changes(&self, old: Option<Oid>, new: Option<Oid>) -> Result<Vec<Change>> {
        let mut comparison =
            Comparison { repo: &self.repo, changes: Vec::new(), path_count: 0, path_bytes: 0 };
        comparison.compare_trees("", self.tree_id_of(old)?, self.tree_id_of(new)?)?;
        Ok(comparison.changes)
    }

    fn tree_id_of(&self, commit: Option<Oid>) -> Result<Option<Oid>> {
        let Some(commit) = commit else { return Ok(None) };
        Ok(Some(self.commit(commit)?.tree_id()))
    }

    pub fn changes_from_first_parent(&self, commit: Oid) -> Result<Vec<Change>> {
        let parent = self.commit(commit)?.parent_ids().next();
        self.changes(parent, Some(commit))
    }

    /// Returns what a commit did itself. For a merge, that is what differs from every parent, and
    /// each change of one parent's that the merge dropped, as `merge -s ours` does.
    pub fn own_changes(&self, commit: &git2::Commit<'_>) -> Result<Vec<Change>> {
        if commit.parent_count() < 2 {
            return self.changes(commit.parent_ids().next(), Some(commit.id()));
        }
        let mut parents = Vec::new();
        for id in commit.parent_ids() {
            let changes = self.changes(Some(id), Some(commit.id()))?;
            let by_path = changes.into_iter().map(|change| (change.path.clone(), change));
            parents.push(MergeParent { id, differences: by_path.collect() });
        }
        let mut forks = Forks { objects: self, changed_paths: HashMap::new() };
        let mut own_changes = BTreeMap::new();
        for parent in &parents {
            for (path, change) in &parent.differences {
                let taken_from = parents.iter().find(|other| !other.differences.contains_key(path));
                let is_own = match taken_from {
                    // The merge has another parent's version. That drops a change only if this
                    // parent had made one.
                    Some(other) => forks.paths_changed_by(parent.id, other.id)?.contains(path),
                    None => true,
                };
                if is_own {
                    own_changes.entry(path).or_insert(change);
                }
            }
        }
        Ok(own_changes.into_values().cloned().collect())
    }

    /// Returns the paths at which `side` differs from each of its last common ancestors with
    /// `other`.
    fn changed_since_fork(&self, side: Oid, other: Oid) -> Result<HashSet<String>> {
        let bases: Vec<Option<Oid>> = match self.repo.merge_bases(side, other) {
            Ok(bases) => bases.iter().copied().map(Some).collect(),
            Err(error) if error.code() == ErrorCode::NotFound => vec![None],
            Err(error) => return Err(error.into()),
        };
        let mut common_paths: Option<HashSet<String>> = None;
        for base in bases {
            let changes = self.changes(base, Some(side))?;
            let mut paths: HashSet<String> =
                changes.into_iter().map(|change| change.path).collect();
            if let Some(common_paths) = &common_paths {
                paths.retain(|path| common_paths.contains(path));
            }
            common_paths = Some(paths);
        }
        Ok(common_paths.unwrap_or_default())
    }
}

struct MergeParent {
    id: Oid,
    /// How the merge differs from this parent, by path.
    differences: BTreeMap<String, Change>,
}

/// Remembers what one parent of a merge has changed since it forked from another.
struct Forks<'a> {
    objects: &'a Objects,
    changed_paths: HashMap<Fork, HashSet<String>>,
}

#[derive(PartialEq, Eq, Hash)]
struct Fork {
    side: Oid,
    other: Oid,
}

impl Forks<'_> {
    /// Returns the paths that `side` has changed since it forked from `other`.
    fn paths_changed_by(&mut self, side: Oid, other: Oid) -> Result<&HashSet<String>> {
        Ok(match self.changed_paths.entry(Fork { side, other }) {
            hash_map::Entry::Occupied(known) => known.into_mut(),
            hash_map::Entry::Vacant(unknown) => {
                unknown.insert(self.objects.changed_since_fork(side, other)?)
            }
        })
    }
}

/// A walk of two trees side by side. libgit2's own diff opens every subtree, changed or not, and
/// has no limit.
struct Comparison<'a> {
    repo: &'a Repository,
    changes: Vec<Change>,
    /// How many files and folders have been found to differ.
    path_count: usize,
    /// The bytes in the paths of those files and folders.
    path_bytes: usize,
}

impl Comparison<'_> {
    /// Compares two versions of `folder`, which is empty or ends with a slash.
    fn compare_trees(&mut self, folder: &str, old: Option<Oid>, new: Option<Oid>) -> Result<()> {
        if old == new {
            return Ok(());
        }
        ensure!(folder.matches('/').count() <= MAX_DEPTH, TooBig);
        let repo = self.repo;
        let old_tree = old.map(|id| repo.find_tree(id)).transpose()?;
        let new_tree = new.map(|id| repo.find_tree(id)).transpose()?;
        let mut old_entries = old_tree.iter().flat_map(Tree::iter).peekable();
        let mut new_entries = new_tree.iter().flat_map(Tree::iter).peekable();
        // Both trees are sorted, so the entry that comes first is in that tree alone.
        loop {
            let order = match (old_entries.peek(), new_entries.peek()) {
                (Some(old), Some(new)) => old.cmp(new),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (None, None) => return Ok(()),
            };
            let old = if order.is_le() { old_entries.next() } else { None };
            let new = if order.is_ge() { new_entries.next() } else { None };
            self.compare_entries(folder, old.as_ref(), new.as_ref())?;
        }
    }

    /// Compares what two versions of `folder` have under one name.
    fn compare_entries(
        &mut self,
        folder: &str,
        old: Option<&TreeEntry<'_>>,
        new: Option<&TreeEntry<'_>>,
    ) -> Result<()> {
        let name = old.or(new).map(TreeEntry::name_bytes).unwrap_or_default();
        let old = old.map(Entry::of);
        let new = new.map(Entry::of);
        if old == new {
            return Ok(());
        }
        self.path_count += 1;
        self.path_bytes += folder.len() + name.len();
        ensure!(self.path_count <= MAX_CHANGES && self.path_bytes <= MAX_TOTAL_PATH_BYTES, TooBig);
        let path = format!("{folder}{}", String::from_utf8_lossy(name));
        // git sorts a folder as if its name ended in a slash, so a file never pairs with one.
        if old.or(new).is_some_and(Entry::is_folder) {
            let old_tree = old.map(|entry| entry.id);
            let new_tree = new.map(|entry| entry.id);
            self.compare_trees(&format!("{path}/"), old_tree, new_tree)
        } else {
            self.changes.push(Change { path, old, new });
            Ok(())
        }
    }
}
