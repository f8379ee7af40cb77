//! The one folder or page that a token, an OAuth consent or a share link is confined to.
//!
//! These names grant access, so they are matched exactly: `Drafts` does not open `_Drafts`. The
//! names of protection rules take access away, and are matched in every spelling.

use std::collections::BTreeSet;

use super::Coverage;
use super::subtree::without_md;

/// The only part of a wiki that a credential opens. Everything outside it is hidden.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Confinement {
    /// A token or an OAuth consent is for this folder.
    Folder(ExactFolder),
    /// A share link is for this page.
    Page(SharedPage),
}

/// The page or folder that a token or an OAuth consent is for, with everything below it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ExactFolder {
    /// The folder's name as it was typed, and as Otterwiki stores that name.
    spellings: Vec<String>,
    ignores_case: bool,
}

/// The page that a share link is for, in exactly this spelling, with its attachments.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SharedPage {
    /// The path of the page's file, without `.md`.
    pub stem: String,
    /// Whether the link also shows the pages below this one.
    pub subpages: bool,
    /// The files elsewhere in the wiki that the shared pages show as pictures. Finding them takes
    /// reading the pages, so this is filled in only when an excerpt is made.
    pub pictures: BTreeSet<String>,
}

impl ExactFolder {
    pub fn new(mut spellings: Vec<String>, ignores_case: bool) -> Self {
        if ignores_case {
            for spelling in &mut spellings {
                *spelling = spelling.to_lowercase();
            }
        }
        spellings.retain(|spelling| !spelling.is_empty());
        spellings.dedup();
        Self { spellings, ignores_case }
    }

    /// Returns how much of `path` is in this folder. `path` may be that of a folder or a file, or
    /// the address of a page.
    pub fn coverage(&self, path: &str, is_folder: bool) -> Coverage {
        let path = path.trim_start_matches('/');
        let path = if self.ignores_case { path.to_lowercase() } else { path.to_owned() };
        let stem = if is_folder { &path } else { path.strip_suffix(".md").unwrap_or(&path) };
        if self.spellings.iter().any(|spelling| is_at_or_above(spelling, stem)) {
            Coverage::All
        } else if is_folder && self.spellings.iter().any(|spelling| is_at_or_above(stem, spelling))
        {
            Coverage::Part
        } else {
            Coverage::Nothing
        }
    }
}

impl SharedPage {
    pub fn new(stem: &str, subpages: bool) -> Self {
        Self { stem: stem.into(), subpages, pictures: BTreeSet::new() }
    }

    /// Returns how much of the file or folder at `path` the link shows.
    pub fn coverage(&self, path: &str, is_folder: bool) -> Coverage {
        if self.subpages && path_below(path, &self.stem).is_some() {
            Coverage::All
        } else if is_folder {
            if self.has_files_in(path) { Coverage::Part } else { Coverage::Nothing }
        } else if self.has_file(path) {
            Coverage::All
        } else {
            Coverage::Nothing
        }
    }

    /// Whether the page, its attachments or one of its pictures lie somewhere below `folder`.
    fn has_files_in(&self, folder: &str) -> bool {
        // The set is sorted, so if any picture is in the folder, this one is.
        let next_picture = self.pictures.range(format!("{folder}/")..).next();
        let has_a_picture = next_picture.is_some_and(|picture| is_at_or_above(folder, picture));
        has_a_picture || is_at_or_above(folder, &self.stem)
    }

    /// Whether `file` is the page itself, one of its attachments or one of its pictures.
    fn has_file(&self, file: &str) -> bool {
        let is_the_page = file.strip_suffix(".md") == Some(&self.stem);
        let is_attached = path_below(file, &self.stem)
            .is_some_and(|name| !name.contains('/') && without_md(name) == name);
        is_the_page || is_attached || self.pictures.contains(file)
    }
}

/// Returns `path` relative to `folder`, or `None` if it is not below that folder.
fn path_below<'a>(path: &'a str, folder: &str) -> Option<&'a str> {
    path.strip_prefix(folder)?.strip_prefix('/')
}

/// Whether `folder` is `path` or holds it. The empty folder is the top of the wiki.
fn is_at_or_above(folder: &str, path: &str) -> bool {
    folder.is_empty() || folder == path || path_below(path, folder).is_some()
}
