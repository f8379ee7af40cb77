//! Editing a page by replacing one piece of its text with another.

use schemars::JsonSchema;
use serde::Deserialize;

use super::page_change::{PageChange, Written};
use super::target::TargetPage;
use crate::markdown::{self, MAX_PAGE_BYTES};
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::{Error, Result};

#[derive(Deserialize, JsonSchema)]
pub struct EditPage {
    path: String,
    /// The one that reading the page, or the last write to it, gave.
    revision: String,
    /// The text to replace, letter for letter.
    old_string: String,
    new_string: String,
    /// Replace every occurrence.
    replace_all: Option<bool>,
    /// If revision is stale, merge unless the same lines changed.
    merge: Option<bool>,
    commit_message: Option<String>,
}

impl PageChange for EditPage {
    fn commit_message(&self) -> Option<&str> {
        self.commit_message.as_deref()
    }

    fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Written> {
        self.stage_at(changes, Some(&self.revision))
    }
}

impl EditPage {
    /// Stages the edit against `revision`, which an edit in a batch may leave out.
    pub(in crate::operations) fn stage_at(
        &self,
        changes: &mut ChangeSet<'_>,
        revision: Option<&str>,
    ) -> Result<Written> {
        let target = TargetPage::find(changes, &self.path)?;
        target.require_file()?;
        let base = target.base_at(changes, revision, self.merge == Some(true))?;
        let text = target.text_at(changes, &base)?;
        let old = markdown::normalize(&self.old_string);
        let new = markdown::normalize(&self.new_string);
        let content = replace_text(&text, &old, &new, self.replace_all == Some(true))?;
        target.merge_and_save(changes, base, &content)
    }
}

/// Returns `text` with `new` in place of `old`, which must occur just once unless `replace_all` is
/// set.
pub fn replace_text(text: &str, old: &str, new: &str, replace_all: bool) -> Result<String> {
    let invalid = |why: &str| Err(Error::Invalid(why.into()));
    if old.is_empty() {
        return invalid("old_string is empty. Give the text to replace.");
    }
    if old == new {
        return invalid("old_string and new_string are the same.");
    }
    let Some(first) = text.find(old) else {
        return invalid(
            "old_string was not found. Read the page, and copy the text exactly, spaces included.",
        );
    };
    if !replace_all && text.rfind(old) != Some(first) {
        return invalid(
            "old_string is in the page more than once. Add the text around it to make it unique, \
             or set replace_all.",
        );
    }
    let new_bytes = text.matches(old).count().saturating_mul(new.len());
    if new_bytes as u64 > MAX_PAGE_BYTES {
        return invalid("That would make the page over 16 MiB.");
    }
    Ok(text.replace(old, new))
}
