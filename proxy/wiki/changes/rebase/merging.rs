//! Merges the text that was saved in a browser with what has become of its page meanwhile.

use super::base::{NEW_PAGE, base_commit, file_at};
use crate::access::Policy;
use crate::markdown::merge::{Merged, merge};
use crate::markdown::page_path::PagePath;
use crate::markdown::{self, Text};
use crate::repository::Entry;
use crate::search::index::Commit;
use crate::wiki::Result;
use crate::wiki::reading::Snapshot;

/// How many of the other commits the editor's user is told of.
const MAX_COMMITS_LISTED: usize = 5;

/// What became of a page while someone was editing it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ConcurrentChange {
    Changed,
    Created,
    Deleted,
}

pub struct Rebased {
    pub concurrent_change: ConcurrentChange,
    /// The page's new path, if it has been renamed.
    pub moved_to: Option<String>,
    /// Whether more people read the page under its new path.
    pub has_more_readers: bool,
    /// The latest of the other commits to the page, newest first.
    pub commits: Vec<Commit>,
    /// The page's text as it is now.
    pub theirs: String,
    /// The page's revision as it is now.
    pub revision: String,
    pub merged: Merged,
}

impl Rebased {
    /// Whether the merged text can be saved without asking its author.
    pub fn is_clean(&self) -> bool {
        !self.has_more_readers
            && self.concurrent_change != ConcurrentChange::Deleted
            && self.merged.clashes.is_empty()
    }
}

/// A save from an editor. Its texts are in the form in which Otterwiki stores them.
pub struct BrowserEdit {
    path: PagePath,
    /// The text that was edited, if that is not the text of the base revision.
    began_from: Option<String>,
    text: String,
}

impl BrowserEdit {
    pub fn new(path: PagePath, began_from: Option<&str>, text: &str) -> Self {
        Self { path, began_from: began_from.map(as_stored), text: as_stored(text) }
    }

    /// Returns `None` if the page has kept its name, and has either the text that was edited or the
    /// text that was saved.
    pub fn rebase(
        &self,
        wiki: &Snapshot<'_>,
        policy: &Policy,
        revision: &str,
    ) -> Result<Option<Rebased>> {
        let old_path = format!("{}.md", wiki.style.stem(&self.path));
        // A revision that the history does not have counts as none: everything that differs
        // clashes.
        let base = base_commit(wiki, &old_path, revision)?;
        let old_file = file_at(&wiki.objects, base.as_ref().map(|base| base.id), &old_path)?;
        let base_number = if old_file.is_some() { base.map(|base| base.number) } else { None };
        let new_path = match base_number {
            Some(number) => wiki.follow_renames_since(&old_path, number)?,
            None => old_path.clone(),
        };
        let new_file = file_at(&wiki.objects, wiki.head, &new_path)?;
        let has_moved = new_path != old_path;

        let old_text = text_of(wiki, old_file)?;
        let new_text = text_of(wiki, new_file)?;
        let theirs_is_a_guess = new_text.as_ref().is_some_and(Text::is_a_guess);
        let base_text = match &self.began_from {
            Some(text) => Some(text.clone()),
            None => old_text.map(|text| as_stored(&text.content)),
        };
        let theirs = new_text.map(|text| as_stored(&text.content));
        let ours = self.text.as_str();
        if !has_moved && (base_text == theirs || theirs.as_deref() == Some(ours)) {
            return Ok(None);
        }

        let concurrent_change = if theirs.is_none() {
            ConcurrentChange::Deleted
        } else if !theirs_is_a_guess && base_text.is_none() && revision == NEW_PAGE {
            ConcurrentChange::Created
        } else {
            ConcurrentChange::Changed
        };
        let merged = match &theirs {
            None => Merged { text: ours.into(), clashes: Vec::new() },
            Some(theirs) if theirs_is_a_guess => Merged::as_one_clash(ours, theirs),
            Some(theirs) => merge(base_text.as_deref().unwrap_or(""), ours, theirs)?,
        };
        let has_more_readers =
            !policy.readers_of(&new_path).is_subset_of(&policy.readers_of(&old_path));
        Ok(Some(Rebased {
            concurrent_change,
            moved_to: has_moved.then(|| wiki.style.display(&wiki.style.stem_of(&new_path))),
            has_more_readers,
            theirs: theirs.unwrap_or_default(),
            revision: current_revision(wiki, &new_path, new_file)?,
            commits: commits_since(wiki, new_path, base_number.unwrap_or(0))?,
            merged,
        }))
    }
}

/// Returns a text as Otterwiki stores it: trimmed, and with a final newline unless it is empty.
fn as_stored(content: &str) -> String {
    let content = markdown::normalize(content);
    let trimmed = content.trim();
    if trimmed.is_empty() { String::new() } else { format!("{trimmed}\n") }
}

fn text_of(wiki: &Snapshot<'_>, file: Option<Entry>) -> Result<Option<Text>> {
    let Some(file) = file else { return Ok(None) };
    Ok(Some(wiki.text_in(file.id, wiki.objects.size(file.id)?)?))
}

/// Returns the revision that an editor would be given for the page at `path`, which leads to
/// `file`.
fn current_revision(wiki: &Snapshot<'_>, path: &str, file: Option<Entry>) -> Result<String> {
    if file.is_none() {
        return Ok(NEW_PAGE.into());
    }
    // Text that is reached through a symlink changes with no commit to the path itself.
    let is_through_a_symlink = wiki.index.file(path)?.is_none_or(|file| file.entry.is_link());
    let commit = if is_through_a_symlink {
        wiki.head
    } else {
        wiki.index.last_commit_of(path)?.map(|commit| commit.id)
    };
    Ok(commit.map_or(NEW_PAGE.into(), |id| id.to_string()))
}

/// Returns the latest commits to `file` after the one numbered `since`, newest first.
fn commits_since(wiki: &Snapshot<'_>, mut file: String, since: i64) -> Result<Vec<Commit>> {
    let mut commits = Vec::new();
    let mut before = i64::MAX;
    while commits.len() < MAX_COMMITS_LISTED {
        let Some(touch) = wiki.index.last_change_before(&file, before)? else { break };
        // An earlier removal, and all that came before it, was another page's.
        let is_another_pages = touch.blob.is_none() && !commits.is_empty();
        if touch.commit.number <= since || is_another_pages {
            break;
        }
        before = touch.commit.number;
        if let Some(earlier_name) = touch.renamed_from {
            file = earlier_name;
        }
        commits.push(touch.commit);
    }
    Ok(commits)
}
