//! A change set, as a candidate for the wiki.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::candidate::{Before, Candidate};
use super::change_set::{ChangeSet, Credit};
use super::intent::Intent;
use super::write_context::WriteContext;
use crate::repository::{self, Change, Entry, Objects};
use crate::wiki::{Error, Result};

const MAX_MESSAGE_BYTES: usize = 4096;

/// A commit that has yet to be written.
pub struct StagedCommit<'a> {
    objects: &'a Objects,
    changes: Vec<Change>,
    blobs: HashMap<Oid, Vec<u8>>,
    intent: Intent,
    credit: Option<Credit>,
    message: String,
}

impl<'a> StagedCommit<'a> {
    pub fn new(change_set: ChangeSet<'a>, message: String) -> Result<Self> {
        let changes = change_set.changes()?;
        let ChangeSet { wiki, mut blobs, intent, credit, .. } = change_set;
        // A file may have been written and then replaced, so that no change has its blob.
        let new_files = changes.iter().filter_map(|change| change.new);
        let needed: HashSet<Oid> = new_files.map(|file| file.id).collect();
        blobs.retain(|id, _| needed.contains(id));
        Ok(Self { objects: &wiki.objects, changes, blobs, intent, credit, message })
    }
}

impl Candidate for StagedCommit<'_> {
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
        match self.blobs.get(&file.id) {
            Some(content) => Ok(content.clone()),
            None => Ok(self.objects.blob(file.id)?.content().into()),
        }
    }

    fn message(&self) -> Result<String> {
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
        let Credit { author, trailer } = match credit.take() {
            Some(credit) => credit,
            None => Credit { author: writer.permit.author(), trailer: writer.trailer() },
        };
        if let Some(trailer) = trailer {
            message.push_str(&format!("\n{trailer}\n"));
        }
        Ok(objects.write_commit(before.head, changes, &author, message)?)
    }

    fn discard(&self, before: &Before<'_>, tip: Oid) {
        before.objects.discard_commit(tip);
    }

    fn apply(self, writer: &WriteContext, before: &Before<'_>, tip: Oid) -> Result<()> {
        writer.advance(before.objects, before.head, tip, &self.changes)
    }
}

/// Returns the message for a commit: the `given` one, or `usual_message` if that is blank. Control
/// characters are dropped, since they would break Otterwiki's reading of the log.
pub fn clean_message(given: Option<&str>, usual_message: &str) -> Result<String> {
    let is_text = |c: &char| {
        matches!(c, '\n' | '\t') || !(c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'))
    };
    let given: String = given.unwrap_or_default().chars().filter(is_text).collect();
    if given.len() > MAX_MESSAGE_BYTES {
        return Err(Error::Invalid("commit_message may hold 4,096 bytes. Shorten it.".into()));
    }
    let message = if given.trim().is_empty() { usual_message } else { given.trim() };
    Ok(format!("{message}\n"))
}
