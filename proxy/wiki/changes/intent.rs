//! What is known of a change, beside what it does to the files.

use std::collections::BTreeSet;

/// The stems of a page or a folder that its author asked to rename, before and after.
pub type Rename = (String, String);

#[derive(Clone, Default)]
pub struct Intent {
    pub renames: Vec<Rename>,
    /// The old and the new path of each single file that is known to move.
    pub moved_files: Vec<(String, String)>,
    /// Whether `renames` and `moved_files` are all of the change's moves, as in a call by REST or MCP.
    pub lists_its_moves: bool,
    pub publishing: Publishing,
    /// The id of the proposal that the change carries out.
    pub accepts: Option<i64>,
    /// Whether the commits came by a push, and so name whatever author their sender likes.
    pub is_a_push: bool,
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
