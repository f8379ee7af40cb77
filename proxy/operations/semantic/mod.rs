//! Semantic search. Pages are split here, under the wiki's lock; the endpoint is called outside it.

mod backlog;
mod search;

pub use backlog::Backlog;
use http::StatusCode;
pub use search::{Near, PassageLimits, SemanticSearch, nearest_passages};

use crate::access::plans::Feature;
use crate::base::disk;
use crate::base::secret::Digest;
use crate::config::{Config, Embeddings};
use crate::markdown::MAX_PAGE_BYTES;
use crate::search::semantic::database::{Passage, Vectors};
use crate::search::semantic::passages;
use crate::store::Wiki;
use crate::web::Refusal;
use crate::wiki::reading::Snapshot;
use crate::wiki::{Error, Result};

/// The endpoint's settings if this wiki has semantic search, or else why it has not.
pub fn settings<'a>(
    config: &'a Config,
    wiki: &Wiki,
) -> std::result::Result<&'a Embeddings, Refusal> {
    let off = |hint| Refusal::fixed(StatusCode::NOT_FOUND, "Semantic search is off", hint);
    let settings = config.embeddings.as_ref();
    let settings = settings.ok_or(off("This server has none set up. Search by words instead."))?;
    config.plan_of(wiki).require(Feature::SemanticSearch)?;
    let hint = "An owner can switch it on in the wiki's settings. Search by words instead.";
    wiki.semantic_search.then_some(settings).ok_or(off(hint))
}

/// Vectors that were made under another one cannot be compared with new ones, or are not wanted.
fn signature(settings: &Embeddings, wiki: &Wiki) -> String {
    let round =
        Some(wiki.embedding_round).filter(|round| *round > 0).map(|round| format!("\n{round}"));
    format!("{}\n{}{}", settings.model, settings.document_prefix, round.unwrap_or_default())
}

impl Snapshot<'_> {
    /// Runs `job` with passages that are exactly those of HEAD, so no deleted page is among them.
    fn with_vectors<T>(&self, model: &str, job: impl Fn(&Vectors) -> Result<T>) -> Result<T> {
        let path = self.indexes.join("vectors.db");
        let attempt = || {
            let vectors = Vectors::open(&path)?;
            let head = self.head.map(|head| head.to_string()).unwrap_or_default();
            vectors.reach(&head, model, || self.split_changed_pages(&vectors))?;
            self.take_shared_vectors(&vectors, model)?;
            job(&vectors)
        };
        match attempt() {
            Err(Error::Store(error)) if error.is_damage() => {
                tracing::warn!(%error, "embedding the wiki again");
                let _ = std::fs::remove_file(&path);
                attempt()
            }
            outcome => outcome,
        }
    }

    /// Those that another gateway has had made.
    fn take_shared_vectors(&self, vectors: &Vectors, model: &str) -> Result<()> {
        let Some(shared) = self.outside.store.shared() else { return Ok(()) };
        loop {
            let (lacking, waiting) = (vectors.lacking(1000)?, vectors.count_missing()?.0);
            if !lacking.is_empty() {
                vectors.store(
                    &shared
                        .ask_blocking(|db| db.vectors(self.folder.wiki_id(), model, &lacking))?,
                )?;
            }
            if vectors.count_missing()?.0 >= waiting {
                return Ok(());
            }
        }
    }

    /// Whether vectors of this size go with those that the gateways share.
    fn expect_shared_size(&self, wiki: &Wiki, model: &str, bytes: usize) -> Result<bool> {
        let Some(shared) = self.outside.store.shared() else { return Ok(true) };
        Ok(shared.ask_blocking(|db| db.expect_vector_size(wiki, model, bytes))?)
    }

    fn split_changed_pages(&self, vectors: &Vectors) -> Result<()> {
        let mut known = vectors.pages()?;
        let mut changed = self.index.page_files()?;
        changed.retain(|file| {
            file.size <= MAX_PAGE_BYTES
                && known.remove(&file.path).is_none_or(|split| split != file.entry.id.to_string())
        });
        // With room for all that is left, so that a split that cannot end does not get far.
        let mut bytes_left: u64 = changed.iter().map(|file| file.size).sum();
        for file in changed {
            disk::require_room(self.indexes, bytes_left)?;
            bytes_left -= file.size;
            vectors.remove_page(&file.path)?;
            vectors.add_page(&file.path, &file.entry.id.to_string())?;
            let content = self.text_in(file.entry.id, file.size)?.content;
            for (section, span) in passages::of(&file.path, &content) {
                let digest = Digest::of(passages::to_embed(&section, &content[span.clone()]));
                vectors.add_passage(&Passage { file: file.path.clone(), span, section }, digest)?;
            }
        }
        Ok(known.keys().try_for_each(|gone| vectors.remove_page(gone))?)
    }

    /// `last` keeps a page's text for its next passage.
    fn text_of_passage(&self, passage: &Passage, last: &mut (String, String)) -> Result<String> {
        if last.0 != passage.file {
            let page = self.index.page_in(&passage.file)?;
            let page = page.ok_or_else(|| anyhow::anyhow!("a passage has no page"))?;
            *last = (passage.file.clone(), self.text_of(&page)?.content);
        }
        Ok(last.1.get(passage.span.clone()).unwrap_or_default().to_owned())
    }
}
