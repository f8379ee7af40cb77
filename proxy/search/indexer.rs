//! Brings an index up to a commit, by reading only what has changed since the commit that it has.

use std::collections::HashMap;

use git2::{Blob, Oid};

use super::index::{Index, PageFacts};
use super::{renames, words};
use crate::base::clock::Time;
use crate::markdown::front_matter::FrontMatter;
use crate::markdown::page_path::NamingStyle;
use crate::markdown::{MAX_PAGE_BYTES, Text, links, outline, parsing};
use crate::repository::{Change, Entry, Objects};
use crate::store;

const MAX_AUTHOR_CHARS: usize = 200;
const MAX_MESSAGE_CHARS: usize = 4096;
/// A heading can set the case of a page's name only if it is within this many characters of the
/// page's start.
const TITLE_HEADING_CHARS: usize = 512;

/// The warning for a page that is over `MAX_PAGE_BYTES`.
pub const TOO_LARGE: &str = "The page is over 16 MiB, so only git can fetch its text.";

/// What `IndexingError::FarBehind` is called in the log.
pub const FAR_BEHIND: &str = "the index is too far behind for a request to wait";

/// This is not a `std::error::Error`, for the reason in `store/error.rs`.
#[derive(Debug)]
pub enum IndexingError {
    FarBehind,
    Index(store::Error),
    Repository(anyhow::Error),
}

impl From<IndexingError> for anyhow::Error {
    fn from(error: IndexingError) -> Self {
        match error {
            IndexingError::FarBehind => Self::msg(FAR_BEHIND),
            IndexingError::Index(cause) => cause.into(),
            IndexingError::Repository(cause) => cause,
        }
    }
}

impl From<store::Error> for IndexingError {
    fn from(cause: store::Error) -> Self {
        Self::Index(cause)
    }
}

impl From<anyhow::Error> for IndexingError {
    fn from(cause: anyhow::Error) -> Self {
        Self::Repository(cause)
    }
}

type Result<T> = std::result::Result<T, IndexingError>;

pub struct Indexer<'a> {
    pub objects: &'a Objects,
    pub index: &'a Index,
    pub style: &'a NamingStyle,
    pub progress: Progress<'a>,
}

/// A callback that is told how many commits and files have been read, and how many there are to
/// read in all. It can stop the work by returning an error.
pub type Progress<'a> = &'a (dyn Fn(usize, usize) -> Result<()> + Sync);

