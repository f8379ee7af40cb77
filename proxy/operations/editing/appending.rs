//! Adding text at the end of a page, or of one of its sections.

use schemars::JsonSchema;
use serde::Deserialize;

use super::page_change::{PageChange, Written};
use super::splicing::{EMPTY_LINE, LINE_BREAK, splice};
use super::target::TargetPage;
use crate::markdown;
use crate::operations::arguments::given;
use crate::operations::sections::find_section;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::{Error, Result};

#[derive(Deserialize, JsonSchema)]
pub struct AppendToPage {
    path: String,
    /// Markdown to add.
    content: String,
    /// Add it at the end of the section with this heading.
    section: Option<String>,
    commit_message: Option<String>,
}

impl PageChange for AppendToPage {
    fn commit_message(&self) -> Option<&str> {
        self.commit_message.as_deref()
    }

    fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Written> {
        let target = TargetPage::find(changes, &self.path)?;
        let addition = markdown::normalize(&self.content);
        if addition.trim().is_empty() {
            return Err(Error::Invalid("content is empty. Give the text to add.".into()));
        }
        // This would make the page anew, where its sender means to add to one that has moved.
        if !target.exists()
            && let Some(old_name) = changes.late_at(&format!("{}.md", target.stem), None)?
        {
            return Err(old_name.refusal(changes.wiki.permit));
        }

        let heading = given(&self.section);
        let creates_the_page = !target.exists() && heading.is_none();
        let text = if creates_the_page { String::new() } else { target.text(changes)? };
        let end = match heading {
            Some(heading) => find_section(&text, heading)?.span.end,
            None => text.len(),
        };
        let gap = gap_between(&text[..end], &addition);
        target.save(changes, &splice(&text, end..end, &addition, gap))
    }
}

/// An empty line would break a list or a table, so a further row of one follows without.
fn gap_between(text: &str, addition: &str) -> &'static str {
    let last_line = text.trim_end().lines().last().unwrap_or_default();
    let last_row = RowKind::of(last_line);
    if last_row.is_some() && last_row == RowKind::of(addition) { LINE_BREAK } else { EMPTY_LINE }
}

#[derive(PartialEq)]
enum RowKind {
    TableRow,
    ListItem,
}

impl RowKind {
    /// Returns the kind of row that `text` begins with, if it begins with one.
    fn of(text: &str) -> Option<Self> {
        let marker = text.split_whitespace().next()?;
        if marker.starts_with('|') {
            return Some(Self::TableRow);
        }
        let is_a_number =
            marker.strip_suffix(['.', ')']).is_some_and(|digits| digits.parse::<u32>().is_ok());
        if is_a_number || matches!(marker, "-" | "*" | "+") {
            return Some(Self::ListItem);
        }
        None
    }
}
