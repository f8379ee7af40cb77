//! Stages the move of a page's or a folder's files.

use crate::markdown::page_path::path_after_move;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::intent::MovedFile;
use crate::wiki::{Error, Result};

/// Moves the page or folder at the stem `old` to `new`. As in Otterwiki, attachments and subpages
/// go along. Returns the paths that the files had.
pub fn move_files(changes: &mut ChangeSet<'_>, old: &str, new: &str) -> Result<Vec<String>> {
    let mut files = changes.files_below(old)?;
    let page_file = format!("{old}.md");
    if let Some(entry) = changes.get(&page_file)? {
        files.insert(page_file, entry);
    }
    let mut moves = Vec::new();
    for path in files.keys() {
        if let Some(to) = path_after_move(path, old, new) {
            moves.push(MovedFile { from: path.clone(), to });
        }
    }
    changes.check_rules_can_follow(&moves)?;
    changes.note_rename(old, new);

    // All files are removed first, since one may move to a path that another leaves.
    for path in files.keys() {
        changes.set(path, None);
    }
    for (path, entry) in &files {
        if !entry.is_file() {
            return Err(Error::Invalid(format!("{path:?} is a symlink, so only git can move it.")));
        }
        let destination = path_after_move(path, old, new).unwrap_or_else(|| path.clone());
        if changes.get(&destination)?.is_some() {
            let why = format!("{destination:?} already exists. Choose another path.");
            return Err(Error::conflict(why));
        }
        changes.set(&destination, Some(*entry));
    }
    Ok(files.into_keys().collect())
}
