//! Each open editor's last save, by the id that its script gave it. Whoever goes Back to an editor
//! and saves again builds on that, and not on what it was opened with.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use crate::base::clock::HOUR;
use crate::base::secret::Digest;
use crate::otterwiki::unsaved::SaveForm;
use crate::store::Notes;

/// One machine keeps this many bytes of last saves, in about this many entries.
const MAX_BYTES_IN_MEMORY: u64 = 32 << 20;
const EXPECTED_ENTRIES: usize = 10_000;
/// A larger save is not kept for other gateways, so its author may be asked to settle a clash.
const MAX_SHARED_BYTES: usize = 256 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub struct LastSave {
    pub revision: String,
    /// What the editor sent, if that was merged and so is in no commit.
    pub text: Option<String>,
}

impl LastSave {
    pub fn in_no_commit(form: &SaveForm) -> Self {
        Self { revision: form.revision.clone(), text: Some(form.content.clone()) }
    }

    fn size(&self) -> usize {
        1024 + self.revision.len() + self.text.as_ref().map_or(0, String::len)
    }
}

#[derive(Clone)]
pub struct Bytes;

impl Weighter<Digest, LastSave> for Bytes {
    fn weight(&self, _: &Digest, save: &LastSave) -> u64 {
        save.size() as u64
    }
}

#[derive(Clone)]
pub enum LastSaves {
    InMemory(Arc<Cache<Digest, LastSave, Bytes>>),
    /// The editor's next save may reach another gateway.
    InNotes(Notes),
}

impl LastSaves {
    pub fn in_memory() -> Self {
        Self::InMemory(Arc::new(Cache::with_weighter(EXPECTED_ENTRIES, MAX_BYTES_IN_MEMORY, Bytes)))
    }

    pub async fn get(&self, editor: Digest) -> anyhow::Result<Option<LastSave>> {
        match self {
            Self::InMemory(saves) => Ok(saves.get(&editor)),
            Self::InNotes(notes) => Ok(notes.read(editor).await?.flatten()),
        }
    }

    pub async fn put(&self, author: Digest, editor: Digest, save: LastSave) {
        match self {
            Self::InMemory(saves) => saves.insert(editor, save),
            Self::InNotes(notes) => {
                // A save that is too large leaves an empty note, in place of the save before it.
                let save = if save.size() <= MAX_SHARED_BYTES { Some(save) } else { None };
                if let Err(error) = notes.leave(author, editor, save, 12 * HOUR).await {
                    tracing::warn!(%error, "an editor's last save was not noted");
                }
            }
        }
    }
}
