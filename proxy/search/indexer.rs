//! Brings an index up to a commit, by reading only what has changed since its last.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::index::{Index, PageFacts};
use super::words;
use crate::base::clock::Time;
use crate::markdown::front_matter::FrontMatter;
use crate::markdown::page_path::NamingStyle;
use crate::markdown::{MAX_PAGE_BYTES, Text, links, outline, parsing};
use crate::repository::{Change, Entry, Objects};
use crate::store;

const MAX_MESSAGE_CHARS: usize = 4096;
/// Pages that were changed as they moved are compared only in commits that move few.
const MAX_PAIRS: usize = 25;

pub const TOO_LARGE: &str = "The page is over 16 MiB, so only git can fetch its text.";

#[derive(Debug, thiserror::Error)]
pub enum IndexingError {
    #[error("the index is too far behind for a request to wait")]
    FarBehind,
    #[error(transparent)]
    Index(#[from] store::Error),
    #[error(transparent)]
    Repository(#[from] anyhow::Error),
}

type Result<T> = std::result::Result<T, IndexingError>;

pub struct Indexer<'a> {
    pub objects: &'a Objects,
    pub index: &'a Index,
    pub style: &'a NamingStyle,
    pub progress: Progress<'a>,
}

/// It is told how many commits and files have been read, of how many, and can stop the work.
pub type Progress<'a> = &'a (dyn Fn(usize, usize) -> Result<()> + Sync);

impl Indexer<'_> {
    pub fn reach(&self, head: Option<Oid>) -> Result<()> {
        let (indexed, indexed_style) = self.index.state()?;
        let style = format!("{:?}", self.style);
        if (indexed, &indexed_style) == (head, &style) {
            return Ok(());
        }
        // After a reset, what was indexed is no longer history.
        let base =
            indexed.filter(|old| head.is_some_and(|new| self.objects.has_ancestor(new, *old)));
        self.index.update(head, &style, || {
            if base.is_none() {
                self.index.forget_history()?;
            }
            if indexed_style != style || head.is_none() {
                self.index.forget_files()?;
            }
            let Some(head) = head else { return Ok(()) };
            let commits = self.objects.commits_between(base, head)?;
            let files = match base.filter(|_| indexed_style == style) {
                Some(base) => self.objects.changes(Some(base), Some(head))?,
                None => self.changes_to(head)?,
            };
            let (mut done, total) = (0.., commits.len() + files.len());
            for (commit, done) in commits.into_iter().zip(&mut done) {
                (self.progress)(done, total)?;
                self.add_commit(commit)?;
            }
            for (Change { path, new, .. }, done) in files.into_iter().zip(done) {
                (self.progress)(done, total)?;
                self.index.remove_file(&path)?;
                new.map(|entry| self.add_file(head, &path, entry)).transpose()?;
            }
            // A symlink's page changes with its target.
            for link in self.index.symlinks()? {
                if self.objects.follow(head, &link.path)?.map(|target| target.id) != link.content {
                    self.index.remove_file(&link.path)?;
                    self.add_file(head, &link.path, link.entry)?;
                }
            }
            Ok(())
        })
    }

    /// From the files that the index has, whose commit may be gone.
    fn changes_to(&self, head: Oid) -> Result<Vec<Change>> {
        let mut known: HashMap<_, _> =
            self.index.files()?.into_iter().map(|file| (file.path, file.entry)).collect();
        let mut changes = self.objects.changes(None, Some(head))?;
        changes.retain(|change| known.remove(&change.path) != change.new);
        changes.extend(known.into_iter().map(|(path, old)| Change {
            path,
            old: Some(old),
            new: None,
        }));
        Ok(changes)
    }

    fn add_commit(&self, id: Oid) -> Result<()> {
        let commit = self.objects.commit(id)?;
        let text = |bytes, limit| Text::decode(bytes).content.trim().chars().take(limit).collect();
        let author = commit.author();
        let (name, message): (String, String) =
            (text(author.name_bytes(), 200), text(commit.message_bytes(), MAX_MESSAGE_CHARS));
        let number = self.index.add_commit(id, &name, Time(author.when().seconds()), &message)?;
        let changes = self.objects.own_changes(&commit)?;
        let renames = self.renames(&changes)?;
        for Change { path, new, .. } in &changes {
            let from = renames.get(path.as_str()).copied();
            self.index.add_change(number, path, new.map(|entry| entry.id), from)?;
        }
        Ok(())
    }

