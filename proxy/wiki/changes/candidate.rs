//! A change that has yet to be accepted, whoever made it.

use std::collections::HashMap;

use git2::Oid;

use super::intent::Intent;
use super::write_context::WriteContext;
use crate::access::plans::Content;
use crate::repository::{Change, Entry, Objects};
use crate::web::Refusal;
use crate::wiki::Result;

/// A move of the branch that has yet to be accepted.
pub trait Candidate {
    /// Returns the whole difference between the branch and the candidate.
    fn changes(&self) -> &[Change];

    fn intent(&self) -> &Intent;

    /// Returns the size in bytes of a file that this change adds.
    fn size(&self, file: Entry) -> anyhow::Result<u64>;

    /// Returns the bytes of a file that this change adds, so that a proposal can keep them.
    fn content(&self, file: Entry, before: &Before<'_>) -> anyhow::Result<Vec<u8>> {
        Ok(before.objects.blob(file.id)?.content().into())
    }

    /// Returns the message that a proposal keeps. A push has none, since it cannot be proposed.
    fn message(&self) -> Result<String> {
        Err(Refusal::CONTRIBUTORS_PUSH.into())
    }

    /// Returns the room that the candidate's objects take, or `None` if they are not on disk yet.
    fn history_bytes(&self) -> Option<u64>;

    /// Makes the candidate's commits, if they have yet to be made, and returns the last.
    fn stage(&mut self, writer: &WriteContext, before: &Before<'_>) -> Result<Oid>;

    /// Removes the commits that `stage` wrote among the wiki's objects, since they were refused.
    /// Recovery from damage could otherwise take one for the wiki's last.
    fn discard(&self, _: &Before<'_>, _tip: Oid) {}

    /// Returns the object store that holds the staged commits, if it is not the wiki's own.
    fn objects(&self) -> Option<&Objects> {
        None
    }

    /// Returns the branch's new name, if the candidate gives it one.
    fn new_branch(&self) -> Option<String> {
        None
    }

    /// Makes the candidate the repository's state. Everything is on disk on return.
    fn apply(self, writer: &WriteContext, before: &Before<'_>, tip: Oid) -> Result<()>;
}

/// The repository as the candidate found it.
#[derive(Clone, Copy)]
pub struct Before<'a> {
    pub objects: &'a Objects,
    pub head: Option<Oid>,
    /// What the wiki holds. It is measured only if the plan limits it.
    pub content: Option<Content>,
}

/// What a candidate does to one file.
pub struct Effect<'a> {
    pub path: &'a str,
    pub old_size: Option<u64>,
    pub new_size: Option<u64>,
    /// Whether the file's content is that of a file which the same candidate removes.
    pub is_moved: bool,
}

impl Effect<'_> {
    pub fn is_page(&self) -> bool {
        self.path.ends_with(".md")
    }

    /// Returns the file's size, if its content is new to the wiki.
    pub fn new_bytes(&self) -> Option<u64> {
        if self.is_moved { None } else { self.new_size }
    }
}

pub fn effects_of<'a>(candidate: &'a impl Candidate, objects: &Objects) -> Result<Vec<Effect<'a>>> {
    // A page that becomes an attachment, or the reverse, has not only moved.
    let content_key = |change: &Change, file: Entry| (file.id, change.path.ends_with(".md"));
    let mut removed_copies = HashMap::new();
    for change in candidate.changes() {
        if let (Some(old), None) = (change.old, change.new) {
            *removed_copies.entry(content_key(change, old)).or_insert(0) += 1;
        }
    }

    let mut effects = Vec::new();
    for change in candidate.changes() {
        // A submodule has no size.
        let old_size = change.old.map(|old| objects.size(old.id).unwrap_or(0));
        let mut effect = Effect { path: &change.path, old_size, new_size: None, is_moved: false };
        if let Some(new) = change.new {
            effect.new_size = Some(candidate.size(new)?);
            if let Some(copies @ 1..) = removed_copies.get_mut(&content_key(change, new)) {
                *copies -= 1;
                effect.is_moved = true;
            }
        }
        effects.push(effect);
    }
    Ok(effects)
}
