//! The revisions that callers name: whether one is a page's latest, and what the page was at one.

use git2::Oid;

use crate::markdown::Text;
use crate::search::index::{Commit, Page};
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

const MIN_REVISION_DIGITS: usize = 7;
const MAX_REVISION_DIGITS: usize = 40;

/// A page as it was at some revision.
pub struct Version {
    pub text: Text,
    /// The file that the page had then.
    pub file: String,
    /// The commit that was asked for.
    pub at_commit: Oid,
    /// The commit that gave the page this text, which is `at_commit` or an earlier one.
    pub written_by: Commit,
}

/// Reads a commit's id, or the start of one, and returns it in lower case.
pub fn parse_revision(text: &str) -> Result<String> {
    let text = text.trim();
    let has_a_valid_length = (MIN_REVISION_DIGITS..=MAX_REVISION_DIGITS).contains(&text.len());
    if has_a_valid_length && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Ok(text.to_ascii_lowercase());
    }
    Err(Error::Invalid("A revision is 7 to 40 hex digits, as reading the page gives it.".into()))
}

/// Returns `Error::Conflict` unless `revision` is the commit that last changed `page`.
pub fn check_revision(wiki: &WikiReader<'_>, page: &Page, revision: &str) -> Result<()> {
    let current = wiki.revision_of(page)?;
    if current.starts_with(&parse_revision(revision)?) {
        return Ok(());
    }
    let message = "The page has changed since that revision. Read it again, and redo your change.";
    Err(Error::Conflict { message: message.into(), current_revision: Some(current) })
}

/// Returns the page that is at `file` now as it was at `revision`, under whatever name it had then.
pub fn version_at(wiki: &WikiReader<'_>, mut file: String, revision: &str) -> Result<Version> {
    let revision = parse_revision(revision)?;
    let no_text = || {
        Error::NotFound(format!("The page has no text at {revision}. Its history lists revisions."))
    };
    let mut commits = wiki.index.commits_starting(&revision)?;
    if commits.len() > 1 {
        return Err(Error::Invalid(format!("Two commits start with {revision}. Give more of it.")));
    }
    let asked = commits.pop().ok_or_else(no_text)?;
    let at_commit = asked.id;

    // This goes back through the page's changes, and so through its renames, to the last change
    // that is not later than the revision.
    let mut entry = wiki.objects.follow(at_commit, &file)?;
    let mut change = wiki.index.last_change_before(&file, i64::MAX)?.ok_or_else(no_text)?;
    while change.commit.number > asked.number {
        if let Some(earlier_name) = change.renamed_from {
            entry = wiki.objects.follow(at_commit, &earlier_name)?;
            file = earlier_name;
        }
        change = wiki.index.last_change_before(&file, change.commit.number)?.ok_or_else(no_text)?;
    }

    let blob = entry.ok_or_else(no_text)?.id;
    // A commit from a branch that was merged later may be numbered in between.
    let written_by = if change.blob == Some(blob) { change.commit } else { asked };
    let text = wiki.text_in(blob, wiki.objects.size(blob)?)?;
    Ok(Version { text, file, at_commit, written_by })
}