    /// From each new page to the removed one that had its text, or most of its lines.
    fn renames<'c>(&self, changes: &'c [Change]) -> Result<HashMap<&'c str, &'c str>> {
        let pages = || changes.iter().filter(|change| change.path.ends_with(".md"));
        let only = |side: Option<Entry>, other: Option<Entry>| {
            side.filter(|entry| entry.is_file() && other.is_none()).map(|entry| entry.id)
        };
        let mut removed: HashMap<Oid, &str> =
            pages().filter_map(|one| Some((only(one.old, one.new)?, &*one.path))).collect();
        let (mut renames, mut added) = (HashMap::new(), Vec::new());
        for (id, path) in pages().filter_map(|one| Some((only(one.new, one.old)?, &*one.path))) {
            match removed.remove(&id) {
                Some(from) => drop(renames.insert(path, from)),
                None => added.push((id, path)),
            }
        }
        if added.len() * removed.len() <= MAX_PAIRS {
            let mut removed: Vec<_> = removed.into_iter().collect();
            removed.sort();
            for (new, path) in added {
                for (old, from) in &removed {
                    if share_most_lines(self.objects, *old, new)? {
                        renames.insert(path, *from);
                    }
                }
            }
        }
        Ok(renames)
    }

    fn add_file(&self, head: Oid, file: &str, entry: Entry) -> Result<()> {
        let target = match entry {
            _ if entry.is_link() => self.objects.follow(head, file)?,
            _ => Some(entry).filter(|entry| entry.is_file()),
        };
        let size = target.map_or(Ok(0), |target| self.objects.size(target.id))?;
        self.index.put_file(file, entry, target.map(|target| target.id), size)?;
        if !file.ends_with(".md") {
            return Ok(());
        }
        let readable = target.filter(|_| size <= MAX_PAGE_BYTES);
        let blob = readable.map(|target| self.objects.blob(target.id)).transpose()?;
        self.index.put_listing(file, entry.is_link(), blob.as_ref().map(git2::Blob::content))?;
        match blob {
            _ if target.is_none() => Ok(()),
            // Its text is found through the page that it leads to.
            _ if entry.is_link() => self.add_page(file, "", None),
            None => self.add_page(file, "", Some(TOO_LARGE.into())),
            Some(blob) => {
                let text = Text::decode(blob.content());
                self.add_page(file, &text.content, text.warning())
            }
        }
    }

    fn add_page(&self, file: &str, content: &str, warning: Option<String>) -> Result<()> {
        let stem = self.style.stem_of(file);
        if stem.is_empty() {
            return Ok(());
        }
        let matter = FrontMatter::of(content);
        let misplaced = (file.strip_suffix(".md") != Some(&stem)).then(|| {
            format!(
                "Otterwiki does not show the file {file:?}: by that name it looks for \
                 \"{stem}.md\". Writing or renaming the page moves it."
            )
        });
        let body = &content[matter.end..];
        let dense =
            (parsing::affordable(body).len() < body.len()).then(|| parsing::TOO_DENSE.into());
        let links = links::links(content, matter.end, &stem, self.style);
        let facts = PageFacts {
            file: file.into(),
            name: name_of(self.style, &stem, content, &matter),
            category: matter.text("category"),
            tags: matter.tags(),
            words: body.split_whitespace().count() as u32,
            warnings: [warning, matter.fault.clone(), misplaced, dense]
                .into_iter()
                .flatten()
                .collect(),
            stem,
        };
        let links: Vec<_> = links.into_iter().map(|link| (link.stem, link.is_page)).collect();
        let title = words::fold(&format!("{} {}", file.trim_end_matches(".md"), facts.name));
        Ok(self.index.put_page(&facts, &links, &title, &words::fold(content))?)
    }
}

pub fn share_most_lines(objects: &Objects, one: Oid, other: Oid) -> Result<bool> {
    if objects.size(one)?.max(objects.size(other)?) > 1 << 20 {
        return Ok(false);
    }
    let blobs = [objects.blob(one)?, objects.blob(other)?];
    let [one, other]: [HashSet<&[u8]>; 2] = blobs.each_ref().map(|blob| {
        blob.content().split(|byte| *byte == b'\n').filter(|line| !line.is_empty()).collect()
    });
    Ok(one.intersection(&other).count() * 2 >= one.len().max(other.len()).max(1))
}

/// The front matter's title, or else what Otterwiki puts at the top of the page.
pub fn name_of(style: &NamingStyle, stem: &str, content: &str, matter: &FrontMatter) -> String {
    matter.text("title").unwrap_or_else(|| {
        let top = content.char_indices().nth(512).map_or(content, |(end, _)| &content[..end]);
        let sections = outline::sections(top, matter.end.min(top.len()));
        style.title(stem, sections.first().and_then(|first| first.path.last()).map(String::as_str))
    })
}
