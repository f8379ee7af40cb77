//! What no commit may do at a rule's border: change what is locked, cross it with a symlink, or
//! bring back what is sealed.

use std::collections::HashSet;

use git2::Oid;

use super::diffs::CommitDiff;
use super::old_names::LazyPastMoves;
use super::{Review, forbidden};
use crate::access::{PathKey, Rule, Subtree};
use crate::repository::{Change, Entry, Objects};
use crate::wiki::Result;
use crate::wiki::changes::write_context::WriteContext;

impl Review<'_> {
    /// Judges what each commit did itself, and then the whole update. The rules must have gained
    /// their new names already.
    pub(super) fn check_commits(&self, diffs: &[CommitDiff]) -> Result<()> {
        // A lone commit on the head is the whole update, and `late_writes::check_result` has judged
        // it by its result.
        let is_one_commit = diffs.len() <= 1;
        let objects = self.update.objects;
        let past_moves = LazyPastMoves::default();
        let mut checked = HashSet::new();
        for diff in diffs {
            let is_new = checked.insert(diff.to);
            if !is_new {
                continue;
            }
            let commit = objects.commit(diff.to)?;
            let is_a_merge = commit.parent_count() > 1;
            let mut own_changes =
                if is_a_merge { objects.own_changes(&commit)? } else { diff.changes.clone() };
            own_changes.retain(|change| self.writer_sees(&change.path));

            self.check_changes(&own_changes)?;
            if !is_one_commit {
                self.check_commit_is_not_late(diff, &own_changes, &past_moves)?;
            }
            for parent in commit.parent_ids() {
                if Some(parent) != self.update.head {
                    self.check_not_based_on_sealed(parent, &own_changes)?;
                }
            }
        }
        if !is_one_commit {
            self.check_changes(self.update.changes)?;
        }
        self.check_nothing_sealed_returns()
    }

    /// Refuses a change to a file that the writer may not change, and a symlink across a border.
    fn check_changes(&self, changes: &[Change]) -> Result<()> {
        for change in changes {
            self.writer.permit.require_to_change(&change.path)?;
            if let Some(new) = change.new
                && new.is_link()
            {
                self.check_symlink(&change.path, new)?;
            }
        }
        Ok(())
    }

    fn check_symlink(&self, path: &str, symlink: Entry) -> Result<()> {
        let Some(target) = self.update.objects.link_target(path, symlink)? else { return Ok(()) };
        if self.policy.rules.iter().any(|rule| rule.is_crossed_by(path, &target)) {
            let what = format!("The symlink {path:?} would cross the border of a rule");
            return Err(forbidden(what, "Link to the page in Markdown instead."));
        }
        Ok(())
    }

    /// Refuses a commit that changes files at a freed name, if its `parent` still has sealed
    /// versions there. Such a commit was made while the name was protected, so its author took what
    /// they wrote to be protected too.
    fn check_not_based_on_sealed(&self, parent: Oid, own_changes: &[Change]) -> Result<()> {
        for rule in &self.policy.rules {
            if !rule.limits_reading() || self.keeps_writer_out(rule) {
                continue;
            }
            for freed in &rule.names.freed {
                let is_open =
                    |path: &str| freed.subtree.covers(&PathKey::of(path)) && !rule.covers(path);
                if let Some(change) = own_changes.iter().find(|change| is_open(&change.path))
                    && self.has_sealed_versions(parent, &freed.subtree, rule)?
                {
                    let path = &change.path;
                    let what =
                        format!("A commit changes {path:?} as it was while it was protected");
                    let hint =
                        "It is not protected now. Run git pull --rebase, and look at the result.";
                    return Err(forbidden(what, hint));
                }
            }
        }
        Ok(())
    }

    fn keeps_writer_out(&self, rule: &Rule) -> bool {
        let read_limits = self.writer.permit.read_limits();
        read_limits.is_some_and(|read_limits| {
            read_limits.hiding_rules.iter().any(|names| names.id == rule.id())
        })
    }

    /// Whether `commit` has a version in `subtree` that `rule` has sealed.
    fn has_sealed_versions(&self, commit: Oid, subtree: &Subtree, rule: &Rule) -> Result<bool> {
        let objects = self.update.objects;
        let files =
            objects.files_where(commit, |path, is_folder| subtree.coverage(path, is_folder))?;
        let seals = self.writer.seals_on(files.iter().map(|file| file.path.as_str()))?;
        Ok(files.iter().any(|file| seals.rules_of(&file.path, file.entry.id).contains(&rule.id())))
    }

    /// Refuses to put a sealed version at the tip, where it would be a page that outsiders are told
    /// is not there.
    fn check_nothing_sealed_returns(&self) -> Result<()> {
        let changes = self.update.changes;
        let seals = self.writer.seals_on(changes.iter().map(|change| change.path.as_str()))?;
        for Change { path, new, .. } in changes {
            let Some(new) = new else { continue };
            let sealed_by = seals.rules_of(path, new.id);
            let hides_it = |rule: &Rule| {
                rule.limits_reading() && sealed_by.contains(&rule.id()) && !rule.covers(path)
            };
            if self.policy.rules.iter().any(hides_it) {
                let what = format!("{path:?} would be just what it was while it was protected");
                return Err(forbidden(what, "That version stays hidden. Write another text."));
            }
        }
        Ok(())
    }
}

/// Otterwiki writes through symlinks, and one may be older than the rule that it crosses. This
/// refuses a write that was meant for `intended_page`, and has landed outside that page's rules
/// because of such a symlink.
pub fn check_write_through_symlinks(
    writer: &WriteContext,
    objects: &Objects,
    head: Oid,
    intended_page: &str,
    changes: &[Change],
) -> Result<()> {
    let policy = &writer.permit.wiki().policy;
    let page_key = PathKey::of(intended_page);
    for rule in policy.rules_covering(intended_page).filter(|rule| rule.limits_reading()) {
        let written_outside: Vec<PathKey> = changes
            .iter()
            .filter(|change| change.new.is_some() && !rule.covers(&change.path))
            .map(|change| PathKey::of(&change.path))
            .collect();
        if written_outside.is_empty() {
            continue;
        }
        let was_written_to =
            |target: &Subtree| written_outside.iter().any(|file| target.covers(file));
        for subtree in rule.names.covered.iter().filter(|subtree| subtree.covers(&page_key)) {
            if objects.where_symlinks_lead(head, subtree)?.iter().any(was_written_to) {
                let what = format!(
                    "A symlink leads from the protected {subtree} to where more people read"
                );
                let hint = "An owner can remove the symlink, or protect the page again.";
                return Err(forbidden(what, hint));
            }
        }
    }
    Ok(())
}
