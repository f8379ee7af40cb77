//! Notes what each commit moves, so that `late_writes` can tell who has not heard of it.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::Review;
use super::moves::{Evidence, Move};
use super::steps::Step;
use crate::access::{Area, Key};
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
        let mut folder_moves =
            FolderMoves { objects: self.update.objects, step, has_files: HashMap::new() };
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

/// Finds the whole folders that one step moves.
struct FolderMoves<'a> {
    objects: &'a Objects,
    step: &'a Step,
    /// Whether a commit has files in a folder. Each file of a folder asks the same.
    has_files: HashMap<(Oid, &'a str), bool>,
}

impl<'a> FolderMoves<'a> {
    /// The old and the new name of a file that has moved, or of the folder that went with it.
    fn widest_move(&mut self, file: &'a Move) -> Result<Option<[Area; 2]>> {
        let [mut from, mut to] =
            [&file.from, &file.to].map(|path| path.strip_suffix(".md").unwrap_or(path));
        while let Some((old_folder, old_name)) = from.rsplit_once('/')
            && let Some((new_folder, new_name)) = to.rsplit_once('/')
            && old_name == new_name
            && !self.has_files(Some(self.step.to), old_folder)?
            && !self.has_files(self.step.from, new_folder)?
        {
            from = old_folder;
            to = new_folder;
        }
        Ok(Area::at(from).zip(Area::at(to)).map(<[Area; 2]>::from))
    }

    fn has_files(&mut self, commit: Option<Oid>, folder: &'a str) -> Result<bool> {
        let Some((commit, area)) = commit.zip(Area::at(folder)) else { return Ok(false) };
        if let Some(known) = self.has_files.get(&(commit, folder)) {
            return Ok(*known);
        }
        let has_files = self.objects.has_files_in(commit, &area)?;
        self.has_files.insert((commit, folder), has_files);
        Ok(has_files)
    }
}

/// Whether a file is at the same place below the `new` folder as it was below the `old`.
fn keeps_its_place(file: &Move, (old, new): &(Key, Key)) -> bool {
    Key::of(&file.from).within(old) == Key::of(&file.to).within(new)
}
