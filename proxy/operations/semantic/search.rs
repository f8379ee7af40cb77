//! The search itself: every vector of the wiki is compared with the query's.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use git2::Oid;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::access::{Cut, Flags};
use crate::guard::permit::Permit;
use crate::jobs::BackgroundJob;
use crate::operations::{Callable, Consumer, JobContext};
use crate::search::index::Page;
use crate::search::query::check_query;
use crate::search::semantic::database::{Passage, Vectors};
use crate::search::semantic::vector::Query;
use crate::store::Wiki;
use crate::web::Refusal;
use crate::web::schema::{self, Object};
use crate::wiki::{Error, Pages, Result};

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
struct Found {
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

impl SemanticSearch {
    /// Not an `Operation`, since it waits for the endpoint before it takes its turn in the wiki.
    pub const CALLABLE: Callable = Callable {
        needs: Flags::READ,
        input: schema::of_input::<Self>,
        output: schema::of_output::<Found>,
        call: |pages, permit, consumer, arguments| {
            Box::pin(call(pages, permit, consumer, arguments))
        },
    };
}

/// `count` passages at most, and `per_page` of any one page.
fn nearest(
    wiki: &JobContext<'_>,
    vectors: &Vectors,
    query: &Query,
    cut: Option<&Cut>,
    (count, per_page): (usize, usize),
) -> Result<Vec<Near>> {
    let mut texts = vectors.scan(|stored| query.distance(stored))?;
    texts.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (mut hits, mut taken) = (Vec::new(), HashMap::new());
    for (distance, text) in texts {
        for passage in vectors.passages_of(text, MOST)? {
            let of_page = taken.entry(passage.file.clone()).or_insert(0);
            *of_page += 1;
            if *of_page <= per_page
                && cut.is_none_or(|cut| cut.shows(&passage.file))
                && let Some(file) = wiki.index.file(&passage.file)?
            {
                hits.push(Near { passage, blob: file.entry.id, distance });
            }
            if hits.len() == count {
                return Ok(hits);
            }
        }
    }
    Ok(hits)
}

/// Of those whose page is here as it was found. An excerpt has no vectors of its own.
fn hits(wiki: &JobContext<'_>, nearest: &[Near]) -> Result<Vec<Hit>> {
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

async fn call(
    pages: &Pages,
    permit: &Permit,
    consumer: Consumer,
    arguments: Object,
) -> Result<Value> {
    let search: SemanticSearch = schema::read(arguments).map_err(Error::Invalid)?;
    check_query(&search.query)?;
    if search.n == Some(0) || search.max_chunks_per_page == Some(0) {
        return Err(Error::Invalid("n and max_chunks_per_page must be 1 or more.".into()));
    }
    let most = if consumer == Consumer::Model { MOST_FOR_A_MODEL } else { MOST };
    let bounds = (search.n.unwrap_or(5).min(most), search.max_chunks_per_page.unwrap_or(2));
    let (nearest, warnings) = pages.nearest(permit, &search.query, bounds).await?;
    let results =
        pages.run(permit, Flags::READ, consumer, move |wiki| hits(wiki, &nearest)).await?;
    let found = Found { query: search.query, total: results.len(), results, warnings };
    Ok(serde_json::to_value(found).map_err(anyhow::Error::from)?)
}

impl JobContext<'_> {
    /// Each with its passage's text.
    pub fn pages_near(&self, nearest: &[Near]) -> Result<Vec<(Page, String)>> {
        let mut found = Vec::new();
        for hit in hits(self, nearest)? {
            found.extend(self.require(&hit.path).ok().map(|page| (page, hit.text)));
        }
        Ok(found)
    }
}

impl Pages {
    /// The nearest first; and why some may be missing.
    pub async fn nearest(
        &self,
        permit: &Permit,
        text: &str,
        bounds: (usize, usize),
    ) -> Result<(Vec<Near>, Vec<String>)> {
        let (config, id, changes) = (self.config(), permit.wiki().id, self.locks.changes.clone());
        let settings = super::settings(&config, permit.wiki())?;
        self.endpoint.searches.spend(
            &id,
            config.limits.semantic_searches_per_minute,
            Instant::now(),
        )?;
        let query = self.endpoint.embed_query(settings, text).await.map_err(|failure| {
            tracing::warn!(error = failure.in_detail(), "a query was not embedded");
            let wait = self.endpoint.wait().unwrap_or(Duration::from_secs(30));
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
        let job = move |wiki: &JobContext<'_>| {
            wiki.with_vectors(&model, |vectors| {
                if vectors.expect_size(query.stored_size())? {
                    wiki.expect_shared_size(&whole, &model, query.stored_size())?;
                }
                let (nearest, mut warnings) =
                    (nearest(wiki, vectors, &query, cut.as_ref(), bounds)?, Vec::new());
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
                Ok((nearest, warnings))
            })
        };
        self.run(&permit.on_the_wiki(), Flags::READ, Consumer::Script, job).await
    }
}
