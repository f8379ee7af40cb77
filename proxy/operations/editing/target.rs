//! Finds the page that a change is aimed at, checks the caller's revision of it, and stages its new
//! text.

use super::page_change::Written;
use crate::markdown::front_matter::FrontMatter;
use crate::markdown::page_path::PagePath;
use crate::operations::renaming::move_files;
use crate::operations::revisions::{check_revision, version_at};
use crate::search::index::Page;
use crate::search::indexer;
use crate::wiki::changes::applying::merge_with_appends;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::reading::open_wiki::no_such_page;
use crate::wiki::{Error, Result};

/// The page that a change is aimed at. In a batch, earlier changes may have created, moved or
/// deleted it.
pub struct TargetPage {
    path: PagePath,
    pub(super) stem: String,
    /// The page that the wiki has at this path, before any staged change.
    pub(super) committed: Option<Page>,
    /// The page's file, if it exists after the changes that are staged so far.
    file: Option<String>,
    /// The page whose revision the caller must have seen. That is the page which the staged changes
    /// move here, or else `committed`.
    pub(super) revised: Option<Page>,
}

/// The text against which a caller made their change.
pub(super) enum Base {
    Current,
    /// The page has changed since the caller read it, and they have asked for a merge.
    Stale {
        text: String,
        current_revision: Option<String>,
    },
}

impl TargetPage {
    pub fn find(changes: &ChangeSet<'_>, path: &str) -> Result<Self> {
        let wiki = changes.wiki;
        let path = PagePath::parse(path)?;
        let stem = wiki.style.stem(&path);
        let proper_file = format!("{stem}.md");
        let committed = wiki.find(&path)?;

        let file = if let Some(page) = &committed
            && changes.get(&page.facts.file)?.is_some()
        {
            Some(page.facts.file.clone())
        } else if changes.get(&proper_file)?.is_some() {
            Some(proper_file.clone())
        } else {
            None
        };
        let revised = if let Some(old_file) = changes.path_before(&proper_file)
            && let Some(moved_here) = wiki.index.page_by_file(&old_file)?
        {
            Some(moved_here)
        } else {
            wiki.find(&path)?
        };
        Ok(Self { path, stem, committed, file, revised })
    }

    pub(super) fn exists(&self) -> bool {
        self.file.is_some()
    }

    /// Returns the page's file, or the error that says there is no such page.
    pub(super) fn require_file(&self) -> Result<&str> {
        self.file.as_deref().ok_or_else(|| no_such_page(&self.path))
    }

    /// Returns the page's text, as the changes that are staged so far leave it.
    pub(super) fn text(&self, changes: &ChangeSet<'_>) -> Result<String> {
        let text = changes.text(self.require_file()?)?;
        if text.is_a_guess() {
            let why = "The page is not UTF-8, so an edit could garble it. Check its text, and \
                       write the whole page instead.";
            return Err(Error::Invalid(why.into()));
        }
        Ok(text.content)
    }

    /// Checks the `revision` that the caller read, if they name one. A stale revision is a
    /// conflict, unless `may_merge` allows it.
    pub(super) fn base_at(
        &self,
        changes: &ChangeSet<'_>,
        revision: Option<&str>,
        may_merge: bool,
    ) -> Result<Base> {
        let wiki = changes.wiki;
        let Some(page) = &self.revised else { return Ok(Base::Current) };
        let Some(revision) = revision else { return Ok(Base::Current) };
        let current_revision = match check_revision(wiki, page, revision) {
            Ok(()) => return Ok(Base::Current),
            Err(Error::Conflict { current_revision, .. }) if may_merge => current_revision,
            Err(error) => return Err(error),
        };

        let file = &page.facts.file;
        let Ok(version) = version_at(wiki, file.clone(), revision) else {
            let why = "The page has no such revision to merge from.";
            return Err(merge_conflict(why, current_revision));
        };
        let is_another_pages = version.file == *file
            && wiki.follow_renames_since(file, version.written_by.number)? != *file;
        if is_another_pages {
            let why = "That revision is of a page that has been renamed since.";
            return Err(merge_conflict(why, current_revision));
        }
        Ok(Base::Stale { text: version.text.content, current_revision })
    }

    pub(super) fn text_at(&self, changes: &ChangeSet<'_>, base: &Base) -> Result<String> {
        match base {
            Base::Current => self.text(changes),
            Base::Stale { text, .. } => Ok(text.clone()),
        }
    }

    /// Does what `save` does with `content`, which the caller made from `base`. If that is stale,
    /// the later changes to the page are merged in.
    pub(super) fn merge_and_save(
        self,
        changes: &mut ChangeSet<'_>,
        base: Base,
        content: &str,
    ) -> Result<Written> {
        let Base::Stale { text: base_text, current_revision } = base else {
            return self.save(changes, content);
        };
        let merged = merge_with_appends(&base_text, content, &self.text(changes)?)?;
        if !merged.clashes.is_empty() {
            let why = "The same lines have been changed since that revision.";
            return Err(merge_conflict(why, current_revision));
        }
        self.save(changes, &merged.text)
    }

    /// Stages `content` as the page's text. The result has the page's old revision, since no commit
    /// has been made yet.
    pub fn save(self, changes: &mut ChangeSet<'_>, content: &str) -> Result<Written> {
        let wiki = changes.wiki;
        let mut file = format!("{}.md", self.stem);
        let mut path = wiki.style.display(&self.stem);
        // A page may have been pushed under a name that Otterwiki does not look for.
        if let Some(page) = &self.committed
            && self.file.as_ref() == Some(&page.facts.file)
            && page.facts.file != file
        {
            if wiki.is_shadowed(page)? {
                // Another page has the proper name, so this one stays where it is.
                file = page.facts.file.clone();
                path = page.facts.file.clone();
            } else {
                move_files(changes, page.facts.file.trim_end_matches(".md"), &self.stem)?;
            }
        }
        changes.write(&file, content.into())?;

        let revision = match &self.committed {
            Some(page) => wiki.revision_of(page)?,
            None => String::new(),
        };
        Ok(Written {
            name: indexer::page_title(&wiki.style, &self.stem, content, &FrontMatter::of(content)),
            path,
            revision,
            created: !self.exists(),
            warnings: Vec::new(),
            proposed: None,
        })
    }
}

fn merge_conflict(why: &str, current_revision: Option<String>) -> Error {
    let message = format!("{why} Read it again, and redo your change.");
    Error::Conflict { message, current_revision }
}
