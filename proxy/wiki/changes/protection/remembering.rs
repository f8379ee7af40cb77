//! Notes what each commit moves, so that `late_writes` can tell who has not heard of it.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::Review;
use super::moves::{Evidence, Move};
use super::steps::Step;
use crate::access::{Area, Key, Policy, Sight};
use crate::repository::Objects;
use crate::store::NewMove;
use crate::wiki::Result;

impl Review<'_> {
    /// A page with its attachments is one move, and so is a whole folder.
    pub(super) fn remember_moves(&mut self, step: &Step) -> Result<()> {
        // Text that was cut from a page and pasted into another leaves the page where it was.
        let has_left = |one: &&Move| one.is_removed || one.evidence != Evidence::Alike;
        let mut moves: Vec<&Move> = step.moves.iter().filter(has_left).collect();
        moves.sort_by_key(|one| (!one.from.ends_with(".md"), one.from.len()));
        let mut noted: HashSet<(Key, Key)> = HashSet::new();
        let mut folder_moves = FolderMoves::new(self.update.objects, &self.policy, step.to, &moves);
        for one in moves {
            // Both ends are climbed together, to the folders that may have moved with this file.
            let [old_levels, new_levels] =
                [&one.from, &one.to].map(|path| Key::of(path).levels().collect::<Vec<_>>());
            let mut folders = old_levels.into_iter().rev().zip(new_levels.into_iter().rev());
            if folders.any(|pair| noted.contains(&pair) && keeps_its_place(one, &pair)) {
                continue;
            }
            let names = match self.asked_rename(&one.from, &one.to) {
                None => folder_moves.widest_move(one)?,
                asked => asked,
            };
            if let Some([from, to]) = names
                && from != to
                && noted.insert((from.key().clone(), to.key().clone()))
            {
                self.consequences.moves.push(NewMove { from, to, commit: step.to });
            }
        }
        Ok(())
    }
}

/// Finds the whole folders that one step moves. It looks only at what a folder's readers can see,
/// since they can tell from a refusal how wide a move was taken to be.
struct FolderMoves<'a> {
    objects: &'a Objects,
    policy: &'a Policy,
    commit: Oid,
    /// How many files have left each folder.
    moved_counts: HashMap<&'a str, usize>,
    /// Whether the step empties a folder. Each file of the folder asks the same.
    emptied: HashMap<&'a str, bool>,
}

impl<'a> FolderMoves<'a> {
    fn new(objects: &'a Objects, policy: &'a Policy, commit: Oid, moves: &[&'a Move]) -> Self {
        let mut moved_counts = HashMap::new();
        for Move { from, .. } in moves {
            for folder in from.match_indices('/').map(|(end, _)| &from[..end]) {
                if is_seen_in(policy, folder, from) {
                    *moved_counts.entry(folder).or_default() += 1;
                }
            }
        }
        Self { objects, policy, commit, moved_counts, emptied: HashMap::new() }
    }

    /// The old and the new name of a file that has moved, or of the folder that went with it.
    fn widest_move(&mut self, file: &'a Move) -> Result<Option<[Area; 2]>> {
        let [mut from, mut to] =
            [&file.from, &file.to].map(|path| path.strip_suffix(".md").unwrap_or(path));
        while last_part(from) == last_part(to)
            && let Some((old_folder, _)) = from.rsplit_once('/')
            && let Some((new_folder, _)) = to.rsplit_once('/')
            && self.has_moved_whole(old_folder, new_folder)?
        {
            from = old_folder;
            to = new_folder;
        }
        Ok(Area::at(from).zip(Area::at(to)).map(<[Area; 2]>::from))
    }

    /// A folder's only file may just have been put elsewhere, unless the folder kept its name.
    fn has_moved_whole(&mut self, folder: &'a str, new_folder: &str) -> Result<bool> {
        let is_likely = match self.moved_counts.get(folder) {
            None => false,
            Some(1) => last_part(folder) == last_part(new_folder),
            Some(_) => true,
        };
        let Some(area) = Area::at(folder).filter(|_| is_likely) else { return Ok(false) };
        if let Some(known) = self.emptied.get(folder) {
            return Ok(*known);
        }
        let is_left_there = |path: &str, is_folder: bool| match area.sight(path, is_folder) {
            Sight::All if is_folder => Sight::Part,
            Sight::All if !is_seen_in(self.policy, folder, path) => Sight::Nothing,
            sight => sight,
        };
        let is_emptied = !self.objects.has_files_where(self.commit, is_left_there)?;
        self.emptied.insert(folder, is_emptied);
        Ok(is_emptied)
    }
}

/// Whether all who read `folder` read `file` too.
fn is_seen_in(policy: &Policy, folder: &str, file: &str) -> bool {
    policy.audience_of(folder).is_within(&policy.audience_of(file))
}

fn last_part(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// Whether a file is at the same place below the `new` folder as it was below the `old`.
fn keeps_its_place(file: &Move, (old, new): &(Key, Key)) -> bool {
    Key::of(&file.from).within(old) == Key::of(&file.to).within(new)
}
