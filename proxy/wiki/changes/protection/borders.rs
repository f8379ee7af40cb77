//! What no commit may do at a rule's border: change what is locked, cross it with a symlink, or
//! bring back what is sealed.

use std::collections::HashSet;

use git2::Oid;

use super::late_writes::LazyMoves;
use super::steps::Step;
use super::{Review, forbidden};
use crate::access::{Key, Rule};
use crate::repository::{Change, Objects};
use crate::wiki::Result;
use crate::wiki::changes::write_context::WriteContext;

impl Review<'_> {
    /// Judges what each commit did itself, and then the whole update. The rules have their new
    /// names.
    pub(super) fn check_commits(&self, steps: &[Step]) -> Result<()> {
        let objects = self.update.objects;
        let past_moves = LazyMoves::default();
        let mut seen = HashSet::new();
        for step in steps.iter().filter(|step| seen.insert(step.to)) {
            let commit = objects.commit(step.to)?;
            let mut own = match commit.parent_count() {
                0 | 1 => step.changes.clone(),
                _ => objects.own_changes(&commit)?,
            };
            own.retain(|change| self.writer_sees(&change.path));
            self.check_changes(&own)?;
            // A lone commit on the head has been judged by its result.
            if steps.len() > 1 {
                self.check_commit_is_not_late(step, &own, &past_moves)?;
            }
            for parent in commit.parent_ids().filter(|parent| Some(*parent) != self.update.head) {
                self.check_base(parent, &own)?;
            }
        }
        if steps.len() > 1 {
            self.check_changes(self.update.changes)?;
        }
        self.check_seals()
    }

    /// A sealed version at the tip would be a page that outsiders are told is not there.
    fn check_seals(&self) -> Result<()> {
        let changes = self.update.changes;
        let seals = self.writer.seals_on(changes.iter().map(|change| &*change.path))?;
        for Change { path, new, .. } in changes {
            let sealed_by = new.map_or(&[][..], |new| seals.rules_of(path, new.id));
            let hides_it =
                |rule: &Rule| rule.hides() && sealed_by.contains(&rule.id()) && !rule.covers(path);
            if self.policy.rules.iter().any(hides_it) {
                let what = format!("{path:?} would be just what it was while it was protected");
                return Err(forbidden(what, "That version stays hidden. Write another text."));
            }
        }
        Ok(())
    }

    fn check_changes(&self, changes: &[Change]) -> Result<()> {
        for Change { path, new, .. } in changes {
            self.writer.permit.require_to_change(path)?;
            let Some(new) = *new else { continue };
            let target = new.is_link().then(|| self.update.objects.link_target(path, new));
            if let Some(target) = target.transpose()?.flatten()
                && self.policy.rules.iter().any(|rule| rule.is_crossed_by(path, &target))
            {
                let what = format!("The symlink {path:?} would cross the border of a rule");
                return Err(forbidden(what, "Link to the page in Markdown instead."));
            }
        }
        Ok(())
    }

    /// A commit on top of sealed versions was made while their name was protected, so its author
    /// took what they wrote there to be protected too.
    fn check_base(&self, parent: Oid, own: &[Change]) -> Result<()> {
        let permit = &self.writer.permit;
        let is_theirs = |rule: &&Rule| {
            rule.hides()
                && permit.cut().is_none_or(|cut| cut.hidden.iter().all(|one| one.id != rule.id()))
        };
        for rule in self.policy.rules.iter().filter(is_theirs) {
            for area in rule.names.freed.iter().map(|name| &name.area) {
                let is_open =
                    |one: &&Change| area.covers(&Key::of(&one.path)) && !rule.covers(&one.path);
                let Some(Change { path, .. }) = own.iter().find(is_open) else { continue };
                let objects = self.update.objects;
                let files =
                    objects.files_where(parent, |path, is_folder| area.sight(path, is_folder))?;
                let seals = self.writer.seals_on(files.iter().map(|(path, _)| path.as_str()))?;
                if files
                    .iter()
                    .any(|(path, file)| seals.rules_of(path, file.id).contains(&rule.id()))
                {
                    let what =
                        format!("A commit changes {path:?} as it was while it was protected");
                    return Err(forbidden(
                        what,
                        "It is not protected now. Run git pull --rebase, and look at the result.",
                    ));
                }
            }
        }
        Ok(())
    }
}

/// Otterwiki writes through symlinks, and one may be older than the rule that it crosses. This
/// refuses a write to the page `aim` that has landed outside that page's rules because of one.
pub fn check_aim(
    writer: &WriteContext,
    objects: &Objects,
    head: Oid,
    aim: &str,
    changes: &[Change],
) -> Result<()> {
    let key = Key::of(aim);
    for rule in writer.permit.wiki().policy.rules_over(aim).filter(|rule| rule.hides()) {
        let outside = changes.iter().filter(|one| one.new.is_some() && !rule.covers(&one.path));
        let outside: Vec<Key> = outside.map(|one| Key::of(&one.path)).collect();
        for area in rule.names.held.iter().filter(|area| !outside.is_empty() && area.covers(&key)) {
            let linked = objects.where_symlinks_lead(head, area)?;
            if linked.iter().any(|real| outside.iter().any(|file| real.covers(file))) {
                let what =
                    format!("A symlink leads from the protected {area} to where more people read");
                return Err(forbidden(
                    what,
                    "An owner can remove the symlink, or protect the page again.",
                ));
            }
        }
    }
    Ok(())
}
