//! Changes to several files, checked together and made in one commit.

use std::collections::{BTreeMap, HashMap};

use git2::{ObjectType, Oid};

use super::acceptance::{Before, Candidate};
use super::applying::{Wish, pair_up, pair_up_renamed};
use super::protection::Intent;
use super::protection::late_writes::LazyMoves;
use crate::base::secret::Digest;
use crate::guard::permit::Permit;
use crate::markdown::{Text, diff};
use crate::operations::{JobContext, WriteContext};
use crate::repository::{self, Author, Change, Entry, Objects};
use crate::wiki::{Error, Result};

/// All that is written is in memory until it is committed.
const MAX_HELD_BYTES: usize = 128 << 20;
const MAX_MESSAGE_BYTES: usize = 4096;
const MAX_DIFF_BYTES: usize = 1 << 20;
/// Begins a note in a diff.
pub const NOT_SHOWN: &str = "Not shown";

pub struct ChangeSet<'a> {
    pub wiki: &'a JobContext<'a>,
    files: BTreeMap<String, Option<Entry>>,
    /// Stored only once nothing can refuse the commit.
    blobs: HashMap<Oid, Vec<u8>>,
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

/// What a change would do, for someone to confirm.
pub struct Preview {
    pub diff: String,
    /// The same only for the very same changes.
    pub digest: String,
}

