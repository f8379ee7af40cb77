//! Several gateways keep a wiki's vectors in PostgreSQL too, so that no passage is embedded twice.

use crate::base::names::WikiId;
use crate::base::secret::Digest;
use crate::search::semantic::database::Vectors;
use crate::store::Wiki;
use crate::store::shared::Shared;
use crate::wiki::Result;
use crate::wiki::reading::Snapshot;

const COPIED_AT_ONCE: i64 = 1000;

/// One wiki's vectors of one model, as far as gateways share them. Its methods block.
pub(super) enum SharedVectors<'a> {
    /// The wiki's `vectors.db` is the only copy.
    OneMachine,
    InPostgres {
        shared: &'a Shared,
        wiki: WikiId,
        model: &'a str,
    },
}

impl<'a> SharedVectors<'a> {
    pub fn of(wiki: &'a Snapshot<'_>, model: &'a str) -> Self {
        match wiki.outside.store.shared() {
            None => Self::OneMachine,
            Some(shared) => Self::InPostgres { shared, wiki: wiki.folder.wiki_id(), model },
        }
    }

    /// Gives this gateway's `vectors` those that another gateway has had made.
    pub fn copy_missing_to(&self, vectors: &Vectors) -> Result<()> {
        let Self::InPostgres { shared, wiki, model } = *self else { return Ok(()) };
        loop {
            let lacking = vectors.lacking(COPIED_AT_ONCE)?;
            let (waiting_before, _) = vectors.count_missing()?;
            if !lacking.is_empty() {
                let found = shared.ask_blocking(|db| db.vectors(wiki, model, &lacking))?;
                vectors.store(&found)?;
            }
            let (waiting_after, _) = vectors.count_missing()?;
            if waiting_after >= waiting_before {
                return Ok(());
            }
        }
    }

    /// Whether vectors of this size go with the shared ones. If they do not, the model has changed,
    /// and the wiki is embedded again.
    pub fn expect_size(&self, wiki: &Wiki, bytes: usize) -> Result<bool> {
        let Self::InPostgres { shared, model, .. } = *self else { return Ok(true) };
        Ok(shared.ask_blocking(|db| db.expect_vector_size(wiki, model, bytes))?)
    }

    /// Each vector comes with the digest of its passage.
    pub fn add(&self, embedded: &[(Digest, Vec<u8>)]) -> Result<()> {
        let Self::InPostgres { shared, wiki, model } = *self else { return Ok(()) };
        Ok(shared.change_blocking(|db| db.put_vectors(wiki, model, embedded))?)
    }

    /// Removes the vectors of passages that are not in `vectors`, once there are many of them.
    pub fn remove_unused(&self, vectors: &Vectors) -> Result<()> {
        let Self::InPostgres { shared, wiki, model } = *self else { return Ok(()) };
        let in_use = vectors.digests()?;
        Ok(shared.ask_blocking(|db| db.keep_vectors(wiki, model, &in_use))?)
    }
}
