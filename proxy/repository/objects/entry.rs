//! What a tree holds under a name, and how that differs between two trees.

use git2::{FileMode, Oid, TreeEntry};

/// The bits of a mode that say what kind of thing it is, as in `stat`.
const TYPE_BITS: i32 = 0o170000;
const PLAIN_FILE_TYPE: i32 = 0o100000;
const OWNER_MAY_EXECUTE: i32 = 0o100;

/// What a tree holds under one name: a file, a symlink, a folder or a submodule.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub id: Oid,
    pub mode: i32,
}

impl Entry {
    pub fn file(id: Oid) -> Self {
        Self { id, mode: FileMode::Blob.into() }
    }

    pub(super) fn of(entry: &TreeEntry<'_>) -> Self {
        Self { id: entry.id(), mode: entry.filemode() }
    }

    /// Whether this is a plain file, executable or not.
    pub fn is_file(self) -> bool {
        self.mode & TYPE_BITS == PLAIN_FILE_TYPE
    }

    pub fn is_executable(self) -> bool {
        self.mode & OWNER_MAY_EXECUTE != 0
    }

    pub fn is_link(self) -> bool {
        self.mode == i32::from(FileMode::Link)
    }

    pub fn is_folder(self) -> bool {
        self.mode == i32::from(FileMode::Tree)
    }
}

/// A file in a commit, with its path from the top of the tree.
pub struct FileEntry {
    pub path: String,
    pub entry: Entry,
}

/// One path that differs between two trees. It is never a folder.
#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    /// The path from the top of the tree. It has U+FFFD where a name is not UTF-8.
    pub path: String,
    pub old: Option<Entry>,
    pub new: Option<Entry>,
}

/// Whether either path is below the other, so that no tree can have a file at both.
pub fn are_nested(path: &str, other: &str) -> bool {
    is_below(path, other) || is_below(other, path)
}

fn is_below(path: &str, folder: &str) -> bool {
    path.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'))
}
