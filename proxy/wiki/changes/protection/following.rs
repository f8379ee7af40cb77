//! A rule follows its pages, whoever moves them and however, by gaining their new name.

use std::sync::Arc;

use super::consequences::RuleRename;
use super::diffs::CommitDiff;
use super::moves::FileMove;
use super::subtree_moves::SubtreeMove;
use super::{Review, forbidden};
use crate::access::{Coverage, PathKey, Rule, Subtree};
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
            for subtree in &names_before.covered {
                self.follow_moves_from(subtree, position, diff)?;
            }
        }
        Ok(())
    }

    /// Makes the rule at `position` cover each file that `diff` takes out of `subtree`, which is
    /// one of the rule's names.
    fn follow_moves_from(
        &mut self,
        subtree: &Subtree,
        position: usize,
        diff: &CommitDiff,
    ) -> Result<()> {
        let rule = self.policy.rules[position].clone();
        let mut moves: Vec<&FileMove> =
            diff.moves.iter().filter(|file| subtree.covers(&PathKey::of(&file.from))).collect();
        if !rule.limits_reading() {
            // A copy of a locked page need not be locked.
            moves.retain(|file| file.is_removed || file.is_known());
        }
        if moves.is_empty() {
            return Ok(());
        }
        let is_emptied = !self.update.objects.has_files_in(diff.to, subtree)?;
        let subtree_move = SubtreeMove::find(subtree, &moves, is_emptied, self.intent);
        let mut leaving = moves;
        leaving.retain(|file| {
            self.leaves_rule(file, &rule, subtree) && !self.is_published(&rule, subtree, &file.to)
        });

        if let Some(subtree_move) = subtree_move
            && !subtree.covers(subtree_move.to.key())
        {
            let needs_the_name = !leaving.is_empty();
            let follows_the_subtree =
                !needs_the_name || self.may_cover_new_name(&rule, subtree, &subtree_move, diff)?;
            if follows_the_subtree && needs_the_name {
                self.add_name(position, subtree, subtree_move.to.clone())?;
            }
            if follows_the_subtree && subtree_move.is_complete && diff.is_on_main_line {
                let rename =
                    RuleRename { rule: rule.id(), from: subtree.clone(), to: subtree_move.to };
                self.consequences.renames.push(rename);
            }
        }
        self.follow_single_files(subtree, position, leaving)
    }

    /// Gives the rule at `position` a name for each of the files `leaving` that it does not cover
    /// yet. Only an owner may move single files out of a protected subtree.
    fn follow_single_files(
        &mut self,
        subtree: &Subtree,
        position: usize,
        mut leaving: Vec<&FileMove>,
    ) -> Result<()> {
        // A page's name covers its attachments, so pages go first.
        leaving.sort_by_key(|file| (!file.to.ends_with(".md"), file.to.len()));
        for file in leaving {
            if !self.leaves_rule(file, &self.policy.rules[position], subtree) {
                continue;
            }
            match self.name_that_covers(file) {
                Some(name) if self.has_owner_rights() => self.add_name(position, subtree, name)?,
                _ => return Err(self.refusal_to_move(file, subtree)),
            }
        }
        Ok(())
    }

    fn refusal_to_move(&self, file: &FileMove, subtree: &Subtree) -> Error {
        let FileMove { from, to, .. } = file;
        if self.intent.accepts.is_some() {
            let what = format!("It would move text of {from:?} from under its rule to {to:?}");
            return forbidden(what, "Reject it, or make the change yourself.");
        }
        let what = format!("Only an owner may move {from:?} out of the protected {subtree}");
        forbidden(what, ASK_AN_OWNER)
    }

    /// Whether a move out of `subtree` ends outside `rule`. In a rename that was asked for, the
    /// renamed folder must be under the rule too, since its author expects that of new pages there.
    fn leaves_rule(&self, file: &FileMove, rule: &Rule, subtree: &Subtree) -> bool {
        if !rule.covers(&file.to) {
            return true;
        }
        let Some(rename) = file.asked_rename(self.intent) else { return false };
        let renamed_folder = if subtree.covers(rename.old.key()) {
            Some(rename.new)
        } else {
            file.new_name_of(subtree)
        };
        renamed_folder.is_some_and(|folder| !rule.names.covers(folder.key()))
    }

    /// Whether `rule` may cover all of the name that `subtree` has moved to. If other pages are
    /// there already, a move that was only guessed does not put them under the rule, and an
    /// explicit move is refused unless it is an owner's.
    fn may_cover_new_name(
        &self,
        rule: &Rule,
        subtree: &Subtree,
        subtree_move: &SubtreeMove,
        diff: &CommitDiff,
    ) -> Result<bool> {
        let new_name = &subtree_move.to;
        let other_pages = |path: &str, is_folder: bool| {
            if rule.covers(path) && !is_folder {
                Coverage::Nothing
            } else {
                new_name.coverage(path, is_folder)
            }
        };
        let mut has_other_pages = false;
        for commit in [diff.from, self.update.head].into_iter().flatten() {
            has_other_pages |= self.update.objects.has_files_where(commit, other_pages)?;
        }
        if !has_other_pages {
            return Ok(true);
        }
        if !subtree_move.is_explicit {
            return Ok(false);
        }
        if !self.has_owner_rights() {
            let what =
                format!("Only an owner may put what is in {new_name} under the rule of {subtree}");
            return Err(forbidden(what, ASK_AN_OWNER));
        }
        Ok(true)
    }

    /// Returns a name under which a rule would cover a file that has moved: the new name of the
    /// rename that was asked for, or else the file's own.
    fn name_that_covers(&self, file: &FileMove) -> Option<Subtree> {
        if let Some(rename) = file.asked_rename(self.intent) {
            return Some(rename.new);
        }
        let stem = file.to.strip_suffix(".md").unwrap_or(&file.to);
        Subtree::at(stem).filter(|name| name.covers(&PathKey::of(&file.to)))
    }

    /// Adds `new_name` to the rule at `position`, whose files come there from `old_name`.
    fn add_name(&mut self, position: usize, old_name: &Subtree, new_name: Subtree) -> Result<()> {
        let names = Arc::make_mut(&mut self.policy.to_mut().rules[position].names);
        if names.covered.len() >= MAX_NAMES {
            let what =
                format!("The rule of {old_name} has {MAX_NAMES} names, and can gain no more");
            return Err(forbidden(what, "An owner can unprotect those that its pages have left."));
        }
        names.covered.push(new_name.clone());
        let gained = RuleRename { rule: names.id, from: old_name.clone(), to: new_name };
        self.consequences.new_names.push(gained);
        Ok(())
    }
}
