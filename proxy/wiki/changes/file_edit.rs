//! What a change does to one file, in a form that can be shown as a diff or be made again later.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use git2::Oid;

use super::intent::{AskedRename, RelativePath};
use crate::repository::Change;

/// The addition, edit, move or removal of one file.
#[derive(Clone, Copy)]
pub struct FileEdit<'a> {
    /// The file's path before the edit.
    pub from: &'a str,
    /// The file's path after the edit. It differs from `from` only if the file moves.
    pub to: &'a str,
    /// The blob that the edit was made against, or `None` if it adds the file.
    pub old: Option<Oid>,
    /// The blob that the edit leaves, or `None` if it removes the file.
    pub new: Option<Oid>,
}

impl<'a> FileEdit<'a> {
    pub fn of(change: &'a Change) -> Self {
        Self {
            from: &change.path,
            to: &change.path,
            old: change.old.map(|entry| entry.id),
            new: change.new.map(|entry| entry.id),
        }
    }

    /// Returns the edit that takes this one back.
    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from, old: self.new, new: self.old }
    }
}

/// Joins a removal and an addition into one move wherever they have the same key. An edit whose key
/// is `None` takes no part.
pub fn join_moves<'a, K: Eq + Hash>(
    edits: &mut Vec<FileEdit<'a>>,
    key_of_removal: impl Fn(&FileEdit<'a>) -> Option<K>,
    key_of_addition: impl Fn(&FileEdit<'a>) -> Option<K>,
) {
    let mut removals = HashMap::new();
    for removal in edits.iter().filter(|edit| edit.new.is_none()) {
        if let Some(key) = key_of_removal(removal) {
            removals.insert(key, *removal);
        }
    }
    let mut moved_from = HashSet::new();
    for addition in edits.iter_mut().filter(|edit| edit.old.is_none()) {
        if let Some(key) = key_of_addition(addition)
            && let Some(removal) = removals.remove(&key)
        {
            addition.from = removal.from;
            addition.old = removal.old;
            moved_from.insert(removal.from);
        }
    }
    edits.retain(|edit| edit.new.is_some() || !moved_from.contains(edit.from));
}

/// Joins the removal and the addition of each file that one of `renames` moves.
pub fn join_renamed_files(edits: &mut Vec<FileEdit<'_>>, renames: &[AskedRename]) {
    for rename in renames {
        let old_root = rename.old_key();
        let new_root = rename.new_key();
        join_moves(
            edits,
            |removal| RelativePath::of(removal.to, &old_root),
            |addition| RelativePath::of(addition.to, &new_root),
        );
    }
}

/// Joins a removal and an addition wherever their content is the same.
pub fn join_identical_files(edits: &mut Vec<FileEdit<'_>>) {
    join_moves(edits, |removal| removal.old, |addition| addition.new);
}