impl Indexer<'_> {
    /// Brings the index up to `head`, in one transaction. `head` is `None` for a repository that
    /// has no commit.
    pub fn reach(&self, head: Option<Oid>) -> Result<()> {
        let indexed = self.index.state()?;
        let style = format!("{:?}", self.style);
        let has_same_style = indexed.style == style;
        if indexed.head == head && has_same_style {
            return Ok(());
        }
        // After a reset, the commit that was indexed is not in the history, so nothing can be built
        // on it.
        let base = match (indexed.head, head) {
            (Some(old), Some(new)) if self.objects.has_ancestor(new, old) => Some(old),
            _ => None,
        };
        self.index.update(head, &style, || {
            if base.is_none() {
                self.index.forget_history()?;
            }
            if !has_same_style || head.is_none() {
                self.index.forget_files()?;
            }
            let Some(head) = head else { return Ok(()) };
            let commits = self.objects.commits_between(base, head)?;
            let changes = if base.is_some() && has_same_style {
                self.objects.changes(base, Some(head))?
            } else {
                self.changes_from_indexed_files(head)?
            };
            self.apply(head, commits, changes)?;
            self.refresh_symlinks(head)
        })
    }

    /// Compares the files that the index has with those of `head`. This works even if the commit
    /// that they were indexed from is gone.
    fn changes_from_indexed_files(&self, head: Oid) -> Result<Vec<Change>> {
        let mut indexed: HashMap<String, Entry> =
            self.index.files()?.into_iter().map(|file| (file.path, file.entry)).collect();
        let mut changes = Vec::new();
        for change in self.objects.changes(None, Some(head))? {
            let indexed_entry = indexed.remove(&change.path);
            if indexed_entry != change.new {
                changes.push(change);
            }
        }
        // The files that are left are not in `head`.
        for (path, entry) in indexed {
            changes.push(Change { path, old: Some(entry), new: None });
        }
        Ok(changes)
    }

    /// Indexes the commits and then the changed files, and reports the progress before each.
    fn apply(&self, head: Oid, commits: Vec<Oid>, changes: Vec<Change>) -> Result<()> {
        let commit_count = commits.len();
        let total = commit_count + changes.len();
        for (commits_done, commit) in commits.into_iter().enumerate() {
            (self.progress)(commits_done, total)?;
            self.add_commit(commit)?;
        }
        for (files_done, change) in changes.into_iter().enumerate() {
            (self.progress)(commit_count + files_done, total)?;
            self.index.remove_file(&change.path)?;
            if let Some(entry) = change.new {
                self.add_file(head, &change.path, entry)?;
            }
        }
        Ok(())
    }

    /// Indexes again each symlink whose target has changed, since its page changes with the target.
    fn refresh_symlinks(&self, head: Oid) -> Result<()> {
        for link in self.index.symlinks()? {
            let target = self.objects.follow(head, &link.path)?;
            if target.map(|target| target.id) != link.content {
                self.index.remove_file(&link.path)?;
                self.add_file(head, &link.path, link.entry)?;
            }
        }
        Ok(())
    }

    fn add_commit(&self, id: Oid) -> Result<()> {
        let commit = self.objects.commit(id)?;
        let author = commit.author();
        let name = decode_truncated(author.name_bytes(), MAX_AUTHOR_CHARS);
        let message = decode_truncated(commit.message_bytes(), MAX_MESSAGE_CHARS);
        let number = self.index.add_commit(id, &name, Time(author.when().seconds()), &message)?;
        let changes = self.objects.own_changes(&commit)?;
        let renames = renames::find(self.objects, &changes)?;
        for Change { path, new, .. } in &changes {
            let renamed_from = renames.get(path.as_str()).copied();
            self.index.add_change(number, path, new.map(|entry| entry.id), renamed_from)?;
        }
        Ok(())
    }

    fn add_file(&self, head: Oid, file: &str, entry: Entry) -> Result<()> {
        let content = self.content_of(head, file, entry)?;
        let size = match content {
            Some(id) => self.objects.size(id)?,
            None => 0,
        };
        self.index.put_file(file, entry, content, size)?;
        if !file.ends_with(".md") {
            return Ok(());
        }

        let blob = match content {
            Some(id) if size <= MAX_PAGE_BYTES => Some(self.objects.blob(id)?),
            _ => None,
        };
        self.index.put_listing(file, entry.is_link(), blob.as_ref().map(Blob::content))?;
        if content.is_none() {
            return Ok(());
        }
        if entry.is_link() {
            // A symlink's text is found through the page that it leads to.
            return self.add_page(file, "", None);
        }
        let Some(blob) = blob else {
            return self.add_page(file, "", Some(TOO_LARGE.into()));
        };
        let text = Text::decode(blob.content());
        self.add_page(file, &text.content, text.warning())
    }

    /// Returns the blob that holds a file's bytes. Returns `None` for a submodule, and for a
    /// symlink that leads to no file.
    fn content_of(&self, head: Oid, file: &str, entry: Entry) -> Result<Option<Oid>> {
        if entry.is_link() {
            let target = self.objects.follow(head, file)?;
            return Ok(target.map(|target| target.id));
        }
        Ok(entry.is_file().then_some(entry.id))
    }

    /// Indexes a page's facts, links and words. `read_warning` says what went wrong in reading
    /// `content`, if anything did.
    fn add_page(&self, file: &str, content: &str, read_warning: Option<String>) -> Result<()> {
        let stem = self.style.stem_of(file);
        if stem.is_empty() {
            return Ok(());
        }
        let matter = FrontMatter::of(content);
        let body = &content[matter.end..];

        let mut warnings = Vec::new();
        if let Some(warning) = read_warning {
            warnings.push(warning);
        }
        if let Some(fault) = &matter.fault {
            warnings.push(fault.clone());
        }
        if file.strip_suffix(".md") != Some(&stem) {
            warnings.push(format!(
                "Otterwiki does not show the file {file:?}: by that name it looks for \
                 \"{stem}.md\". Writing or renaming the page moves it."
            ));
        }
        if parsing::parsable_prefix(body).len() < body.len() {
            warnings.push(parsing::TOO_DENSE.into());
        }

        let links = links::links(content, matter.end, &stem, self.style);
        let facts = PageFacts {
            file: file.into(),
            name: name_of(self.style, &stem, content, &matter),
            category: matter.text("category"),
            tags: matter.tags(),
            words: body.split_whitespace().count() as u32,
            warnings,
            stem,
        };
        let title = words::fold(&format!("{} {}", file.trim_end_matches(".md"), facts.name));
        Ok(self.index.put_page(&facts, &links, &title, &words::fold(content))?)
    }
}

fn decode_truncated(bytes: &[u8], max_chars: usize) -> String {
    Text::decode(bytes).content.trim().chars().take(max_chars).collect()
}

/// Returns a page's name: the front matter's title, or else what Otterwiki puts at the top of the
/// page.
pub fn name_of(style: &NamingStyle, stem: &str, content: &str, matter: &FrontMatter) -> String {
    if let Some(title) = matter.text("title") {
        return title;
    }
    let top = match content.char_indices().nth(TITLE_HEADING_CHARS) {
        Some((end, _)) => &content[..end],
        None => content,
    };
    let sections = outline::sections(top, matter.end.min(top.len()));
    let first_heading = sections.first().and_then(|section| section.path.last());
    style.title(stem, first_heading.map(String::as_str))
}
