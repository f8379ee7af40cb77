//! Each open editor's last save, by the id that its script gave it. Whoever goes Back to an editor
//! and saves again builds on that, and not on what it was opened with.

use std::sync::{Arc, LazyLock};

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use crate::base::clock::HOUR;
use crate::base::secret::Digest;
use crate::otterwiki::unsaved::SaveForm;
use crate::store::shared::Shared;

static IN_MEMORY: LazyLock<Cache<Digest, LastSave, Bytes>> =
    LazyLock::new(|| Cache::with_weighter(10_000, 32 << 20, Bytes));

/// A larger one is not kept for other gateways, so its author may be asked to settle a clash.
const MOST_SHARED_BYTES: usize = 256 << 10;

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
struct Bytes;

impl Weighter<Digest, LastSave> for Bytes {
    fn weight(&self, _: &Digest, save: &LastSave) -> u64 {
        save.size() as u64
    }
}

pub struct LastSaves {
    pub shared: Option<Arc<Shared>>,
    pub author: Digest,
}

impl LastSaves {
    pub async fn get(&self, editor: Digest) -> anyhow::Result<Option<LastSave>> {
        match &self.shared {
            Some(shared) => Ok(shared.query(move |db| db.note(editor)).await?.flatten()),
            None => Ok(IN_MEMORY.get(&editor)),
        }
    }

    pub async fn put(&self, editor: Digest, save: LastSave) {
        let Some(shared) = &self.shared else { return IN_MEMORY.insert(editor, save) };
        let save = Some(save).filter(|save| save.size() <= MOST_SHARED_BYTES);
        let key = (self.author, editor);
        if let Err(error) = shared.query(move |db| db.put_note(key, &save, 12 * HOUR)).await {
            tracing::warn!(%error, "an editor's last save was not noted");
        }
    }
}
