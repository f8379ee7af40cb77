//! One open wiki: its repository, its index, and the preferences that give names their meaning.

use std::path::Path;

use git2::Oid;

use crate::markdown::page_path::{NamingStyle, PagePath};
use crate::markdown::{MAX_PAGE_BYTES, Text};
use crate::repository::{Folder, Objects};
use crate::search::index::{Index, Page};
use crate::search::indexer::{Indexer, Progress, TOO_LARGE};
use crate::store::Preferences;
use crate::wiki::{Error, Result};

/// The name of the index among a repository's files in `index/`.
pub(super) const INDEX_FILE: &str = "pages.db";

pub struct OpenWiki {
    pub objects: Objects,
    pub head: Option<Oid>,
    /// It changes with the wiki's slug.
    folder_path: std::path::PathBuf,
    pub index: Index,
    pub style: NamingStyle,
    /// The stem of the front page.
    pub home: String,
    pub language: rust_stemmers::Algorithm,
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
            language: rust_stemmers::Algorithm::English,
            preferences: Preferences::new(folder.path().join("wiki.db")),
        })
    }

    pub(super) fn catch_up(&mut self, progress: Progress<'_>) -> Result<()> {
        // Not a fault of the index, which would be thrown away.
        let preferences = self.preferences.read().map_err(anyhow::Error::from)?;
        self.style = NamingStyle::of(&preferences);
        let home = preferences.get("HOME_PAGE").filter(|name| !name.trim().is_empty());
        self.home = self.style.stem_of(home.map_or("Home", String::as_str));
        self.language = crate::search::query::language_of(&preferences);
        self.head = self.objects.head()?;
        let indexer =
            Indexer { objects: &self.objects, index: &self.index, style: &self.style, progress };
        Ok(indexer.reach(self.head)?)
    }

    /// Whether the files that are open are still those of `folder`, and of its index.
    pub(super) fn is_still_at(&self, folder: &Folder) -> bool {
        !self.index.was_removed() && self.folder_path == folder.path()
    }

    /// The page that Otterwiki shows at this path, or else a file that goes by the same name.
    pub fn find(&self, path: &PagePath) -> Result<Option<Page>> {
        let stem = self.style.stem(path);
        // Cleaning a name twice can change it again, so the index may know the file by another.
        for file in path.exact_file().into_iter().chain([format!("{stem}.md").as_str()]) {
            if let Some(page) = self.index.page_in(file)? {
                return Ok(Some(page));
            }
        }
        Ok(self.index.page_at(&stem)?)
    }

    pub fn require(&self, path: &str) -> Result<Page> {
        let path = PagePath::parse(path)?;
        self.find(&path)?.ok_or_else(|| no_such_page(&path))
    }

    /// Whether another file is what Otterwiki, and a caller, gets by this page's name.
    pub fn is_shadowed(&self, page: &Page) -> Result<bool> {
        if folder_of(page) == page.facts.stem {
            return Ok(false);
        }
        Ok(self.index.page_at(&page.facts.stem)?.is_some_and(|first| first.id != page.id))
    }

    /// The path that leads to exactly this page.
    pub fn path_of(&self, page: &Page) -> Result<String> {
        let path = self.style.display(&page.facts.stem);
        let leads_here = self.style.stem_of(&path) == page.facts.stem && !self.is_shadowed(page)?;
        Ok(if leads_here { path } else { page.facts.file.clone() })
    }

    /// The path of the page that a file is, or is attached to.
    pub fn page_of(&self, file: &str) -> Option<String> {
        let folder = || file.rsplit_once('/').map(|(folder, _)| folder);
        Some(self.style.display(&self.style.stem_of(file.strip_suffix(".md").or_else(folder)?)))
    }

    pub fn paths_of(&self, pages: &[Page]) -> Result<Vec<String>> {
        pages.iter().map(|page| self.path_of(page)).collect()
    }

    pub fn revision_of(&self, page: &Page) -> Result<String> {
        let commit = self.index.last_commit_of(&page.facts.file)?;
        Ok(commit.map(|commit| commit.id.to_string()).unwrap_or_default())
    }

    pub fn text_of(&self, page: &Page) -> Result<Text> {
        let file = self.index.file(&page.facts.file)?;
        let Some((blob, size)) = file.and_then(|file| file.content.zip(Some(file.size))) else {
            return Err(anyhow::anyhow!("the index has a page with no file").into());
        };
        self.text_in(blob, size)
    }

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

/// Where a page's attachments and subpages are.
pub fn folder_of(page: &Page) -> &str {
    page.facts.file.strip_suffix(".md").unwrap_or(&page.facts.file)
}
