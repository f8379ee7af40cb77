//! Follows a file through the renames that the index has noticed.

use super::Snapshot;
use crate::wiki::Result;

const MAX_RENAMES_FOLLOWED: usize = 100;

impl Snapshot<'_> {
    /// Returns the path that a file which is gone was last moved to. Returns `file` itself if it is
    /// still there, or was deleted.
    pub fn last_known_path(&self, file: &str) -> Result<String> {
        let mut file = file.to_owned();
        for _ in 0..MAX_RENAMES_FOLLOWED {
            let Some(last_change) = self.index.last_change_before(&file, i64::MAX)? else { break };
            let is_still_there = last_change.blob.is_some();
            if is_still_there {
                break;
            }
            let removal = self.index.removal_after(&file, last_change.commit.number - 1)?;
            let Some(new_path) = removal.and_then(|removal| removal.renamed_to) else { break };
            file = new_path;
        }
        Ok(file)
    }

    /// Returns the path that the page which was at `file` in the commit numbered `since` has now.
    /// Unlike `last_known_path`, it follows the page even if another has taken its name, and only
    /// for as long as the renames lead to a file that Otterwiki shows.
    pub fn follow_renames_since(&self, file: &str, mut since: i64) -> Result<String> {
        let mut file = file.to_owned();
        while let Some(removal) = self.index.removal_after(&file, since)? {
            let Some(new_path) = removal.renamed_to else { break };
            let is_shown = new_path.strip_suffix(".md") == Some(&self.style.stem_of(&new_path));
            if !is_shown {
                break;
            }
            since = removal.commit_number;
            file = new_path;
        }
        Ok(file)
    }
}
