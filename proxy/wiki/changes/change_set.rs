//! Changes to several files, checked together and made in one commit.

use std::collections::{BTreeMap, HashMap};

use git2::{ObjectType, Oid};

use super::intent::Intent;
use super::protection::late_writes::LazyMoves;
use crate::guard::permit::Permit;
use crate::markdown::Text;
use crate::repository::{Author, Change, Entry};
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

/// All that is written is in memory until it is committed.
const MAX_HELD_BYTES: usize = 128 << 20;

pub struct ChangeSet<'a> {
    pub wiki: &'a WikiReader<'a>,
    files: BTreeMap<String, Option<Entry>>,
    /// Stored only once nothing can refuse the commit.
    pub(super) blobs: HashMap<Oid, Vec<u8>>,
    held_bytes: usize,
    pub intent: Intent,
    /// The rights of a proposal's author, which limit it as its reviewer's do.
    pub author: Option<Permit>,
    /// Set if the commit is not the writer's own.
    pub credit: Option<Credit>,
    pub(super) past_moves: LazyMoves,
}

pub struct Credit {
    pub author: Author,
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
            past_moves: LazyMoves::default(),
        }
    }

    /// What would be at `path`, were this committed.
    pub fn get(&self, path: &str) -> Result<Option<Entry>> {
        match self.files.get(path) {
            Some(entry) => Ok(*entry),
            None => Ok(self.wiki.index.file(path)?.map(|file| file.entry)),
        }
    }

    pub fn set(&mut self, path: &str, entry: Option<Entry>) {
        self.files.insert(path.to_owned(), entry);
    }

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

    /// Keeps a file's content until the commit.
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

    pub fn text_in(&self, blob: Oid) -> Result<Text> {
        match self.blobs.get(&blob) {
            Some(content) => Ok(Text::decode(content)),
            None => self.wiki.text_in(blob, self.wiki.objects.size(blob)?),
        }
    }

    /// Of a file that would be there. A symlink's is its target's.
    pub fn text(&self, path: &str) -> Result<Text> {
        let blob = match self.files.get(path) {
            Some(entry) => entry.map(|entry| entry.id),
            None => self.wiki.index.file(path)?.and_then(|file| file.content),
        };
        self.text_in(
            blob.ok_or_else(|| Error::Invalid(format!("{path:?} is not a file with text.")))?,
        )
    }

    /// What would be below a folder, or in the whole wiki.
    pub fn files_below(&self, folder: &str) -> Result<BTreeMap<String, Entry>> {
        let (index, start) = (&self.wiki.index, format!("{folder}/"));
        let known = if folder.is_empty() { index.files()? } else { index.files_below(folder)? };
        let known = known
            .into_iter()
            .filter(|file| !self.files.contains_key(&file.path))
            .map(|file| (file.path, file.entry));
        let own =
            self.files.iter().filter(|(path, _)| folder.is_empty() || path.starts_with(&start));
        Ok(known.chain(own.filter_map(|(path, entry)| Some((path.clone(), (*entry)?)))).collect())
    }

    pub fn written(&self) -> impl Iterator<Item = &String> {
        self.files.iter().filter(|(_, entry)| entry.is_some()).map(|(path, _)| path)
    }

    /// A page that is renamed twice was renamed once, to its last name.
    pub fn note_rename(&mut self, old: &str, new: &str) {
        let mut is_known = false;
        let mut parts = Vec::new();
        for (first, last) in &mut self.intent.renames {
            if let Some(rest) =
                last.strip_prefix(old).filter(|rest| rest.is_empty() || rest.starts_with('/'))
            {
                is_known |= rest.is_empty();
                *last = format!("{new}{rest}");
            } else if let Some(rest) =
                old.strip_prefix(last.as_str()).filter(|rest| rest.starts_with('/'))
            {
                parts.push((format!("{first}{rest}"), new.to_owned()));
            }
        }
        self.intent.renames.splice(..0, parts);
        self.intent.renames.extend((!is_known).then(|| (old.into(), new.into())));
    }

    /// The same for single files, which are known to have moved.
    pub fn note_move(&mut self, from: &str, to: &str) {
        match self.intent.moved_files.iter_mut().find(|(_, last)| last == from) {
            Some((_, last)) => *last = to.into(),
            None => self.intent.moved_files.push((from.into(), to.into())),
        }
    }

    pub fn changes(&self) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        for (path, new) in &self.files {
            let old = self.wiki.index.file(path)?.map(|file| file.entry);
            if old.is_none()
                && new.is_some()
                && let Some(other) = self.file_in_the_way_of(path)?
            {
                return Err(Error::Invalid(format!(
                    "That name cannot be used: {other:?} is in its way. Choose another."
                )));
            }
            if old.is_some() && new.is_some() {
                self.check_not_refilled(path)?;
            }
            if old != *new {
                changes.push(Change { path: path.clone(), old, new: *new });
            }
        }
        Ok(changes)
    }

    /// A file where `path` needs a folder, or in a folder of that name.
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
