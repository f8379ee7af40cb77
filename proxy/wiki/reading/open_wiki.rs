//! One open wiki: its repository, its index, and the preferences that give names their meaning.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use git2::Oid;
use rust_stemmers::Algorithm;

use crate::markdown::page_path::{NamingStyle, PagePath};
use crate::markdown::{MAX_PAGE_BYTES, Text};
use crate::repository::{Folder, Objects};
use crate::search::index::{Index, Page};
use crate::search::indexer::{Indexer, Progress, TOO_LARGE};
use crate::search::query::language_of;
use crate::store::Preferences;
use crate::wiki::{Error, Result};

/// The name of the index among a repository's files in `index/`.
pub(super) const INDEX_FILE: &str = "pages.db";

/// A page has three kinds of name here. Its *file* is its path in the repository, such as
/// `projects/roadmap.md`. Its *stem* is the name that Otterwiki looks for, without `.md`. Its
/// *path* is what callers give and are shown, such as `Projects/Roadmap`.
pub struct OpenWiki {
    pub objects: Objects,
    /// The commit that the index has caught up with, or `None` if the repository has no commit.
    pub head: Option<Oid>,
    /// Where the repository was when it was opened. A wiki's folder moves when its slug changes.
    folder_path: PathBuf,
    pub index: Index,
    pub style: NamingStyle,
    /// The stem of the front page.
    pub home: String,
    /// The language whose word forms a search finds.
    pub language: Algorithm,
    preferences: Preferences,
}

impl OpenWiki {
    pub(super) fn open(folder: &Folder, index: &Path) -> Result<Self> {
        Ok(Self {
            objects: Objects::open(&folder.repo())?,
            head: None,
            folder_path: folder.path().into(),
            index: Index::open(index)?,
            style: NamingStyle::default(),
            home: String::new(),
            language: Algorithm::English,
            preferences: Preferences::new(folder.path().join("wiki.db")),
        })
    }

    /// Reads the preferences again, and brings the index up to the branch's last commit.
    pub(super) fn catch_up(&mut self, progress: Progress<'_>) -> Result<()> {
        // As `Error::Store`, a failure would be taken for a fault of the index, which would then be
        // thrown away.
        let preferences = self.preferences.read().map_err(anyhow::Error::from)?;
        self.style = NamingStyle::of(&preferences);
        let home = preferences.get("HOME_PAGE").filter(|name| !name.trim().is_empty());
        self.home = self.style.stem_of(home.map_or("Home", String::as_str));
        self.language = language_of(&preferences);
        self.head = self.objects.head()?;
        let indexer =
            Indexer { objects: &self.objects, index: &self.index, style: &self.style, progress };
        Ok(indexer.update_to(self.head)?)
    }

    /// Whether the files that are open are still those of `folder`, and of its index.
    pub(super) fn is_still_at(&self, folder: &Folder) -> bool {
        !self.index.was_removed() && self.folder_path == folder.path()
    }

    /// Returns the page that Otterwiki shows at this path, or else a file that goes by the same
    /// name.
    pub fn find(&self, path: &PagePath) -> Result<Option<Page>> {
        if let Some(file) = path.exact_file()
            && let Some(page) = self.index.page_by_file(file)?
        {
            return Ok(Some(page));
        }
        let stem = self.style.stem(path);
        // Cleaning a name twice can change it again, so the index may know the file by another
        // stem.
        if let Some(page) = self.index.page_by_file(&format!("{stem}.md"))? {
            return Ok(Some(page));
        }
        Ok(self.index.page_by_stem(&stem)?)
    }

    /// Returns the page at a path that a caller gave, or the error that says there is none.
    pub fn require(&self, path: &str) -> Result<Page> {
        let path = PagePath::parse(path)?;
        self.find(&path)?.ok_or_else(|| no_such_page(&path))
    }

    /// Whether Otterwiki, and a caller, gets another file by this page's name.
    pub fn is_shadowed(&self, page: &Page) -> Result<bool> {
        let has_its_proper_file = folder_of(page) == page.facts.stem;
        if has_its_proper_file {
            return Ok(false);
        }
        let shown = self.index.page_by_stem(&page.facts.stem)?;
        Ok(shown.is_some_and(|shown| shown.id != page.id))
    }

    /// Returns the path that leads to exactly this page. That is the page's file, if its usual path
    /// leads elsewhere.
    pub fn path_of(&self, page: &Page) -> Result<String> {
        let path = self.style.display(&page.facts.stem);
        let leads_here = self.style.stem_of(&path) == page.facts.stem && !self.is_shadowed(page)?;
        Ok(if leads_here { path } else { page.facts.file.clone() })
    }

    /// Returns the path of `page` or, if there is no page, the path that one at `stem` would have.
    pub fn path_of_page_or_stem(&self, page: Option<&Page>, stem: &str) -> Result<String> {
        match page {
            Some(page) => self.path_of(page),
            None => Ok(self.style.display(stem)),
        }
    }

    pub fn paths_of(&self, pages: &[Page]) -> Result<Vec<String>> {
        pages.iter().map(|page| self.path_of(page)).collect()
    }

    /// Returns the path of the page that a file is, or is attached to. A file at the top of the
    /// wiki that is no page has none.
    pub fn page_of(&self, file: &str) -> Option<String> {
        let page = match file.strip_suffix(".md") {
            Some(page) => page,
            None => {
                let (folder, _) = file.rsplit_once('/')?;
                folder
            }
        };
        Some(self.style.display(&self.style.stem_of(page)))
    }

    /// Returns the paths of the pages that these files are, or are attached to.
    pub fn pages_of<'a>(&self, files: impl IntoIterator<Item = &'a String>) -> BTreeSet<String> {
        files.into_iter().filter_map(|file| self.page_of(file)).collect()
    }

    /// Returns the id of the commit that last changed the page, which is empty if that is not
    /// known.
    pub fn revision_of(&self, page: &Page) -> Result<String> {
        let commit = self.index.last_commit_of(&page.facts.file)?;
        Ok(commit.map(|commit| commit.id.to_string()).unwrap_or_default())
    }

    pub fn text_of(&self, page: &Page) -> Result<Text> {
        if let Some(file) = self.index.file(&page.facts.file)?
            && let Some(blob) = file.content
        {
            return self.text_in(blob, file.size);
        }
        Err(anyhow!("the index has a page with no file").into())
    }

    /// Returns the text in a blob of `size` bytes, or `Error::Invalid` if it is too large for a
    /// page.
    pub fn text_in(&self, blob: Oid, size: u64) -> Result<Text> {
        if size > MAX_PAGE_BYTES {
            return Err(Error::Invalid(TOO_LARGE.into()));
        }
        Ok(Text::decode(self.objects.blob(blob)?.content()))
    }
}

pub fn no_such_page(path: &PagePath) -> Error {
    Error::NotFound(format!(
        "There is no page {:?}. Search for it, or list the pages, to find its path.",
        path.as_str()
    ))
}

/// Returns the folder that holds a page's attachments and subpages.
pub fn folder_of(page: &Page) -> &str {
    page.facts.file.strip_suffix(".md").unwrap_or(&page.facts.file)
}

/// Returns the file of `page` or, if there is no page, the file that one at `stem` would have.
pub fn file_of_page_or_stem(page: Option<&Page>, stem: &str) -> String {
    match page {
        Some(page) => page.facts.file.clone(),
        None => format!("{stem}.md"),
    }
}
