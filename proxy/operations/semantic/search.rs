//! The search itself: every vector of the wiki is compared with the query's.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use git2::Oid;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::access::Cut;
use crate::jobs::BackgroundJob;
use crate::operations::WikiCall;
use crate::search::index::Page;
use crate::search::query::check_query;
use crate::search::semantic::database::{Passage, Vectors};
use crate::search::semantic::vector::Query;
use crate::store::Wiki;
use crate::web::Refusal;
use crate::web::operation::Operation;
use crate::wiki::reading::{Consumer, Snapshot};
use crate::wiki::{Error, Result};

const MOST_FOR_A_MODEL: usize = 20;
const MOST: usize = 100;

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

/// A passage, and the text that it is of.
pub struct Near {
    passage: Passage,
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

fn nearest(
    wiki: &Snapshot<'_>,
    vectors: &Vectors,
    query: &Query,
    cut: Option<&Cut>,
    limits: PassageLimits,
) -> Result<Vec<Near>> {
    let mut texts = vectors.scan(|stored| query.distance(stored))?;
    texts.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (mut hits, mut taken) = (Vec::new(), HashMap::new());
    for (distance, text) in texts {
        for passage in vectors.passages_of(text, MOST)? {
            let of_page = taken.entry(passage.file.clone()).or_insert(0);
            *of_page += 1;
            if *of_page <= limits.per_page
                && cut.is_none_or(|cut| cut.shows(&passage.file))
                && let Some(file) = wiki.index.file(&passage.file)?
            {
                hits.push(Near { passage, blob: file.entry.id, distance });
            }
            if hits.len() == limits.in_all {
                return Ok(hits);
            }
        }
    }
    Ok(hits)
}

/// Of those whose page is here as it was found. An excerpt has no vectors of its own.
fn hits(wiki: &Snapshot<'_>, nearest: &[Near]) -> Result<Vec<Hit>> {
    let (mut hits, mut last) = (Vec::new(), Default::default());
    for Near { passage, blob, distance } in nearest {
        if wiki.index.file(&passage.file)?.is_some_and(|file| file.entry.id == *blob)
            && let Some(page) = wiki.index.page_in(&passage.file)?
        {
            hits.push(Hit {
                path: wiki.path_of(&page)?,
                name: page.facts.name,
                text: wiki.text_of_passage(passage, &mut last)?,
                distance: (f64::from(*distance) * 1e4).round() / 1e4,
                section_path: passage.section.clone(),
            });
        }
    }
    Ok(hits)
}

impl Operation<WikiCall> for SemanticSearch {
    type Output = Found;

    async fn run(self, call: &WikiCall) -> Result<Found> {
        check_query(&self.query)?;
        if self.n == Some(0) || self.max_chunks_per_page == Some(0) {
            return Err(Error::Invalid("n and max_chunks_per_page must be 1 or more.".into()));
        }
        let most = if call.consumer == Consumer::Model { MOST_FOR_A_MODEL } else { MOST };
        let limits = PassageLimits {
            in_all: self.n.unwrap_or(5).min(most),
            per_page: self.max_chunks_per_page.unwrap_or(2),
        };
        let NearestPassages { passages, warnings } =
            nearest_passages(call, &self.query, limits).await?;
        let results = call.read(move |wiki| hits(wiki, &passages)).await?;
        Ok(Found { query: self.query, total: results.len(), results, warnings })
    }
}

impl Snapshot<'_> {
    /// Each with its passage's text.
    pub fn pages_near(&self, nearest: &[Near]) -> Result<Vec<(Page, String)>> {
        let mut found = Vec::new();
        for hit in hits(self, nearest)? {
            found.extend(self.require(&hit.path).ok().map(|page| (page, hit.text)));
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
    let changes = services.changes.clone();
    let settings = super::settings(&config, permit.wiki())?;
    services.embeddings.searches.spend(
        &id,
        config.limits.semantic_searches_per_minute,
        Instant::now(),
    )?;
    let query = services.embeddings.embed_query(settings, text).await.map_err(|failure| {
        tracing::warn!(error = failure.in_detail(), "a query was not embedded");
        let wait = services.embeddings.wait().unwrap_or(Duration::from_secs(30));
        let hint = "Search by words for now, and tell the operator if it lasts.";
        Refusal::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("The embeddings endpoint {failure}"),
            hint,
        )
        .retry_after(wait)
    })?;

    let (query, model) = (Query::new(&query), super::signature(settings, permit.wiki()));
    let (cut, whole) = (permit.cut().cloned(), Wiki::clone(permit.wiki()));
    let job = move |wiki: &Snapshot<'_>| {
        wiki.with_vectors(&model, |vectors| {
            if vectors.expect_size(query.stored_size())? {
                wiki.expect_shared_size(&whole, &model, query.stored_size())?;
            }
            let (nearest, mut warnings) =
                (nearest(wiki, vectors, &query, cut.as_ref(), limits)?, Vec::new());
            let (waiting, refused) = vectors.count_missing()?;
            let count = |all| if cut.is_some() { "some".into() } else { format!("{all}") };
            if waiting > 0 {
                // The change may have been made on disk, where no lock told of it.
                let _ = changes.send(id);
                let wake = |shared: &std::sync::Arc<crate::store::shared::Shared>| {
                    shared.ask_blocking(|db| db.wake_job(super::Backlog::KIND, id))
                };
                wiki.outside.store.shared().map(wake).transpose()?;
                warnings.push(format!(
                    "Passages that are not embedded yet: {}. Ask again soon.",
                    count(waiting)
                ));
            }
            if refused > 0 {
                warnings.push(format!(
                    "Passages that the endpoint would not embed: {}.",
                    count(refused)
                ));
            }
            Ok(NearestPassages { passages: nearest, warnings })
        })
    };
    services.wikis.readers.inspect(&permit.served().whole_wiki(), job).await
}
