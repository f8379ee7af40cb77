//! What the rules say of changes that have been staged, and not yet committed.

use std::collections::BTreeSet;

use super::Rename;
use super::late_writes::missed_rename;
use crate::access::{Area, Audience, Key, PastRename, Rule, SharedPage, Sight};
use crate::store::{Proposal, Share};
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::proposed::blob_of;
use crate::wiki::operations::renaming::moved;
use crate::wiki::{Error, Result};

impl<'a> ChangeSet<'a> {
    /// Whether all on whose behalf it is made may change that file.
    pub(in crate::wiki) fn may_change(&self, file: &str) -> bool {
        self.wiki.permit.into_iter().chain(&self.author).all(|permit| permit.may_change(file))
    }

    /// What `file` is called in the wiki, if a staged rename gives it its name.
    fn name_before(&self, file: &str) -> Option<String> {
        self.intent.renames.iter().find_map(|(old, new)| moved(file, new, old))
    }

    /// Who will read `file`. One that is being renamed takes its rules along.
    pub(in crate::wiki) fn readers_of(&self, file: &str) -> Result<Audience<'a>> {
        let policy = self.wiki.policy;
        Ok(match self.name_before(file) {
            Some(before) if self.wiki.index.file(&before)?.is_some() => {
                policy.audience_of(file).and(policy.audience_of(&before))
            }
            _ => policy.audience_of(file),
        })
    }

    /// Who may know the name `stem`, be there a page or not.
    pub(in crate::wiki) fn who_may_know(&self, stem: &str) -> Audience<'a> {
        let policy = self.wiki.policy;
        let before = self.name_before(&format!("{stem}.md"));
        policy.audience_of(stem).and(policy.audience_of(before.as_deref().unwrap_or(stem)))
    }

    /// The rules that a move from `source` to `target` leaves behind. A rule goes along only with a
    /// rename of one of its names as a whole.
    pub(in crate::wiki) fn rules_left(&self, source: &str, target: &str) -> Vec<&'a Rule> {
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
    pub(in crate::wiki) fn check_rules_can_follow(&self, moves: &[(&str, String)]) -> Result<()> {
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

    /// The same for a protected or shared file that is there again after it was moved.
    pub(in crate::wiki) fn check_not_refilled(&self, file: &str) -> Result<()> {
        let is_vacated = |(old, new): &Rename| {
            moved(file, old, new).is_some() && moved(file, new, old).is_none()
        };
        if !self.intent.renames.iter().any(is_vacated) {
            return Ok(());
        }
        let shares = &self.wiki.permit()?.wiki().shares;
        let is_shared = shares.iter().any(|share| Some(&*share.page) == file.strip_suffix(".md"));
        if is_shared || self.wiki.policy.protection_of(file).is_some() {
            return Err(Error::Invalid(format!(
                "{file:?} is protected or shared. Move it in one call, and use its old name in another."
            )));
        }
        Ok(())
    }

    /// Whether a share link shows `file` to guests, and a rule keeps the name `stem` from them.
    pub(in crate::wiki) fn would_tell_a_guest(&self, file: &str, stem: &str) -> bool {
        let Some(permit) = self.wiki.permit else { return false };
        let page = format!("{stem}.md");
        let [file, page] =
            [file, &page].map(|name| self.name_before(name).unwrap_or(name.to_owned()));
        let is_told = |share: &Share| {
            let shown = SharedPage::new(&share.page, share.subpages);
            shown.sight(&file, false) == Sight::All && shown.sight(&page, false) != Sight::All
        };
        let mut passing = permit.wiki().shares.iter().filter(|share| !share.passes.is_empty());
        passing.any(is_told) && !self.wiki.policy.all_readers().is_within(&self.who_may_know(stem))
    }

    /// The files that a proposal writes where more people read than read a version that it removes.
    /// Nothing can tell that the removed text is not in them. That holds too if someone else has
    /// removed it since.
    pub(in crate::wiki) fn would_publish(&self, proposal: &Proposal) -> Result<BTreeSet<String>> {
        let policy = self.wiki.policy;
        let changes = self.changes()?;
        let removed = || proposal.files.iter().filter(|file| file.new.is_none());
        let seals =
            self.wiki.outside.seals_on(self.wiki.permit()?, removed().map(|file| &*file.path))?;
        let mut of_removed = policy.all_readers();
        for file in removed() {
            let Some(blob) = blob_of(&file.old) else { continue };
            of_removed = of_removed.and(policy.audience_of_version(&file.path, blob, &seals));
        }
        let mut published = BTreeSet::new();
        for file in changes.into_iter().filter(|one| one.new.is_some()).map(|one| one.path) {
            let before = self.name_before(&file);
            let takes_its_rules_along = match before {
                Some(before) => {
                    self.wiki.index.file(&before)?.is_some()
                        && self.rules_left(&before, &file).is_empty()
                }
                None => false,
            };
            if !takes_its_rules_along && !policy.audience_of(&file).is_within(&of_removed) {
                published.insert(file);
            }
        }
        Ok(published)
    }

    /// The rename that a new `file` comes too late for. `proposal` is the id of the one that has
    /// it.
    pub(in crate::wiki) fn missed_rename(
        &self,
        file: &str,
        proposal: Option<i64>,
    ) -> Result<Option<&'a PastRename>> {
        let is_vacant = |area: &Area| {
            let has_files = self.wiki.head.map(|head| self.wiki.objects.has_files_in(head, area));
            let gets_files = self.written().any(|file| area.covers(&Key::of(file)));
            Ok(!gets_files && has_files.transpose()? != Some(true))
        };
        missed_rename(self.wiki.policy, file, proposal, is_vacant)
    }
}
