//! Who will read the files of a change that is staged, and not yet committed.

use std::collections::BTreeSet;

use crate::access::{Coverage, Readership, SharedPage};
use crate::store::{Proposal, ProposedFile, Share};
use crate::wiki::Result;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::proposing::blob_of;

impl<'a> ChangeSet<'a> {
    /// Returns those who will read `file`. A file that is being renamed takes its rules along.
    pub fn readers_of(&self, file: &str) -> Result<Readership<'a>> {
        let policy = self.wiki.policy;
        let readers = policy.readers_of(file);
        match self.renamed_from(file)? {
            Some(old_path) => Ok(readers.intersection(policy.readers_of(&old_path))),
            None => Ok(readers),
        }
    }

    /// Returns those who may know the name `stem`, whether or not it has a page.
    pub fn who_may_know(&self, stem: &str) -> Readership<'a> {
        let policy = self.wiki.policy;
        let old_path = self.path_before(&format!("{stem}.md"));
        let old_name = old_path.as_deref().unwrap_or(stem);
        policy.readers_of(stem).intersection(policy.readers_of(old_name))
    }

    /// Whether a share link shows `file` to guests, and a rule keeps the name `stem` from them.
    pub fn would_tell_a_guest(&self, file: &str, stem: &str) -> bool {
        // The links still have the names from before the staged renames.
        let file = self.path_before(file).unwrap_or_else(|| file.to_owned());
        let named_page = format!("{stem}.md");
        let named_page = self.path_before(&named_page).unwrap_or(named_page);
        let shows_only_the_file = |share: &Share| {
            let shown = SharedPage::new(&share.page, share.subpages);
            shown.coverage(&file, false) == Coverage::All
                && shown.coverage(&named_page, false) != Coverage::All
        };
        let shares = &self.wiki.permit.wiki().shares;
        let guests_read_it =
            shares.iter().any(|share| !share.passes.is_empty() && shows_only_the_file(share));
        guests_read_it && !self.wiki.policy.all_readers().is_subset_of(&self.who_may_know(stem))
    }

    /// Returns the files that a proposal writes where more people read than may read a version that
    /// it removes. Nothing can tell that the removed text is not in those files. That holds too if
    /// someone else has removed the version since.
    pub fn would_publish(&self, proposal: &Proposal) -> Result<BTreeSet<String>> {
        let changes = self.changes()?;
        let readers_of_removed = self.readers_of_all_removed_by(proposal)?;
        let mut published = BTreeSet::new();
        for change in changes {
            if change.new.is_none() {
                continue;
            }
            let file = change.path;
            let old_path = self.renamed_from(&file)?;
            let takes_its_rules_along =
                old_path.is_some_and(|old_path| self.rules_left(&old_path, &file).is_empty());
            if !takes_its_rules_along
                && !self.wiki.policy.readers_of(&file).is_subset_of(&readers_of_removed)
            {
                published.insert(file);
            }
        }
        Ok(published)
    }

    /// Returns those who may read every version that `proposal` removes.
    fn readers_of_all_removed_by(&self, proposal: &Proposal) -> Result<Readership<'a>> {
        let policy = self.wiki.policy;
        let removed: Vec<&ProposedFile> =
            proposal.files.iter().filter(|file| file.new.is_none()).collect();
        let paths = removed.iter().map(|file| file.path.as_str());
        let seals = self.wiki.outside.seals_on(self.wiki.permit, paths)?;
        let mut readers = policy.all_readers();
        for file in removed {
            let Some(blob) = blob_of(&file.old) else { continue };
            readers = readers.intersection(policy.readers_of_version(&file.path, blob, &seals));
        }
        Ok(readers)
    }
}
