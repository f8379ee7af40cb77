//! Writing the whole text of a page, or of one of its sections.

use schemars::JsonSchema;
use serde::Deserialize;

use super::page_change::{PageChange, Written};
use super::splicing::{EMPTY_LINE, splice};
use super::target::TargetPage;
use crate::markdown::{self, outline};
use crate::operations::arguments::given;
use crate::operations::revisions::parse_revision;
use crate::operations::sections::find_section;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::{Error, Result};

#[derive(Deserialize, JsonSchema)]
pub struct WritePage {
    /// Like `Projects/Roadmap`. The characters `? | $ . ! # \` are dropped.
    path: String,
    /// Markdown, with any YAML front matter. `[[Other Page]]` is a link.
    content: String,
    /// Needed if the page exists: the one that reading it gave.
    revision: Option<String>,
    /// Replace only the section with this heading.
    section: Option<String>,
    /// If revision is stale, merge unless the same lines changed.
    merge: Option<bool>,
    commit_message: Option<String>,
}

impl PageChange for WritePage {
    fn commit_message(&self) -> Option<&str> {
        self.commit_message.as_deref()
    }

    fn stage(&self, changes: &mut ChangeSet<'_>) -> Result<Written> {
        let target = TargetPage::find(changes, &self.path)?;
        let revision = given(&self.revision);
        check_revision_is_given_if_it_exists(changes, &target, revision)?;
        let base = target.base_at(changes, revision, self.merge == Some(true))?;
        let mut content = markdown::normalize(&self.content);
        if let Some(heading) = given(&self.section) {
            content = replace_section(&target.text_at(changes, &base)?, heading, &content)?;
        }
        target.merge_and_save(changes, base, &content)
    }
}

/// Keeps a caller from overwriting a page that they took to be new, and from creating again a page
/// that they took to exist.
fn check_revision_is_given_if_it_exists(
    changes: &ChangeSet<'_>,
    target: &TargetPage,
    revision: Option<&str>,
) -> Result<()> {
    if target.exists() {
        // A page that an earlier change of the same batch has created has no revision yet.
        if let Some(page) = &target.revised
            && revision.is_none()
        {
            let message = "The page exists. Read it, and send its revision with the new text.";
            let current_revision = Some(changes.wiki.revision_of(page)?);
            return Err(Error::Conflict { message: message.into(), current_revision });
        }
    } else if let Some(revision) = revision {
        parse_revision(revision)?;
        return Err(Error::conflict(
            "The page does not exist, or no longer does. To create it, send no revision.",
        ));
    }
    Ok(())
}

/// Returns `text` with `content` in the section that has `heading`. That heading stays, unless
/// `content` begins with one that is as high or higher.
fn replace_section(text: &str, heading: &str, content: &str) -> Result<String> {
    let section = find_section(text, heading)?;
    let brings_its_heading = outline::sections(content, 0).first().is_some_and(|first| {
        content[..first.span.start].trim().is_empty() && first.level <= section.level
    });
    let start = if brings_its_heading { section.span.start } else { section.body_start };
    Ok(splice(text, start..section.span.end, content, EMPTY_LINE))
}
