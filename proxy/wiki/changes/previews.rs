//! Shows what a staged change would do, so that someone can confirm that very change.

use git2::Oid;

use super::change_set::ChangeSet;
use super::file_edit::{FileEdit, join_identical_files, join_renamed_files};
use crate::base::secret::Digest;
use crate::markdown::diff;
use crate::repository::{Change, Entry};
use crate::wiki::{Error, Result};

const MAX_DIFF_BYTES: usize = 1 << 20;
/// Each line of a diff counts as this many bytes more than it has, for its markup in a web page.
const LINE_OVERHEAD_BYTES: usize = 32;
const DIGEST_HEX_DIGITS: usize = 32;
/// The words with which a note in a diff begins.
pub const NOT_SHOWN: &str = "Not shown";

pub struct Preview {
    pub diff: String,
    /// Two previews have the same digest only if they are of the very same changes.
    pub digest: String,
}

impl ChangeSet<'_> {
    pub fn preview(&self) -> Result<Preview> {
        let changes = self.changes()?;
        let mut edits: Vec<FileEdit<'_>> = changes.iter().map(FileEdit::of).collect();
        join_renamed_files(&mut edits, &self.intent.renames);
        join_identical_files(&mut edits);
        let diff = self.wiki.cut_short(self.diff_of_all(&edits)?);
        Ok(Preview { diff, digest: digest_of(&changes) })
    }

    /// Refuses the change unless it is just what the preview with this digest showed.
    pub fn require_preview(&self, digest: &str) -> Result<()> {
        if digest.trim() == digest_of(&self.changes()?) {
            return Ok(());
        }
        Err(Error::conflict(
            "The wiki has changed since that preview, and so has what this would do. \
             Nothing was changed. Look at it again.",
        ))
    }

    /// Returns one diff of all the edits. Every file is named in it, and a long file's part is cut
    /// so as to leave room for the others.
    pub fn diff_of_all(&self, edits: &[FileEdit<'_>]) -> Result<String> {
        let mut diffs = Vec::new();
        for edit in edits {
            diffs.push(self.diff_of(edit)?);
        }
        // The shortest go first, so that what they leave of their share is shared among the rest.
        let mut by_size: Vec<&mut String> = diffs.iter_mut().collect();
        by_size.sort_by_key(|diff| diff.len());
        let count = by_size.len();
        let mut room = MAX_DIFF_BYTES;
        for (position, diff) in by_size.into_iter().enumerate() {
            let share = room / (count - position);
            room = room.saturating_sub(cut_to_fit(diff, share));
        }
        Ok(diffs.concat())
    }

    /// Returns the diff of one edit, under a line that starts with `===` and names the file.
    fn diff_of(&self, edit: &FileEdit<'_>) -> Result<String> {
        let FileEdit { from, to, old, new } = *edit;
        let note = if old.is_none() {
            " (new)".to_owned()
        } else if new.is_none() {
            " (deleted)".to_owned()
        } else if from != to {
            format!(" (moved from {from})")
        } else {
            String::new()
        };
        let heading = format!("=== {to}{note}\n");
        if old == new {
            return Ok(heading);
        }
        let lines = match (self.text_for_diff(to, old), self.text_for_diff(to, new)) {
            (Some(old_text), Some(new_text)) => diff::unified(&old_text, &new_text)?,
            _ => format!("@@ {NOT_SHOWN}: it cannot be read as text. @@\n"),
        };
        Ok(heading + &lines)
    }

    /// Returns the text of one side of a diff, which is empty if that side has no file. Returns
    /// `None` if the file is not text, or cannot be read.
    fn text_for_diff(&self, path: &str, blob: Option<Oid>) -> Option<String> {
        let Some(blob) = blob else { return Some(String::new()) };
        let text = self.text_in(blob).ok()?;
        let looks_binary = text.is_a_guess() || text.content.contains('\0');
        if looks_binary && !path.ends_with(".md") {
            return None;
        }
        Some(text.content)
    }
}

/// Cuts `diff` to the lines that fit into `room`, though its first line always stays. Returns how
/// much room those lines take.
fn cut_to_fit(diff: &mut String, room: usize) -> usize {
    let mut used = 0;
    let mut end = 0;
    for line in diff.split_inclusive('\n') {
        let cost = line.len() + LINE_OVERHEAD_BYTES;
        if end > 0 && used + cost > room {
            break;
        }
        used += cost;
        end += line.len();
    }
    if end < diff.len() {
        diff.replace_range(end.., &format!("@@ {NOT_SHOWN}: the rest is too long. @@\n"));
    }
    used
}

fn digest_of(changes: &[Change]) -> String {
    let id = |entry: Option<Entry>| entry.map_or(Oid::ZERO_SHA1, |entry| entry.id);
    let mut listing = String::new();
    for change in changes {
        listing += &format!("{} {} {}\0", id(change.old), id(change.new), change.path);
    }
    Digest::of(listing).to_hex()[..DIGEST_HEX_DIGITS].into()
}
