//! The move of one file from one commit to the next, and how sure the gateway is of it.

use crate::access::{Area, Key};
use crate::wiki::changes::intent::Intent;

pub(super) struct Move {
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
pub(super) struct AreaRename {
    pub old: Area,
    pub new: Area,
}

impl Move {
    /// Whether the file itself has left `from`. Text that was cut from a page and pasted into
    /// another leaves the page where it was.
    pub fn has_left(&self) -> bool {
        self.is_removed || self.evidence != Evidence::Similar
    }

    pub fn is_known(&self) -> bool {
        self.evidence == Evidence::Known
    }

    /// Returns the rename that this file moved with, if the change's author asked for one.
    pub fn asked_rename(&self, intent: &Intent) -> Option<AreaRename> {
        for rename in &intent.renames {
            if let Some(old) = Area::at(&rename.old)
                && let Some(new) = Area::at(&rename.new)
                && old.covers(&Key::of(&self.from))
                && new.covers(&Key::of(&self.to))
            {
                return Some(AreaRename { old, new });
            }
        }
        None
    }

    /// Returns the name that `area`, which this file left, would have if all of it had moved as the
    /// file did.
    pub fn new_name_of(&self, area: &Area) -> Option<Area> {
        area_after_move(area, &self.from, &self.to)
    }

    /// Returns the name that `area`, which this file came to, would have had if all of it had
    /// arrived as the file did.
    pub fn old_name_of(&self, area: &Area) -> Option<Area> {
        area_after_move(area, &self.to, &self.from)
    }
}

/// Returns the area that is to the file `to` what `area` is to the file `from`. For the area `a`
/// and a move from `a/b.md` to `x/y/b.md`, that is `x/y`. Returns `None` if the file has another
/// path within the one than within the other.
fn area_after_move(area: &Area, from: &str, to: &str) -> Option<Area> {
    let from_key = Key::of(from);
    let depth_in_area = from_key.depth().checked_sub(area.key().depth())?;
    let new_name = if depth_in_area == 0 {
        to.strip_suffix(".md").unwrap_or(to)
    } else {
        // This drops the last `depth_in_area` parts of the path.
        to.rsplitn(depth_in_area + 1, '/').nth(depth_in_area)?
    };
    let new_area = Area::at(new_name)?;
    if from_key.within(area.key()) != Key::of(to).within(new_area.key()) {
        return None;
    }
    Some(new_area)
}

/// Returns the last part of a path.
pub(super) fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
