//! One search across many wikis. If there are too many to open, `sketches` chooses among them.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::searching::Search;
use super::sketches::{MAX_WIKIS_OPENED, select_wikis};
use super::{Endpoint, OperationServices, WikiCall};
use crate::base::names::Slug;
use crate::guard::permit::Permit;
use crate::search::query::check_query;
use crate::web::schema::Object;
use crate::wiki::reading::Consumer;
use crate::wiki::{Error, Result};

const MAX_SEARCHES_AT_ONCE: usize = 4;
const DEFAULT_LIMIT: u64 = 20;
const MAX_LIMIT: u64 = 50;
const MAX_OFFSET: usize = 200;

/// What the search of one wiki answered, as the JSON of `Search`.
struct WikiAnswer {
    slug: Slug,
    found: Value,
}

/// Answers as a search of one wiki does, with each result's `wiki`. A permit is prepared only if
/// its wiki is opened.
pub async fn search_across(
    services: &Arc<OperationServices>,
    mut permits: Vec<Permit>,
    consumer: Consumer,
    mut arguments: Object,
) -> Result<Value> {
    let endpoint = Endpoint::of::<Search>();
    endpoint.parameters.convert(&mut arguments).map_err(Error::Invalid)?;
    let query = arguments.get("query").and_then(Value::as_str).unwrap_or_default().to_owned();
    check_query(&query)?;
    let offset = take_number(&mut arguments, "offset").unwrap_or(0).min(MAX_OFFSET as u64) as usize;
    let limit = take_number(&mut arguments, "limit").unwrap_or(DEFAULT_LIMIT);
    let limit = limit.clamp(1, MAX_LIMIT) as usize;
    // Any one wiki may have all the results up to the end of the part that is asked for.
    arguments.insert("limit".into(), (offset + limit).into());

    let mut warnings = Vec::new();
    permits.retain(|permit| permit.wiki().upstream.is_none());
    if permits.len() > MAX_WIKIS_OPENED {
        let selection = select_wikis(services, permits, &query).await?;
        permits = selection.permits;
        if selection.left_out > 0 {
            warnings.push(format!(
                "{} more wikis were not searched. Ask again soon, add a word, or search one wiki.",
                selection.left_out
            ));
        }
    }

    let mut slugs = Vec::new();
    let mut searches = Vec::new();
    for permit in permits {
        slugs.push(permit.wiki().slug.clone());
        searches.push(search_one(services, &endpoint, permit, consumer, &arguments));
    }
    let outcomes: Vec<_> = stream::iter(searches).buffered(MAX_SEARCHES_AT_ONCE).collect().await;
    let mut answers = Vec::new();
    for (slug, outcome) in slugs.into_iter().zip(outcomes) {
        match outcome {
            Ok(found) if found["total"] == 0 => {}
            Ok(found) => answers.push(WikiAnswer { slug, found }),
            Err(error @ Error::Invalid(_)) => return Err(error),
            Err(_) => warnings.push(format!("The wiki {slug} could not be searched just now.")),
        }
    }

    let mut answer = combine(&query, answers, offset, limit);
    if !warnings.is_empty() {
        answer["warnings"] = json!(warnings);
    }
    Ok(answer)
}

fn take_number(arguments: &mut Object, name: &str) -> Option<u64> {
    arguments.remove(name)?.as_u64()
}

async fn search_one(
    services: &Arc<OperationServices>,
    endpoint: &Endpoint,
    permit: Permit,
    consumer: Consumer,
    arguments: &Object,
) -> Result<Value> {
    let permit = services.wikis.preparer.prepare(permit, None).await?;
    endpoint.call(&WikiCall::new(services, permit, consumer), arguments.clone()).await
}

/// Makes one answer of those of several wikis, with `limit` results from `offset` on.
fn combine(query: &str, mut answers: Vec<WikiAnswer>, offset: usize, limit: usize) -> Value {
    // As within one wiki, partial matches count only if no page has every word.
    let is_partial = |answer: &WikiAnswer| answer.found["partial"] == true;
    let all_are_partial = !answers.is_empty() && answers.iter().all(is_partial);
    if !all_are_partial {
        answers.retain(|answer| !is_partial(answer));
    }
    let total: u64 = answers.iter().filter_map(|answer| answer.found["total"].as_u64()).sum();
    let results: Vec<Value> = interleave(answers).into_iter().skip(offset).take(limit).collect();
    let next_offset = offset + results.len();
    let has_more = !results.is_empty() && (next_offset as u64) < total && next_offset < MAX_OFFSET;

    let mut answer = json!({ "query": query, "total": total, "results": results });
    if all_are_partial {
        answer["partial"] = json!(true);
    }
    if has_more {
        answer["next_offset"] = json!(next_offset);
    }
    answer
}

struct RankedHit {
    /// How many parts of the query the page lacks.
    missing_count: usize,
    /// The hit's place among those of its own wiki.
    place: usize,
    hit: Value,
}

/// Returns the hits of all the wikis, each with its `wiki`, and those that lack the fewest words
/// first. Scores are against each wiki's own best and cannot be compared, so the wikis take turns.
fn interleave(answers: Vec<WikiAnswer>) -> Vec<Value> {
    let mut ranked = Vec::new();
    for WikiAnswer { slug, mut found } in answers {
        let Value::Array(hits) = found["results"].take() else { continue };
        for (place, mut hit) in hits.into_iter().enumerate() {
            hit["wiki"] = json!(slug);
            let missing_count = hit["missing"].as_array().map_or(0, Vec::len);
            ranked.push(RankedHit { missing_count, place, hit });
        }
    }
    ranked.sort_by_key(|ranked| (ranked.missing_count, ranked.place));
    ranked.into_iter().map(|ranked| ranked.hit).collect()
}
