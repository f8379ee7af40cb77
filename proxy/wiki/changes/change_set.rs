//! Changes to several files, checked together and made in one commit.

use std::collections::{BTreeMap, HashMap};

use git2::{ObjectType, Oid};

use super::intent::{AskedRename, Intent, MovedFile};
use super::protection::old_names::LazyPastMoves;
use crate::guard::permit::Permit;
use crate::markdown::Text;
use crate::repository::{Author, Change, Entry};
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

/// This limits what one change set writes, since all of that is in memory until it is committed.
const MAX_HELD_BYTES: usize = 128 << 20;

/// Changes that are staged on top of the wiki. Reading a file through this shows it as the commit
/// would leave it.
pub struct ChangeSet<'a> {
    pub wiki: &'a WikiReader<'a>,
    /// What is staged at each path. `None` stands for a removal.
    files: BTreeMap<String, Option<Entry>>,
    /// The new contents, which are stored only once nothing can refuse the commit.
    pub(super) blobs: HashMap<Oid, Vec<u8>>,
    held_bytes: usize,
    pub intent: Intent,
    /// If a proposal is staged, this is its author's permit, which limits the change just as the
    /// reviewer's does.
    pub author: Option<Permit>,
    /// This is set if the commit is not to be in the writer's own name.
    pub credit: Option<Credit>,
    pub(super) past_moves: LazyPastMoves,
}

/// Who a commit names, in place of its writer.
pub struct Credit {
    pub author: Author,
    /// The last paragraph of the commit's message.
    pub trailer: Option<String>,
}

impl<'a> ChangeSet<'a> {
    pub fn new(wiki: &'a WikiReader<'a>) -> Self {
        Self {
            wiki,
            files: BTreeMap::new(),
            blobs: HashMap::new(),
            held_bytes: 0,
            intent: Intent { lists_its_moves: true, ..Intent::default() },
            author: None,
            credit: None,
            past_moves: LazyPastMoves::default(),
        }
    }

    /// Returns the file that would be at `path` after the commit.
    pub fn get(&self, path: &str) -> Result<Option<Entry>> {
        match self.files.get(path) {
            Some(entry) => Ok(*entry),
            None => Ok(self.wiki.index.file(path)?.map(|file| file.entry)),
        }
    }

    /// Stages `entry` at `path`, or for `None` the removal of the file there.
    pub fn set(&mut self, path: &str, entry: Option<Entry>) {
        self.files.insert(path.to_owned(), entry);
    }

    /// Stages new content at `path`. A file that is there keeps its mode.
    pub fn write(&mut self, path: &str, content: Vec<u8>) -> Result<()> {
        let old = self.get(path)?;
        if old.is_some_and(|old| !old.is_file()) {
            return Err(Error::Invalid(format!(
                "{path:?} is a symlink. Change what it leads to, or change it with git."
            )));
        }
        let id = self.hold(content)?;
        self.set(path, Some(old.map_or(Entry::file(id), |old| Entry { id, ..old })));
        Ok(())
    }

    /// Keeps a file's content in memory until the commit, and returns the id of its blob.
    pub fn hold(&mut self, content: Vec<u8>) -> Result<Oid> {
        self.held_bytes += content.len();
        if self.held_bytes > MAX_HELD_BYTES {
            return Err(Error::Invalid(
                "That would rewrite over 128 MiB at once. Change less at a time.".into(),
            ));
        }
        let id = Oid::hash_object(ObjectType::Blob, &content).map_err(anyhow::Error::from)?;
        self.blobs.insert(id, content);
        Ok(id)
    }

    /// Returns the text in a blob, whether that is staged or is the wiki's.
    pub fn text_in(&self, blob: Oid) -> Result<Text> {
        match self.blobs.get(&blob) {
            Some(content) => Ok(Text::decode(content)),
            None => self.wiki.text_in(blob, self.wiki.objects.size(blob)?),
        }
    }

    /// Returns the text that `path` would have after the commit. For a symlink in the wiki, that is
    /// the text of its target.
    pub fn text(&self, path: &str) -> Result<Text> {
        let blob = match self.files.get(path) {
            Some(entry) => entry.map(|entry| entry.id),
            None => self.wiki.index.file(path)?.and_then(|file| file.content),
        };
        let Some(blob) = blob else {
            return Err(Error::Invalid(format!("{path:?} is not a file with text.")));
        };
        self.text_in(blob)
    }

