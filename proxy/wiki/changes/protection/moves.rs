//! The move of one file from one commit to the next, and how sure the gateway is of it.

use crate::access::{PathKey, Subtree};
use crate::wiki::changes::intent::Intent;

pub(super) struct FileMove {
    pub from: String,
    pub to: String,
    pub evidence: Evidence,
    /// Whether no file is left at `from`.
    pub is_removed: bool,
}

/// Why a file is taken to have moved. A rule follows a move on any evidence, since following only
/// hides more. A share link follows only a `Known` move.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Evidence {
    /// The move was asked for, or git would call it a rename with no edit.
    Known,
    /// The content is the same, though it may be a copy, or a template that both files had.
    SameContent,
    /// The two files share much of their text, or have the same name in different folders.
    Similar,
}

/// The old and the new name of a page or a folder.
pub(super) struct SubtreeRename {
    pub old: Subtree,
    pub new: Subtree,
}

impl FileMove {
    /// Whether the file itself has left `from`. Text that was cut from a page and pasted into
    /// another leaves the page where it was.
    pub fn has_left(&self) -> bool {
        self.is_removed || self.evidence != Evidence::Similar
    }

    pub fn is_known(&self) -> bool {
        self.evidence == Evidence::Known
    }

    /// Returns the rename that this file moved with, if the change's author asked for one.
    pub fn asked_rename(&self, intent: &Intent) -> Option<SubtreeRename> {
        for rename in &intent.renames {
            if let Some(old) = Subtree::at(&rename.old)
                && let Some(new) = Subtree::at(&rename.new)
                && old.covers(&PathKey::of(&self.from))
                && new.covers(&PathKey::of(&self.to))
            {
                return Some(SubtreeRename { old, new });
            }
        }
        None
    }

    /// Returns the name that `subtree`, which this file left, would have if all of it had moved as
    /// the file did.
    pub fn new_name_of(&self, subtree: &Subtree) -> Option<Subtree> {
        subtree_after_move(subtree, &self.from, &self.to)
    }

    /// Returns the name that `subtree`, which this file came to, would have had if all of it had
    /// arrived as the file did.
    pub fn old_name_of(&self, subtree: &Subtree) -> Option<Subtree> {
        subtree_after_move(subtree, &self.to, &self.from)
    }
}

/// Returns the subtree that is to the file `to` what `subtree` is to the file `from`. For the
/// subtree `a` and a move from `a/b.md` to `x/y/b.md`, that is `x/y`. Returns `None` if the file
/// has another path within the one than within the other.
fn subtree_after_move(subtree: &Subtree, from: &str, to: &str) -> Option<Subtree> {
    let from_key = PathKey::of(from);
    let depth_in_subtree = from_key.depth().checked_sub(subtree.key().depth())?;
    let new_name = if depth_in_subtree == 0 {
        to.strip_suffix(".md").unwrap_or(to)
    } else {
        // This drops the last `depth_in_subtree` parts of the path.
        to.rsplitn(depth_in_subtree + 1, '/').nth(depth_in_subtree)?
    };
    let new_subtree = Subtree::at(new_name)?;
    if from_key.relative_to(subtree.key()) != PathKey::of(to).relative_to(new_subtree.key()) {
        return None;
    }
    Some(new_subtree)
}

/// Returns the last part of a path.
pub(super) fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
