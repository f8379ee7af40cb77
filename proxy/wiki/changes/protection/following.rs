//! A rule follows its pages, whoever moves them and however, by gaining their new name.

use std::sync::Arc;

use super::area_moves::AreaMove;
use super::consequences::RuleRename;
use super::diffs::CommitDiff;
use super::moves::Move;
use super::{Review, forbidden};
use crate::access::{Area, Key, Rule, Sight};
use crate::wiki::{Error, Result};

/// A rule's names are limited, because each is tried against each path in an excerpt.
const MAX_NAMES: usize = 500;
const ASK_AN_OWNER: &str = "Choose another name, or ask an owner.";

impl Review<'_> {
    /// Gives each rule the names to which `diff` moves its files, or refuses the move.
    pub(super) fn extend_rules(&mut self, diff: &CommitDiff) -> Result<()> {
        if diff.moves.is_empty() {
            return Ok(());
        }
        for position in 0..self.policy.rules.len() {
            let names_before = self.policy.rules[position].names.clone();
            for area in &names_before.held {
                self.follow_moves_from(area, position, diff)?;
            }
        }
        Ok(())
    }

    /// Makes the rule at `position` cover each file that `diff` takes out of `area`, which is one
    /// of the rule's names.
    fn follow_moves_from(&mut self, area: &Area, position: usize, diff: &CommitDiff) -> Result<()> {
        let rule = self.policy.rules[position].clone();
        let mut moves: Vec<&Move> =
            diff.moves.iter().filter(|file| area.covers(&Key::of(&file.from))).collect();
        if !rule.hides() {
            // A copy of a locked page need not be locked.
            moves.retain(|file| file.is_removed || file.is_known());
        }
        if moves.is_empty() {
            return Ok(());
        }
        let is_emptied = !self.update.objects.has_files_in(diff.to, area)?;
        let area_move = AreaMove::find(area, &moves, is_emptied, self.intent);
        let mut leaving = moves;
        leaving.retain(|file| {
            self.leaves_rule(file, &rule, area) && !self.is_published(&rule, area, &file.to)
        });

        if let Some(area_move) = area_move
            && !area.covers(area_move.to.key())
        {
            let needs_the_name = !leaving.is_empty();
            let follows_the_area =
                !needs_the_name || self.may_cover_new_name(&rule, area, &area_move, diff)?;
            if follows_the_area && needs_the_name {
                self.add_name(position, area, area_move.to.clone())?;
            }
            if follows_the_area && area_move.is_complete && diff.is_on_main_line {
                let rename = RuleRename { rule: rule.id(), from: area.clone(), to: area_move.to };
                self.consequences.renames.push(rename);
            }
        }
        self.follow_single_files(area, position, leaving)
    }

    /// Gives the rule at `position` a name for each of the files `leaving` that it does not cover
    /// yet. Only an owner may move single files out of a protected area.
    fn follow_single_files(
        &mut self,
        area: &Area,
        position: usize,
        mut leaving: Vec<&Move>,
    ) -> Result<()> {
        // A page's name covers its attachments, so pages go first.
        leaving.sort_by_key(|file| (!file.to.ends_with(".md"), file.to.len()));
        for file in leaving {
            if !self.leaves_rule(file, &self.policy.rules[position], area) {
                continue;
            }
            match self.name_that_covers(file) {
                Some(name) if self.has_owner_rights() => self.add_name(position, area, name)?,
                _ => return Err(self.refusal_to_move(file, area)),
            }
        }
        Ok(())
    }

    fn refusal_to_move(&self, file: &Move, area: &Area) -> Error {
        let Move { from, to, .. } = file;
        if self.intent.accepts.is_some() {
            let what = format!("It would move text of {from:?} from under its rule to {to:?}");
            return forbidden(what, "Reject it, or make the change yourself.");
        }
        let what = format!("Only an owner may move {from:?} out of the protected {area}");
        forbidden(what, ASK_AN_OWNER)
    }

    /// Whether a move out of `area` ends outside `rule`. In a rename that was asked for, the
    /// renamed folder must be under the rule too, since its author expects that of new pages there.
    fn leaves_rule(&self, file: &Move, rule: &Rule, area: &Area) -> bool {
        if !rule.covers(&file.to) {
            return true;
        }
        let Some(rename) = file.asked_rename(self.intent) else { return false };
        let renamed_folder =
            if area.covers(rename.old.key()) { Some(rename.new) } else { file.new_name_of(area) };
        renamed_folder.is_some_and(|folder| !rule.names.covers(folder.key()))
    }

    /// Whether `rule` may cover all of the name that `area` has moved to. If other pages are there
    /// already, a move that was only guessed does not put them under the rule, and an explicit move
    /// is refused unless it is an owner's.
    fn may_cover_new_name(
        &self,
        rule: &Rule,
        area: &Area,
        area_move: &AreaMove,
        diff: &CommitDiff,
    ) -> Result<bool> {
        let new_name = &area_move.to;
        let other_pages = |path: &str, is_folder: bool| {
            if rule.covers(path) && !is_folder {
                Sight::Nothing
            } else {
                new_name.sight(path, is_folder)
            }
        };
        let mut has_other_pages = false;
        for commit in [diff.from, self.update.head].into_iter().flatten() {
            has_other_pages |= self.update.objects.has_files_where(commit, other_pages)?;
        }
        if !has_other_pages {
            return Ok(true);
        }
        if !area_move.is_explicit {
            return Ok(false);
        }
        if !self.has_owner_rights() {
            let what =
                format!("Only an owner may put what is in {new_name} under the rule of {area}");
            return Err(forbidden(what, ASK_AN_OWNER));
        }
        Ok(true)
    }

    /// Returns a name under which a rule would cover a file that has moved: the new name of the
    /// rename that was asked for, or else the file's own.
    fn name_that_covers(&self, file: &Move) -> Option<Area> {
        if let Some(rename) = file.asked_rename(self.intent) {
            return Some(rename.new);
        }
        let stem = file.to.strip_suffix(".md").unwrap_or(&file.to);
        Area::at(stem).filter(|name| name.covers(&Key::of(&file.to)))
    }

    /// Adds `new_name` to the rule at `position`, whose files come there from `old_name`.
    fn add_name(&mut self, position: usize, old_name: &Area, new_name: Area) -> Result<()> {
        let names = Arc::make_mut(&mut self.policy.to_mut().rules[position].names);
        if names.held.len() >= MAX_NAMES {
            let what =
                format!("The rule of {old_name} has {MAX_NAMES} names, and can gain no more");
            return Err(forbidden(what, "An owner can unprotect those that its pages have left."));
        }
        names.held.push(new_name.clone());
        let gained = RuleRename { rule: names.id, from: old_name.clone(), to: new_name };
        self.consequences.new_names.push(gained);
        Ok(())
    }
}
