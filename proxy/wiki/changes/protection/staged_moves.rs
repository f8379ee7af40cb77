//! Which files the rules let a change move or write, while it is staged and not yet committed.

use crate::access::{PathKey, Rule, Subtree};
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::intent::{AskedRename, MovedFile};
use crate::wiki::{Error, Result};

impl<'a> ChangeSet<'a> {
    /// Whether the writer may change `file`, and for a proposal its author may too.
    pub fn may_change(&self, file: &str) -> bool {
        self.wiki.permit.may_change(file)
            && self.author.as_ref().is_none_or(|author| author.may_change(file))
    }

    /// Returns the path that `file` has before the staged renames, or `None` if no rename leads to
    /// it. The wiki need not have a file at that path.
    pub fn path_before(&self, file: &str) -> Option<String> {
        self.intent.renames.iter().find_map(|rename| rename.path_before(file))
    }

    /// Returns the path of the wiki's file that a staged rename moves to `file`, if there is one.
    pub(super) fn renamed_from(&self, file: &str) -> Result<Option<String>> {
        let Some(old_path) = self.path_before(file) else { return Ok(None) };
        if self.wiki.index.file(&old_path)?.is_none() {
            return Ok(None);
        }
        Ok(Some(old_path))
    }

    /// Returns the rules that a move from `source` to `target` leaves behind. A rule goes along
    /// only with a rename of one of its names as a whole.
    pub fn rules_left(&self, source: &str, target: &str) -> Vec<&'a Rule> {
        let source_key = PathKey::of(source);
        let is_renamed_whole = |subtree: &Subtree| {
            self.intent.renames.iter().any(|rename| subtree.key().is_within(&rename.old_key()))
        };
        let goes_along = |rule: &Rule| {
            rule.names
                .covered
                .iter()
                .any(|subtree| subtree.covers(&source_key) && is_renamed_whole(subtree))
        };
        let rules = self.wiki.policy.rules_covering(source);
        rules.filter(|rule| !rule.covers(target) && !goes_along(rule)).collect()
    }

    /// Refuses to move files from under a rule if none of them is under it in the wiki yet. The
    /// commit would show no move, so the rule would stay behind.
    pub fn check_rules_can_follow(&self, moves: &[MovedFile]) -> Result<()> {
        for rule in self.wiki.policy.rules.iter().filter(|rule| rule.limits_reading()) {
            let leaving: Vec<&str> = moves
                .iter()
                .filter(|file| rule.covers(&file.from) && !rule.covers(&file.to))
                .map(|file| file.from.as_str())
                .collect();
            if let Some(file) = leaving.last()
                && !self.any_is_committed_under(rule, &leaving)?
            {
                return Err(Error::Invalid(format!(
                    "{file:?} is protected. Put it there in one call, and move it in another."
                )));
            }
        }
        Ok(())
    }

    /// Whether any of the staged `files` is in the wiki already, at a path that `rule` covers.
    fn any_is_committed_under(&self, rule: &Rule, files: &[&str]) -> Result<bool> {
        for &file in files {
            let path_in_wiki = self.path_before(file).unwrap_or_else(|| file.to_owned());
            if rule.covers(&path_in_wiki) && self.wiki.index.file(&path_in_wiki)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Refuses to write a protected or shared file at a name that the same change has moved it
    /// from. The commit would show no move, so the rule or the link would stay behind.
    pub fn check_not_refilled(&self, file: &str) -> Result<()> {
        let moves_it_away = |rename: &AskedRename| {
            rename.path_after(file).is_some() && rename.path_before(file).is_none()
        };
        if !self.intent.renames.iter().any(moves_it_away) {
            return Ok(());
        }
        let shares = &self.wiki.permit.wiki().shares;
        let stem = file.strip_suffix(".md");
        let is_shared = shares.iter().any(|share| stem == Some(share.page.as_str()));
        if is_shared || self.wiki.policy.protection_of(file).is_some() {
            return Err(Error::Invalid(format!(
                "{file:?} is protected or shared. Move it in one call, and use its old name in \
                 another."
            )));
        }
        Ok(())
    }
}
