//! The search itself: every vector of the wiki is compared with the query's.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use git2::Oid;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::shared_vectors::SharedVectors;
use super::vectors::PassageReader;
use super::{model_signature, settings};
use crate::access::Cut;
use crate::config::Embeddings;
use crate::jobs::JobKind;
use crate::operations::{OperationServices, WikiCall};
use crate::search::index::Page;
use crate::search::query::check_query;
use crate::search::semantic::database::{Passage, Vectors};
use crate::search::semantic::vector::Query;
use crate::web::Refusal;
use crate::web::operation::Operation;
use crate::wiki::reading::{Consumer, Snapshot};
use crate::wiki::{Error, Result};

const DEFAULT_PASSAGES: usize = 5;
const DEFAULT_PASSAGES_PER_PAGE: usize = 2;
const MAX_PASSAGES: usize = 100;
const MAX_PASSAGES_FOR_A_MODEL: usize = 20;
/// How long a client is told to wait after a failure, unless the endpoint has asked for a pause.
const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Deserialize, JsonSchema)]
pub struct SemanticSearch {
    /// A question, or a description of what the page is about.
    query: String,
    /// The most passages to return. 5, if left out.
    n: Option<usize>,
    /// The most passages from any one page. 2, if left out.
    max_chunks_per_page: Option<usize>,
}

#[derive(Serialize, JsonSchema)]
pub struct Found {
    query: String,
    /// The nearest first.
    results: Vec<Hit>,
    total: usize,
    /// Why something may be missing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
struct Hit {
    name: String,
    path: String,
    /// The passage, in Markdown.
    text: String,
    /// The cosine distance, from 0 to 2. Lower is nearer.
    distance: f64,
    /// The headings that the passage is under.
    section_path: Vec<String>,
}

/// A passage that is near the query.
pub struct Near {
    passage: Passage,
    /// The version of the page in which the passage was found.
    blob: Oid,
    distance: f32,
}

/// The most passages that a search returns.
#[derive(Clone, Copy)]
pub struct PassageLimits {
    pub in_all: usize,
    pub per_page: usize,
}

pub struct NearestPassages {
    /// The nearest passage comes first.
    pub passages: Vec<Near>,
    /// Why some passages may be missing.
    pub warnings: Vec<String>,
}

/// What a search found in a wiki's vectors.
struct Scan {
    nearest: Vec<Near>,
    /// How many passages have yet to be embedded.
    waiting: u32,
    /// How many passages the endpoint would not embed.
    refused: u32,
}

impl Operation<WikiCall> for SemanticSearch {
    type Output = Found;

    async fn run(self, call: &WikiCall) -> Result<Found> {
        check_query(&self.query)?;
        if self.n == Some(0) || self.max_chunks_per_page == Some(0) {
            return Err(Error::Invalid("n and max_chunks_per_page must be 1 or more.".into()));
        }
        let is_a_model = call.consumer == Consumer::Model;
        let max_passages = if is_a_model { MAX_PASSAGES_FOR_A_MODEL } else { MAX_PASSAGES };
        let limits = PassageLimits {
            in_all: self.n.unwrap_or(DEFAULT_PASSAGES).min(max_passages),
            per_page: self.max_chunks_per_page.unwrap_or(DEFAULT_PASSAGES_PER_PAGE),
        };
        let NearestPassages { passages, warnings } =
            nearest_passages(call, &self.query, limits).await?;
        let results = call.read(move |wiki| hits(wiki, &passages)).await?;
        Ok(Found { query: self.query, total: results.len(), results, warnings })
    }
}

impl Snapshot<'_> {
    /// Returns the page of each passage, with the passage's text.
    pub fn pages_near(&self, nearest: &[Near]) -> Result<Vec<(Page, String)>> {
        let mut found = Vec::new();
        for hit in hits(self, nearest)? {
            if let Ok(page) = self.require(&hit.path) {
                found.push((page, hit.text));
            }
        }
        Ok(found)
    }
}

