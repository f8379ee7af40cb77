//! Which files the rules let a change move or write, while it is staged and not yet committed.

use crate::access::{Area, Key, Rule};
use crate::markdown::page_path::moved;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::intent::Rename;
use crate::wiki::{Error, Result};

impl<'a> ChangeSet<'a> {
    /// Whether all on whose behalf it is made may change that file.
    pub fn may_change(&self, file: &str) -> bool {
        self.wiki.permit.may_change(file)
            && self.author.as_ref().is_none_or(|author| author.may_change(file))
    }

    /// What `file` is called in the wiki, if a staged rename gives it its name.
    pub(super) fn name_before(&self, file: &str) -> Option<String> {
        self.intent.renames.iter().find_map(|(old, new)| moved(file, new, old))
    }

    /// What the wiki calls a file that it has, if a staged rename gives that file the name `file`.
    pub(super) fn renamed_from(&self, file: &str) -> Result<Option<String>> {
        let Some(before) = self.name_before(file) else { return Ok(None) };
        Ok(self.wiki.index.file(&before)?.map(|_| before))
    }

    /// The rules that a move from `source` to `target` leaves behind. A rule goes along only with a
    /// rename of one of its names as a whole.
    pub fn rules_left(&self, source: &str, target: &str) -> Vec<&'a Rule> {
        let key = Key::of(source);
        let goes_along = |area: &Area| {
            let mut renamed = self.intent.renames.iter().map(|(old, _)| Key::of_folder(old));
            area.covers(&key) && renamed.any(|old| area.key().is_within(&old))
        };
        let is_left =
            |rule: &&Rule| !rule.covers(target) && !rule.names.held.iter().any(goes_along);
        self.wiki.policy.rules_over(source).filter(is_left).collect()
    }

    /// Refuses to move files from under a rule if none of them is under it in the wiki yet. The
    /// commit would show no move, so the rule would stay behind.
    pub fn check_rules_can_follow(&self, moves: &[(&str, String)]) -> Result<()> {
        for rule in self.wiki.policy.rules.iter().filter(|rule| rule.hides()) {
            let mut unfollowed = None;
            for (from, _) in moves.iter().filter(|(from, to)| rule.covers(from) && !rule.covers(to))
            {
                let first = self.name_before(from).unwrap_or((*from).to_owned());
                if rule.covers(&first) && self.wiki.index.file(&first)?.is_some() {
                    unfollowed = None;
                    break;
                }
                unfollowed = Some(from);
            }
            if let Some(file) = unfollowed {
                return Err(Error::Invalid(format!(
                    "{file:?} is protected. Put it there in one call, and move it in another."
                )));
            }
        }
        Ok(())
    }

    /// Refuses to write a protected or shared file at a name that the same change has moved it
    /// from. The commit would show no move, so the rule or the link would stay behind.
    pub fn check_not_refilled(&self, file: &str) -> Result<()> {
        let is_vacated = |(old, new): &Rename| {
            moved(file, old, new).is_some() && moved(file, new, old).is_none()
        };
        if !self.intent.renames.iter().any(is_vacated) {
            return Ok(());
        }
        let shares = &self.wiki.permit.wiki().shares;
        let is_shared = shares.iter().any(|share| Some(&*share.page) == file.strip_suffix(".md"));
        if is_shared || self.wiki.policy.protection_of(file).is_some() {
            return Err(Error::Invalid(format!(
                "{file:?} is protected or shared. Move it in one call, and use its old name in another."
            )));
        }
        Ok(())
    }
}
