//! Shows what a staged change would do, so that someone can confirm that very change.

use git2::Oid;

use super::applying::{Wish, pair_up, pair_up_renamed};
use super::change_set::ChangeSet;
use crate::base::secret::Digest;
use crate::markdown::{Text, diff};
use crate::repository::{Change, Entry};
use crate::wiki::{Error, Result};

const MAX_DIFF_BYTES: usize = 1 << 20;
/// The words with which a note in a diff begins.
pub const NOT_SHOWN: &str = "Not shown";

pub struct Preview {
    pub diff: String,
    /// Two previews have the same digest only if they are of the very same changes.
    pub digest: String,
}

impl ChangeSet<'_> {
    /// Every file is named, and a long one is cut so as to leave room for the others.
    pub fn diff_of_all(&self, wishes: &[Wish<'_>]) -> Result<String> {
        let mut diffs = wishes.iter().map(|wish| self.diff_of(wish)).collect::<Result<Vec<_>>>()?;
        let mut by_size: Vec<&mut String> = diffs.iter_mut().collect();
        by_size.sort_by_key(|diff| diff.len());
        // A line costs a page more than its bytes.
        let (mut room, count) = (MAX_DIFF_BYTES, by_size.len());
        for (position, diff) in by_size.into_iter().enumerate() {
            let (share, mut cost, mut end) = (room / (count - position), 0, 0);
            for line in diff.split_inclusive('\n') {
                if end > 0 && cost + line.len() + 32 > share {
                    break;
                }
                (cost, end) = (cost + line.len() + 32, end + line.len());
            }
            room = room.saturating_sub(cost);
            if end < diff.len() {
                diff.replace_range(end.., &format!("@@ {NOT_SHOWN}: the rest is too long. @@\n"));
            }
        }
        Ok(diffs.concat())
    }

    /// Under a line that starts with `===`, and names the file.
    fn diff_of(&self, Wish { from, to, old, new }: &Wish<'_>) -> Result<String> {
        let what = match (old, new) {
            (None, _) => " (new)".into(),
            (_, None) => " (deleted)".into(),
            _ if from != to => format!(" (moved from {from})"),
            _ => String::new(),
        };
        let text = |blob: &Option<Oid>| {
            let Some(blob) = blob else { return Some(String::new()) };
            let is_text = |text: &Text| {
                to.ends_with(".md") || !(text.is_a_guess() || text.content.contains('\0'))
            };
            self.text_in(*blob).ok().filter(is_text).map(|text| text.content)
        };
        let lines = match (old != new).then(|| text(old).zip(text(new))) {
            None => String::new(),
            Some(Some((old, new))) => diff::unified(&old, &new)?,
            Some(None) => format!("@@ {NOT_SHOWN}: it cannot be read as text. @@\n"),
        };
        Ok(format!("=== {to}{what}\n{lines}"))
    }

    pub fn preview(&self) -> Result<Preview> {
        let changes = self.changes()?;
        let id = |entry: Option<Entry>| entry.map(|entry| entry.id);
        let mut wishes: Vec<Wish<'_>> = changes
            .iter()
            .map(|one| Wish { from: &one.path, to: &one.path, old: id(one.old), new: id(one.new) })
            .collect();
        pair_up_renamed(&mut wishes, &self.intent.renames);
        pair_up(&mut wishes, |gone| gone.old, |added| added.new);
        let diff = self.wiki.cut_short(self.diff_of_all(&wishes)?);
        Ok(Preview { diff, digest: digest_of(&changes) })
    }

    /// Refuses it unless it is just what the preview with this digest showed.
    pub fn require_preview(&self, digest: &str) -> Result<()> {
        if digest.trim() == digest_of(&self.changes()?) {
            return Ok(());
        }
        let message = "The wiki has changed since that preview, and so has what this would do. \
                       Nothing was changed. Look at it again.";
        Err(Error::Conflict { message: message.into(), current_revision: None })
    }
}

fn digest_of(changes: &[Change]) -> String {
    let id = |entry: Option<Entry>| entry.map_or(Oid::ZERO_SHA1, |entry| entry.id);
    let line = |one: &Change| format!("{} {} {}\0", id(one.old), id(one.new), one.path);
    Digest::of(changes.iter().map(line).collect::<String>()).to_hex()[..32].into()
}
