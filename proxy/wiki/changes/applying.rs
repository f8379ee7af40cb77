//! Makes a change that was worked out against other text: a proposal, or the reverse of a commit.

use git2::Oid;

use super::change_set::ChangeSet;
use super::file_edit::FileEdit;
use crate::markdown::merge::{Clash, Merged, merge};
use crate::repository::Entry;
use crate::wiki::{Error, Result};

/// Why an edit could not be made.
pub struct Obstacle {
    pub why: &'static str,
    /// The lines that could not be merged, if that is the reason.
    pub clashes: Vec<Clash>,
}

impl Obstacle {
    pub fn because(why: &'static str) -> Self {
        Self { why, clashes: Vec::new() }
    }
}

/// The paths of an edit, once the renames since it was worked out have been followed.
pub struct CurrentPaths {
    /// Where the edit's file is now.
    pub source: String,
    /// Where the file is to be after the edit.
    pub target: String,
}

impl ChangeSet<'_> {
    pub fn current_paths(&self, edit: &FileEdit<'_>) -> Result<CurrentPaths> {
        let may_have_moved = edit.old.is_some() && self.get(edit.from)?.is_none();
        let source = if may_have_moved {
            self.wiki.last_known_path(edit.from)?
        } else {
            edit.from.to_owned()
        };
        let target = if edit.from == edit.to { source.clone() } else { edit.to.to_owned() };
        Ok(CurrentPaths { source, target })
    }

    /// Stages an edit, and keeps whatever else has been done to its file since. If that cannot be
    /// done, the file is left alone and the obstacle is returned.
    pub fn apply(&mut self, edit: &FileEdit<'_>) -> Result<Option<Obstacle>> {
        let obstacle = |why| Ok(Some(Obstacle::because(why)));
        let CurrentPaths { source, target } = self.current_paths(edit)?;
        let at_source = self.get(&source)?;
        let at_target = self.get(&target)?;
        let is_a_move = source != target;

        let has_its_result = at_target.map(|entry| entry.id) == edit.new;
        if has_its_result && (!is_a_move || at_source.is_none()) {
            return Ok(None);
        }
        if at_source.is_some_and(|entry| !entry.is_file()) {
            return obstacle("it is a symlink");
        }
        if is_a_move && at_target.is_some() {
            return obstacle("another page has taken the name");
        }

        let current = at_source.map(|entry| entry.id);
        if current == edit.old {
            self.stage_result(&source, &target, edit.new)?;
            return Ok(None);
        }
        let Some(old) = edit.old else { return obstacle("it has been created by another change") };
        let Some(current) = current else { return obstacle("it has been deleted since") };
        let blob = match edit.new {
            // The edit only moves the file, so the file goes along as it is now.
            Some(new) if new == old => current,
            Some(new) if target.ends_with(".md") => {
                let Some(merged) = self.merge_versions(old, new, current)? else {
                    return obstacle("it is not UTF-8, and has been changed since");
                };
                if !merged.clashes.is_empty() {
                    let why = "the same lines have been changed since";
                    return Ok(Some(Obstacle { why, clashes: merged.clashes }));
                }
                self.hold(merged.text.into())?
            }
            _ => return obstacle("it has been changed since"),
        };
        self.stage_result(&source, &target, Some(blob))?;
        Ok(None)
    }

    /// Returns `None` if the encoding of any of the versions had to be guessed.
    fn merge_versions(&self, base: Oid, ours: Oid, theirs: Oid) -> Result<Option<Merged>> {
        let base = self.text_in(base)?;
        let ours = self.text_in(ours)?;
        let theirs = self.text_in(theirs)?;
        if base.is_a_guess() || ours.is_a_guess() || theirs.is_a_guess() {
            return Ok(None);
        }
        Ok(Some(merge_with_appends(&base.content, &ours.content, &theirs.content)?))
    }

    /// Removes the file at `source`, and puts `blob` at `target` with the mode that the file had.
    fn stage_result(&mut self, source: &str, target: &str, blob: Option<Oid>) -> Result<()> {
        let old = self.get(source)?;
        self.set(source, None);
        self.set(target, blob.map(|id| old.map_or(Entry::file(id), |old| Entry { id, ..old })));
        Ok(())
    }
}

/// Merges two edits of `base`. If both only add text at the end, they do not clash, and the text of
/// `theirs` comes first.
pub fn merge_with_appends(base: &str, ours: &str, theirs: &str) -> Result<Merged> {
    let base = with_final_newline(base);
    let ours = with_final_newline(ours);
    let theirs = with_final_newline(theirs);
    if let Some(our_addition) = ours.strip_prefix(&base)
        && let Some(their_addition) = theirs.strip_prefix(&base)
    {
        let theirs_has_ours =
            their_addition.starts_with(our_addition) || their_addition.ends_with(our_addition);
        let text = if theirs_has_ours { theirs } else { format!("{theirs}{our_addition}") };
        return Ok(Merged { text, clashes: Vec::new() });
    }
    merge(&base, &ours, &theirs).map_err(Error::Failed)
}

fn with_final_newline(text: &str) -> String {
    if text.is_empty() || text.ends_with('\n') { text.to_owned() } else { format!("{text}\n") }
}