impl<'a> ChangeSet<'a> {
    pub fn new(wiki: &'a JobContext<'a>) -> Self {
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

    /// Every file is named, and a long one is cut so as to leave room for the others.
    pub fn diff_of_all(&self, wishes: &[Wish<'_>]) -> Result<String> {
        let mut diffs = wishes.iter().map(|wish| self.diff_of(wish)).collect::<Result<Vec<_>>>()?;
        let mut by_size: Vec<&mut String> = diffs.iter_mut().collect();
        by_size.sort_by_key(|diff| diff.len());
        // A line costs a page more than its bytes.
        let (mut room, count) = (MAX_DIFF_BYTES, by_size.len());
        for (position, diff) in by_size.into_iter().enumerate() {
            let (share, mut cost, mut end) = (room / (count - position), 0, 0);
            for line in diff.split_inclusive('\n') {
                if end > 0 && cost + line.len() + 32 > share {
                    break;
                }
                (cost, end) = (cost + line.len() + 32, end + line.len());
            }
            room = room.saturating_sub(cost);
            if end < diff.len() {
                diff.replace_range(end.., &format!("@@ {NOT_SHOWN}: the rest is too long. @@\n"));
            }
        }
        Ok(diffs.concat())
    }

    /// Under a line that starts with `===`, and names the file.
    fn diff_of(&self, Wish { from, to, old, new }: &Wish<'_>) -> Result<String> {
        let what = match (old, new) {
            (None, _) => " (new)".into(),
            (_, None) => " (deleted)".into(),
            _ if from != to => format!(" (moved from {from})"),
            _ => String::new(),
        };
        let text = |blob: &Option<Oid>| {
            let Some(blob) = blob else { return Some(String::new()) };
            let is_text = |text: &Text| {
                to.ends_with(".md") || !(text.is_a_guess() || text.content.contains('\0'))
            };
            self.text_in(*blob).ok().filter(is_text).map(|text| text.content)
        };
        let lines = match (old != new).then(|| text(old).zip(text(new))) {
            None => String::new(),
            Some(Some((old, new))) => diff::unified(&old, &new)?,
            Some(None) => format!("@@ {NOT_SHOWN}: it cannot be read as text. @@\n"),
        };
        Ok(format!("=== {to}{what}\n{lines}"))
    }

    pub fn preview(&self) -> Result<Preview> {
        let changes = self.changes()?;
        let id = |entry: Option<Entry>| entry.map(|entry| entry.id);
        let mut wishes: Vec<Wish<'_>> = changes
            .iter()
            .map(|one| Wish { from: &one.path, to: &one.path, old: id(one.old), new: id(one.new) })
            .collect();
        pair_up_renamed(&mut wishes, &self.intent.renames);
        pair_up(&mut wishes, |gone| gone.old, |added| added.new);
        let diff = self.wiki.cut_short(self.diff_of_all(&wishes)?);
        Ok(Preview { diff, digest: digest_of(&changes) })
    }

    /// Refuses it unless it is just what the preview with this digest showed.
    pub fn require_preview(&self, digest: &str) -> Result<()> {
        if digest.trim() == digest_of(&self.changes()?) {
            return Ok(());
        }
        let message = "The wiki has changed since that preview, and so has what this would do. \
                       Nothing was changed. Look at it again.";
        Err(Error::Conflict { message: message.into(), current_revision: None })
    }

    /// Judges it, and makes nothing.
    pub fn rehearse(self) -> Result<Preview> {
        let (wiki, changes, preview) = (self.wiki, self.changes()?, self.preview()?);
        wiki.judge(&self.into_edit(changes, String::new()))?;
        Ok(preview)
    }

    /// Returns `None` if nothing would change, or if it has become a proposal.
    pub fn commit(self, message: Option<&str>, otherwise: &str) -> Result<Option<Oid>> {
        let (wiki, message, changes) =
            (self.wiki, clean_message(message, otherwise)?, self.changes()?);
        if changes.is_empty() {
            return Ok(None);
        }
        match wiki.accept(self.into_edit(changes, message)) {
            Err(Error::Proposed(id)) => {
                wiki.proposed.set(Some(id));
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    fn into_edit(self, changes: Vec<Change>, message: String) -> Edit<'a> {
        let Self { wiki, mut blobs, intent, credit, .. } = self;
        let kept: std::collections::HashSet<Oid> =
            changes.iter().filter_map(|one| one.new).map(|new| new.id).collect();
        blobs.retain(|id, _| kept.contains(id));
        Edit { objects: &wiki.objects, changes, blobs, intent, credit, message }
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

fn digest_of(changes: &[Change]) -> String {
    let id = |entry: Option<Entry>| entry.map_or(Oid::ZERO_SHA1, |entry| entry.id);
    let line = |one: &Change| format!("{} {} {}\0", id(one.old), id(one.new), one.path);
    Digest::of(changes.iter().map(line).collect::<String>()).to_hex()[..32].into()
}

/// A commit that has yet to be written.
struct Edit<'a> {
    objects: &'a Objects,
    changes: Vec<Change>,
    blobs: HashMap<Oid, Vec<u8>>,
    intent: Intent,
    credit: Option<Credit>,
    message: String,
}

impl Candidate for Edit<'_> {
    fn changes(&self) -> &[Change] {
        &self.changes
    }

    fn intent(&self) -> &Intent {
        &self.intent
    }

    fn size(&self, file: Entry) -> anyhow::Result<u64> {
        match self.blobs.get(&file.id) {
            Some(content) => Ok(content.len() as u64),
            None => self.objects.size(file.id),
        }
    }

    fn content(&self, file: Entry, _: &Before<'_>) -> anyhow::Result<Vec<u8>> {
        self.blobs
            .get(&file.id)
            .cloned()
            .map_or_else(|| Ok(self.objects.blob(file.id)?.content().into()), Ok)
    }

    fn message(&self, _: &Before<'_>) -> Result<String> {
        Ok(self.message.clone())
    }

    fn history_bytes(&self) -> Option<u64> {
        None
    }

    fn stage(&mut self, writer: &WriteContext, before: &Before<'_>) -> Result<Oid> {
        let Self { objects, changes, blobs, message, credit, .. } = self;
        if !repository::is_clear_for(objects, changes)? {
            return Err(Error::DirtyWorktree);
        }
        for (_, content) in blobs.drain() {
            objects.write_blob(&content)?;
        }
        let (author, trailer) = match credit.take() {
            Some(Credit { author, trailer }) => (author, trailer),
            None => (writer.permit.author(), writer.trailer()),
        };
        message.extend(trailer.map(|trailer| format!("\n{trailer}\n")));
        Ok(objects.write_commit(before.head, changes, &author, message)?)
    }

    fn discard(&self, before: &Before<'_>, tip: Oid) {
        before.objects.discard_commit(tip);
    }

    fn apply(self, writer: &WriteContext, before: &Before<'_>, tip: Oid) -> Result<()> {
        writer.advance(before, tip, &self.changes)
    }
}

/// Control characters would break Otterwiki's reading of the log.
fn clean_message(given: Option<&str>, otherwise: &str) -> Result<String> {
    let is_text = |c: &char| {
        matches!(c, '\n' | '\t') || !(c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'))
    };
    let given: String = given.unwrap_or_default().chars().filter(is_text).collect();
    if given.len() > MAX_MESSAGE_BYTES {
        return Err(Error::Invalid("commit_message may hold 4,096 bytes. Shorten it.".into()));
    }
    Ok(format!("{}\n", Some(given.trim()).filter(|text| !text.is_empty()).unwrap_or(otherwise)))
}
