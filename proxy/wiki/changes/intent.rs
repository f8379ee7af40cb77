//! What is known of a change, beside what it does to the files.

use std::collections::BTreeSet;

use crate::access::PathKey;
use crate::markdown::page_path::path_after_move;
use crate::store::{Proposal, StoredRename};

#[derive(Clone, Default)]
pub struct Intent {
    pub renames: Vec<AskedRename>,
    /// The single files that are known to move, beside those that `renames` move.
    pub moved_files: Vec<MovedFile>,
    /// Whether `renames` and `moved_files` are all of the change's moves, as in a call by REST or
    /// MCP.
    pub lists_its_moves: bool,
    pub publishing: Publishing,
    /// The id of the proposal that the change carries out.
    pub accepts: Option<i64>,
    /// Whether the commits came by a push, and so name whatever author their sender likes.
    pub is_a_push: bool,
}

/// The rename of a page or a folder that a change's author asked for, so that it need not be
/// guessed. Both names are stems: paths without `.md`.
#[derive(Clone)]
pub struct AskedRename {
    pub old: String,
    pub new: String,
}

#[derive(Clone)]
pub struct MovedFile {
    pub from: String,
    pub to: String,
}

/// What an owner has confirmed that more people may read.
#[derive(Clone, Default, PartialEq)]
pub enum Publishing {
    #[default]
    Nothing,
    /// The page or folder that is being renamed. A rule for something below it still follows.
    Renamed,
    /// These files, by their new names.
    Files(BTreeSet<String>),
}

impl AskedRename {
    pub fn all_in(proposal: &Proposal) -> Vec<Self> {
        let stored = proposal.renames.iter().cloned();
        stored.map(|StoredRename { old, new }| Self { old, new }).collect()
    }

    pub fn to_stored(&self) -> StoredRename {
        StoredRename { old: self.old.clone(), new: self.new.clone() }
    }

    pub fn old_key(&self) -> PathKey {
        PathKey::of_folder(&self.old)
    }

    pub fn new_key(&self) -> PathKey {
        PathKey::of_folder(&self.new)
    }

    /// Returns the path that `file` has after the rename, or `None` if it is not at the old name.
    pub fn path_after(&self, file: &str) -> Option<String> {
        path_after_move(file, &self.old, &self.new)
    }

    /// Returns the path that `file` had before the rename, or `None` if it is not at the new name.
    pub fn path_before(&self, file: &str) -> Option<String> {
        path_after_move(file, &self.new, &self.old)
    }
}

/// Where a file is in relation to a page or a folder. A rename leaves this as it was, so it tells
/// which file at the new name is which file at the old one.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct RelativePath {
    key: String,
    /// A key has no `.md`, so this tells a page from an attachment of the same name.
    is_page: bool,
}

impl RelativePath {
    /// Returns `None` if `file` is neither at `root` nor below it.
    pub fn of(file: &str, root: &PathKey) -> Option<Self> {
        let key = PathKey::of(file).relative_to(root)?.to_owned();
        Some(Self { key, is_page: file.ends_with(".md") })
    }
}
