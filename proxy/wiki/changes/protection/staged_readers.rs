//! Who will read the files of a change that is staged, and not yet committed.

use std::collections::BTreeSet;

use crate::access::{Audience, SharedPage, Sight};
use crate::store::{Proposal, Share};
use crate::wiki::Result;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::proposing::blob_of;

impl<'a> ChangeSet<'a> {
    /// Who will read `file`. One that is being renamed takes its rules along.
    pub fn readers_of(&self, file: &str) -> Result<Audience<'a>> {
        let policy = self.wiki.policy;
        Ok(match self.renamed_from(file)? {
            Some(before) => policy.audience_of(file).and(policy.audience_of(&before)),
            None => policy.audience_of(file),
        })
    }

    /// Who may know the name `stem`, be there a page or not.
    pub fn who_may_know(&self, stem: &str) -> Audience<'a> {
        let policy = self.wiki.policy;
        let before = self.name_before(&format!("{stem}.md"));
        policy.audience_of(stem).and(policy.audience_of(before.as_deref().unwrap_or(stem)))
    }

    /// Whether a share link shows `file` to guests, and a rule keeps the name `stem` from them.
    pub fn would_tell_a_guest(&self, file: &str, stem: &str) -> bool {
        let permit = self.wiki.permit;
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
    pub fn would_publish(&self, proposal: &Proposal) -> Result<BTreeSet<String>> {
        let policy = self.wiki.policy;
        let changes = self.changes()?;
        let removed = || proposal.files.iter().filter(|file| file.new.is_none());
        let seals =
            self.wiki.outside.seals_on(self.wiki.permit, removed().map(|file| &*file.path))?;
        let mut of_removed = policy.all_readers();
        for file in removed() {
            let Some(blob) = blob_of(&file.old) else { continue };
            of_removed = of_removed.and(policy.audience_of_version(&file.path, blob, &seals));
        }
        let mut published = BTreeSet::new();
        for file in changes.into_iter().filter(|one| one.new.is_some()).map(|one| one.path) {
            let before = self.renamed_from(&file)?;
            let takes_its_rules_along =
                before.is_some_and(|before| self.rules_left(&before, &file).is_empty());
            if !takes_its_rules_along && !policy.audience_of(&file).is_within(&of_removed) {
                published.insert(file);
            }
        }
        Ok(published)
    }
}
