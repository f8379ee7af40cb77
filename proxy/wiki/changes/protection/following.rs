//! A rule follows its pages, whoever moves them and however, by gaining their new name.

use std::sync::Arc;

use super::consequences::RuleRename;
use super::moves::{Evidence, Move};
use super::steps::{AreaMove, Step};
use super::{Review, forbidden};
use crate::access::{Area, Key, Rule, Sight};
use crate::wiki::Result;

/// Each name is tried against each path in an excerpt.
const MOST_NAMES: usize = 500;
const ASK_AN_OWNER: &str = "Choose another name, or ask an owner.";

impl Review<'_> {
    pub(super) fn carry_rules(&mut self, step: &Step) -> Result<()> {
        if step.moves.is_empty() {
            return Ok(());
        }
        for position in 0..self.policy.rules.len() {
            let names_before = self.policy.rules[position].names.clone();
            for area in &names_before.held {
                self.carry(step, position, area)?;
            }
        }
        Ok(())
    }

    /// Gives the rule at `position` a name for each file that `step` takes out of `area`.
    fn carry(&mut self, step: &Step, position: usize, area: &Area) -> Result<()> {
        let rule = self.policy.rules[position].clone();
        let mut moves: Vec<&Move> =
            step.moves.iter().filter(|one| area.covers(&Key::of(&one.from))).collect();
        // A copy of a locked page need not be locked.
        moves.retain(|one| rule.hides() || one.is_removed || one.evidence == Evidence::Known);
        if moves.is_empty() {
            return Ok(());
        }
        let is_emptied = !self.update.objects.has_files_in(step.to, area)?;
        let whole =
            self.area_move(area, &moves, is_emptied).filter(|one| !area.covers(one.to.key()));
        let mut leaving = moves;
        leaving.retain(|one| {
            self.leaves(&rule, area, one) && !self.is_published(&rule, area, &one.to)
        });
        if let Some(whole) = whole {
            let is_followed = leaving.is_empty() || self.may_take(step, &rule, area, &whole)?;
            if is_followed && !leaving.is_empty() {
                self.add_name(position, area, whole.to.clone())?;
            }
            if is_followed && whole.is_complete && step.is_on_the_line {
                let rename = RuleRename { rule: rule.id(), from: area.clone(), to: whole.to };
                self.consequences.renames.push(rename);
            }
        }
        // A page's name covers its attachments, so pages go first.
        leaving.sort_by_key(|one| (!one.to.ends_with(".md"), one.to.len()));
        for one @ Move { from, to, .. } in leaving {
            if !self.leaves(&self.policy.rules[position], area, one) {
                continue;
            }
            let Some(name) = self.name_for(from, to).filter(|_| self.is_an_owners()) else {
                if self.intent.accepts.is_some() {
                    let what =
                        format!("It would move text of {from:?} from under its rule to {to:?}");
                    return Err(forbidden(what, "Reject it, or make the change yourself."));
                }
                let what = format!("Only an owner may move {from:?} out of the protected {area}");
                return Err(forbidden(what, ASK_AN_OWNER));
            };
            self.add_name(position, area, name)?;
        }
        Ok(())
    }

    /// Whether a move out of `area` ends outside `rule`. In a rename that was asked for, the
    /// renamed folder must be under the rule too, since its author expects that of new pages there.
    fn leaves(&self, rule: &Rule, area: &Area, file: &Move) -> bool {
        let renamed_folder = match self.asked_rename(&file.from, &file.to) {
            Some([old, new]) if area.covers(old.key()) => Some(new),
            Some(_) => file.new_root(area),
            None => None,
        };
        !rule.covers(&file.to) || renamed_folder.is_some_and(|name| !rule.names.covers(name.key()))
    }

    /// Whether the rule may have all of the new name, where other pages may be already.
    fn may_take(&self, step: &Step, rule: &Rule, area: &Area, whole: &AreaMove) -> Result<bool> {
        let is_anothers = |path: &str, is_folder: bool| match rule.covers(path) && !is_folder {
            true => Sight::Nothing,
            false => whole.to.sight(path, is_folder),
        };
        let mut is_taken = false;
        for commit in [step.from, self.update.head].into_iter().flatten() {
            is_taken |= self.update.objects.has_files_where(commit, is_anothers)?;
        }
        if is_taken && whole.is_told && !self.is_an_owners() {
            let what =
                format!("Only an owner may put what is in {} under the rule of {area}", whole.to);
            return Err(forbidden(what, ASK_AN_OWNER));
        }
        Ok(!is_taken || whole.is_told)
    }

    /// The name that was asked for a file that has moved, or else the file's own.
    fn name_for(&self, from: &str, to: &str) -> Option<Area> {
        let asked = self.asked_rename(from, to).map(|[_, new]| new);
        asked.or_else(|| {
            Area::at(to.strip_suffix(".md").unwrap_or(to)).filter(|own| own.covers(&Key::of(to)))
        })
    }

    /// The old and the new name of the page or folder that this file moved with, if that was asked
    /// for.
    pub(super) fn asked_rename(&self, from: &str, to: &str) -> Option<[Area; 2]> {
        let mut asked = self
            .intent
            .renames
            .iter()
            .filter_map(|(old, new)| Some([Area::at(old)?, Area::at(new)?]));
        asked.find(|[old, new]| old.covers(&Key::of(from)) && new.covers(&Key::of(to)))
    }

    fn add_name(&mut self, position: usize, beside: &Area, name: Area) -> Result<()> {
        let names = Arc::make_mut(&mut self.policy.to_mut().rules[position].names);
        if names.held.len() >= MOST_NAMES {
            let what = format!("The rule of {beside} has {MOST_NAMES} names, and can gain no more");
            return Err(forbidden(what, "An owner can unprotect those that its pages have left."));
        }
        names.held.push(name.clone());
        self.consequences.new_names.push(RuleRename {
            rule: names.id,
            from: beside.clone(),
            to: name,
        });
        Ok(())
    }
}
