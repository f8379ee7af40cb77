//! Semantic search. Pages are split here, under the wiki's lock; the endpoint is called outside it.

mod backlog;
mod search;
mod shared_vectors;
mod vectors;

pub use backlog::Backlog;
use http::StatusCode;
pub use search::{NearPage, NearPassage, PassageLimits, SemanticSearch, nearest_passages};

use crate::access::plans::Feature;
use crate::config::{Config, Embeddings};
use crate::store::Wiki;
use crate::web::Refusal;

/// The endpoint's settings if this wiki has semantic search, or else why it has not.
pub fn settings<'a>(config: &'a Config, wiki: &Wiki) -> Result<&'a Embeddings, Refusal> {
    let off = |hint| Refusal::fixed(StatusCode::NOT_FOUND, "Semantic search is off", hint);
    let Some(settings) = &config.embeddings else {
        return Err(off("This server has none set up. Search by words instead."));
    };
    config.plan_of(wiki).require(Feature::SemanticSearch)?;
    if !wiki.semantic_search {
        return Err(off(
            "An owner can switch it on in the wiki's settings. Search by words instead.",
        ));
    }
    Ok(settings)
}

/// Names all that a wiki's vectors depend on. Those that were made under another signature cannot
/// be compared with new ones, or the operator has asked for them to be made again.
fn model_signature(settings: &Embeddings, wiki: &Wiki) -> String {
    let mut signature = format!("{}\n{}", settings.model, settings.document_prefix);
    if wiki.embedding_round > 0 {
        signature += &format!("\n{}", wiki.embedding_round);
    }
    signature
}