    /// Returns the files that would be below `folder` after the commit. An empty `folder` stands
    /// for the whole wiki.
    pub fn files_below(&self, folder: &str) -> Result<BTreeMap<String, Entry>> {
        let index = &self.wiki.index;
        let committed =
            if folder.is_empty() { index.files()? } else { index.files_below(folder)? };
        let mut files: BTreeMap<String, Entry> = committed
            .into_iter()
            .filter(|file| !self.files.contains_key(&file.path))
            .map(|file| (file.path, file.entry))
            .collect();
        let prefix = format!("{folder}/");
        for (path, staged) in &self.files {
            if let Some(entry) = staged
                && (folder.is_empty() || path.starts_with(&prefix))
            {
                files.insert(path.clone(), *entry);
            }
        }
        Ok(files)
    }

    /// Returns the paths at which a file has been staged, which leaves out removals.
    pub fn written(&self) -> impl Iterator<Item = &String> {
        self.files.iter().filter(|(_, entry)| entry.is_some()).map(|(path, _)| path)
    }

    /// Notes that the page or folder `old` is renamed to `new`. A page that is renamed twice counts
    /// as renamed once, to its last name.
    pub fn note_rename(&mut self, old: &str, new: &str) {
        let mut extends_an_earlier_rename = false;
        let mut renames_of_parts = Vec::new();
        for earlier in &mut self.intent.renames {
            if earlier.new == old {
                earlier.new = new.to_owned();
                extends_an_earlier_rename = true;
            } else if let Some(rest) = path_below(&earlier.new, old) {
                // The result of the earlier rename moves on, as a part of this one.
                earlier.new = format!("{new}/{rest}");
            } else if let Some(rest) = path_below(old, &earlier.new) {
                // This rename takes a part of what the earlier one moved.
                let old = format!("{}/{rest}", earlier.old);
                renames_of_parts.push(AskedRename { old, new: new.to_owned() });
            }
        }
        // The first rename that fits a file is the one that counts, so the parts go first.
        self.intent.renames.splice(..0, renames_of_parts);
        if !extends_an_earlier_rename {
            self.intent.renames.push(AskedRename { old: old.into(), new: new.into() });
        }
    }

    /// Notes that a single file moves. A file that moves twice counts as moved once, to its last
    /// path.
    pub fn note_move(&mut self, from: &str, to: &str) {
        match self.intent.moved_files.iter_mut().find(|earlier| earlier.to == from) {
            Some(earlier) => earlier.to = to.into(),
            None => self.intent.moved_files.push(MovedFile { from: from.into(), to: to.into() }),
        }
    }

    /// Returns the difference between the wiki and what is staged, or refuses a staged file that
    /// cannot be committed where it is.
    pub fn changes(&self) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        for (path, new) in &self.files {
            let old = self.wiki.index.file(path)?.map(|file| file.entry);
            match (old, new) {
                (None, Some(_)) => self.check_nothing_is_in_the_way(path)?,
                (Some(_), Some(_)) => self.check_not_refilled(path)?,
                (_, None) => {}
            }
            if old != *new {
                changes.push(Change { path: path.clone(), old, new: *new });
            }
        }
        Ok(changes)
    }

    fn check_nothing_is_in_the_way(&self, path: &str) -> Result<()> {
        match self.file_in_the_way_of(path)? {
            Some(other) => Err(Error::Invalid(format!(
                "That name cannot be used: {other:?} is in its way. Choose another."
            ))),
            None => Ok(()),
        }
    }

    /// Returns a file that is where `path` needs a folder, or that is in a folder called `path`.
    pub fn file_in_the_way_of(&self, path: &str) -> Result<Option<String>> {
        let above = path.match_indices('/').map(|(end, _)| path[..end].to_owned());
        let below = self.wiki.index.files_below(path)?.into_iter().map(|file| file.path);
        for other in above.chain(below) {
            if self.get(&other)?.is_some() {
                return Ok(Some(other));
            }
        }
        Ok(None)
    }
}

/// Returns the rest of `path` after `folder` and a slash, or `None` if it is not below `folder`.
fn path_below<'a>(path: &'a str, folder: &str) -> Option<&'a str> {
    path.strip_prefix(folder)?.strip_prefix('/')
}