/// The vectors are those of the whole wiki, since an excerpt has none. Passages that the caller may
/// not read are left out here.
pub async fn nearest_passages(
    call: &WikiCall,
    text: &str,
    limits: PassageLimits,
) -> Result<NearestPassages> {
    let WikiCall { services, permit, .. } = call;
    let config = services.config();
    let id = permit.wiki().id;
    let settings = settings(&config, permit.wiki())?;
    let searches_per_minute = config.limits.semantic_searches_per_minute;
    services.embeddings.searches.spend(&id, searches_per_minute, Instant::now())?;
    let query = embed_query(services, settings, text).await?;

    let model = model_signature(settings, permit.wiki());
    let cut = permit.cut().cloned();
    let wiki = permit.wiki().clone();
    let search = move |snapshot: &Snapshot<'_>| {
        snapshot.with_vectors(&model, |vectors| {
            let has_another_size = vectors.expect_size(query.stored_size())?;
            if has_another_size {
                SharedVectors::of(snapshot, &model).expect_size(&wiki, query.stored_size())?;
            }
            let nearest = nearest(snapshot, vectors, &query, cut.as_ref(), limits)?;
            let (waiting, refused) = vectors.count_missing()?;
            Ok(Scan { nearest, waiting, refused })
        })
    };
    let scan = services.wikis.readers.inspect(&permit.served().whole_wiki(), search).await?;
    if scan.waiting > 0 {
        // The change may have been made on disk, where nothing told the queue of it.
        services.jobs.hasten(JobKind::Embedding, id);
    }
    let warnings = scan.warnings(permit.cut());
    Ok(NearestPassages { passages: scan.nearest, warnings })
}

async fn embed_query(
    services: &OperationServices,
    settings: &Embeddings,
    text: &str,
) -> Result<Query> {
    match services.embeddings.embed_query(settings, text).await {
        Ok(vector) => Ok(Query::new(&vector)),
        Err(failure) => {
            tracing::warn!(error = failure.in_detail(), "a query was not embedded");
            let wait = services.embeddings.wait().unwrap_or(RETRY_AFTER);
            let message = format!("The embeddings endpoint {failure}");
            let hint = "Search by words for now, and tell the operator if it lasts.";
            let refusal = Refusal::new(StatusCode::SERVICE_UNAVAILABLE, message, hint);
            Err(refusal.retry_after(wait).into())
        }
    }
}

impl Scan {
    fn warnings(&self, cut: Option<&Cut>) -> Vec<String> {
        // The counts are of the whole wiki, so they would tell of pages that a cut hides.
        let shown = |count: u32| if cut.is_some() { "some".into() } else { count.to_string() };
        let mut warnings = Vec::new();
        if self.waiting > 0 {
            let count = shown(self.waiting);
            warnings.push(format!("Passages that are not embedded yet: {count}. Ask again soon."));
        }
        if self.refused > 0 {
            let count = shown(self.refused);
            warnings.push(format!("Passages that the endpoint would not embed: {count}."));
        }
        warnings
    }
}

fn nearest(
    wiki: &Snapshot<'_>,
    vectors: &Vectors,
    query: &Query,
    cut: Option<&Cut>,
    limits: PassageLimits,
) -> Result<Vec<Near>> {
    let mut texts = vectors.scan(|stored| query.distance(stored))?;
    texts.sort_unstable_by(|(distance, _), (other_distance, _)| distance.total_cmp(other_distance));
    let mut nearest = Vec::new();
    let mut counts_by_page = HashMap::new();
    for (distance, text_id) in texts {
        for passage in vectors.passages_of(text_id, MAX_PASSAGES)? {
            let count_in_page = counts_by_page.entry(passage.file.clone()).or_insert(0);
            *count_in_page += 1;
            if *count_in_page <= limits.per_page
                && cut.is_none_or(|cut| cut.shows(&passage.file))
                && let Some(file) = wiki.index.file(&passage.file)?
            {
                nearest.push(Near { passage, blob: file.entry.id, distance });
            }
            if nearest.len() == limits.in_all {
                return Ok(nearest);
            }
        }
    }
    Ok(nearest)
}

/// Reads the passages from `wiki`, which may be an excerpt. A passage is left out unless `wiki` has
/// the very version of the page in which it was found.
fn hits(wiki: &Snapshot<'_>, nearest: &[Near]) -> Result<Vec<Hit>> {
    let mut reader = PassageReader::new(wiki);
    let mut hits = Vec::new();
    for Near { passage, blob, distance } in nearest {
        if wiki.index.file(&passage.file)?.is_some_and(|file| file.entry.id == *blob)
            && let Some(page) = wiki.index.page_in(&passage.file)?
        {
            hits.push(Hit {
                path: wiki.path_of(&page)?,
                name: page.facts.name,
                text: reader.text_of(passage)?,
                distance: (f64::from(*distance) * 1e4).round() / 1e4,
                section_path: passage.section.clone(),
            });
        }
    }
    Ok(hits)
}
