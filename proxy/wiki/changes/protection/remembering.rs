//! Notes what each commit moves, so that `late_writes` can tell who has not heard of it.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::Review;
use super::diffs::CommitDiff;
use super::moves::{FileMove, SubtreeRename, file_name};
use crate::access::{Coverage, PathKey, Policy, Subtree};
use crate::repository::Objects;
use crate::store::NewMove;
use crate::wiki::Result;

impl Review<'_> {
    /// Adds the moves of `diff` to the wiki's log of moves. A page with its attachments is one
    /// entry there, and so is a whole folder.
    pub(super) fn remember_moves(&mut self, diff: &CommitDiff) -> Result<()> {
        let mut moves: Vec<&FileMove> = diff.moves.iter().filter(|file| file.has_left()).collect();
        // A page's move covers the files below it, so pages and short paths go first.
        moves.sort_by_key(|file| (!file.from.ends_with(".md"), file.from.len()));
        let mut folder_moves = FolderMoves::new(self.update.objects, &self.policy, diff.to, &moves);
        let mut noted = HashSet::new();
        for file in moves {
            if is_part_of_a_noted_move(file, &noted) {
                continue;
            }
            let rename = match file.asked_rename(self.intent) {
                Some(asked) => Some(asked),
                None => folder_moves.widest_move(file)?,
            };
            let Some(SubtreeRename { old, new }) = rename else { continue };
            if old == new {
                continue;
            }
            let is_new = noted.insert(NotedMove { old: old.key().clone(), new: new.key().clone() });
            if is_new {
                self.consequences.moves.push(NewMove { from: old, to: new, commit: diff.to });
            }
        }
        Ok(())
    }
}

#[derive(PartialEq, Eq, Hash)]
struct NotedMove {
    old: PathKey,
    new: PathKey,
}

/// Whether `file` has only gone along with a page or a folder whose move has been noted.
fn is_part_of_a_noted_move(file: &FileMove, noted: &HashSet<NotedMove>) -> bool {
    let old_key = PathKey::of(&file.from);
    let new_key = PathKey::of(&file.to);
    let old_levels: Vec<PathKey> = old_key.prefixes().collect();
    let new_levels: Vec<PathKey> = new_key.prefixes().collect();
    // Both paths are climbed together, to the folders that may have moved with this file.
    for (old, new) in old_levels.into_iter().rev().zip(new_levels.into_iter().rev()) {
        let keeps_its_place = old_key.relative_to(&old) == new_key.relative_to(&new);
        if keeps_its_place && noted.contains(&NotedMove { old, new }) {
            return true;
        }
    }
    false
}

/// Finds the whole folders that one diff moves. It looks only at what a folder's readers can see,
/// since they can tell from a refusal how wide a move was taken to be.
struct FolderMoves<'a> {
    objects: &'a Objects,
    policy: &'a Policy,
    /// The commit that the diff ends at.
    commit: Oid,
    /// How many files have left each folder.
    moved_counts: HashMap<&'a str, usize>,
    /// Remembers whether the diff empties a folder, since each file of the folder asks that.
    emptied: HashMap<&'a str, bool>,
}

impl<'a> FolderMoves<'a> {
    fn new(objects: &'a Objects, policy: &'a Policy, commit: Oid, moves: &[&'a FileMove]) -> Self {
        let mut moved_counts = HashMap::new();
        for FileMove { from, .. } in moves {
            for folder in from.match_indices('/').map(|(end, _)| &from[..end]) {
                if is_visible_to_readers_of(policy, folder, from) {
                    *moved_counts.entry(folder).or_default() += 1;
                }
            }
        }
        Self { objects, policy, commit, moved_counts, emptied: HashMap::new() }
    }

    /// Returns the old and the new name of the highest folder that moved together with `file`, or
    /// of the file itself if none did.
    fn widest_move(&mut self, file: &'a FileMove) -> Result<Option<SubtreeRename>> {
        let mut from = file.from.strip_suffix(".md").unwrap_or(&file.from);
        let mut to = file.to.strip_suffix(".md").unwrap_or(&file.to);
        while file_name(from) == file_name(to)
            && let Some((old_folder, _)) = from.rsplit_once('/')
            && let Some((new_folder, _)) = to.rsplit_once('/')
            && self.has_moved_whole(old_folder, new_folder)?
        {
            from = old_folder;
            to = new_folder;
        }
        match (Subtree::at(from), Subtree::at(to)) {
            (Some(old), Some(new)) => Ok(Some(SubtreeRename { old, new })),
            _ => Ok(None),
        }
    }

    fn has_moved_whole(&mut self, folder: &'a str, new_folder: &str) -> Result<bool> {
        let is_likely = match self.moved_counts.get(folder) {
            None => false,
            // A folder's only file may just have been put elsewhere, unless the folder kept its
            // name.
            Some(1) => file_name(folder) == file_name(new_folder),
            Some(_) => true,
        };
        Ok(is_likely && self.is_emptied(folder)?)
    }

    /// Whether `folder` is left with no file that its readers can see.
    fn is_emptied(&mut self, folder: &'a str) -> Result<bool> {
        let Some(subtree) = Subtree::at(folder) else { return Ok(false) };
        if let Some(is_emptied) = self.emptied.get(folder) {
            return Ok(*is_emptied);
        }
        let visible_files = |path: &str, is_folder: bool| match subtree.coverage(path, is_folder) {
            Coverage::All if is_folder => Coverage::Part,
            Coverage::All if !is_visible_to_readers_of(self.policy, folder, path) => {
                Coverage::Nothing
            }
            coverage => coverage,
        };
        let is_emptied = !self.objects.has_files_where(self.commit, visible_files)?;
        self.emptied.insert(folder, is_emptied);
        Ok(is_emptied)
    }
}

/// Whether all who read `folder` read `file` too.
fn is_visible_to_readers_of(policy: &Policy, folder: &str, file: &str) -> bool {
    policy.readers_of(folder).is_subset_of(&policy.readers_of(file))
}
