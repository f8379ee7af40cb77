//! Tells whether a file would be a late write, while its change is staged and not yet committed.

use super::old_names::{NamesInUse, OldName};
use crate::access::{PathKey, Subtree};
use crate::wiki::Result;
use crate::wiki::changes::change_set::ChangeSet;

impl ChangeSet<'_> {
    /// Whether a proposal edits a page that has left since, and whose name another page has now.
    pub fn edits_a_replaced_page(&self, file: &str, proposal: i64) -> Result<bool> {
        let old_names = self.past_moves.old_names(self.wiki.outside, self.wiki.permit, file)?;
        let key = PathKey::of(file);
        Ok(old_names.iter().any(|old| old.was_left_after(proposal) && *old.name.key() == key))
    }

    /// Returns the old name at which a new `file` would be a late write if it were staged next, or
    /// `None` if it would not be late. `proposal` is the id of the proposal that has the file.
    pub fn late_at(&self, file: &str, proposal: Option<i64>) -> Result<Option<OldName>> {
        let permit = self.wiki.permit;
        let has_staged_files =
            |name: &Subtree| self.written().any(|staged| name.covers(&PathKey::of(staged)));
        let mut names_in_use =
            NamesInUse::new(permit, &self.wiki.objects, self.wiki.head, &has_staged_files);
        for old_name in self.past_moves.old_names(self.wiki.outside, permit, file)? {
            let was_proposed_before = proposal.is_some_and(|id| old_name.was_left_after(id));
            if was_proposed_before || !names_in_use.contains(&old_name.name)? {
                return Ok(Some(old_name));
            }
        }
        Ok(None)
    }
}
