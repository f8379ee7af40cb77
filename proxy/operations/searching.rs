//! Search by words, and by meaning too where that is on.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::editing::given;
use super::reading::{fold, parse_time};
use super::semantic::{Near, PassageLimits};
use super::{More, Pagination, WikiCall, semantic};
use crate::access::{Area, Key};
use crate::markdown::front_matter::FrontMatter;
use crate::search::index::Page;
use crate::search::query::{Query, check_query};
use crate::web::operation::Operation;
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

/// How long the words wait for the meaning.
const PATIENCE: Duration = Duration::from_secs(3);
const MOST_BY_MEANING: usize = 10;
/// In reciprocal rank fusion, how little the very first places count above the next.
const DAMPING: f64 = 10.0;

#[derive(Default, Deserialize, JsonSchema)]
pub struct Search {
    /// Words or a question. "A phrase" is exact, and `a OR b` is either.
    pub query: String,
    /// Only pages in this folder.
    folder: Option<String>,
    /// Only pages with this front matter tag.
    tag: Option<String>,
    /// A date or time, like `2026-01-31`.
    updated_since: Option<String>,
    updated_before: Option<String>,
    #[serde(flatten)]
    window: Pagination,
}

#[derive(Serialize, JsonSchema)]
pub struct Found {
    query: String,
    /// The best first.
    results: Vec<Hit>,
    /// How many pages match in all.
    total: usize,
    /// Present if no page has every word.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    partial: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
    #[serde(flatten)]
    more: More,
}

#[derive(Serialize, JsonSchema)]
struct Hit {
    name: String,
    path: String,
    /// Plain text around the match.
    snippet: String,
    /// From 0 to 1, against the best match.
    score: f64,
    /// The words that it lacks, if it is only a partial match, or near in meaning.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    missing: Vec<String>,
}

impl Search {
    /// The pages that pass its filters. `None` if it has none.
    fn allowed(&self, wiki: &WikiReader<'_>) -> Result<Option<HashSet<i64>>> {
        let folder =
            given(&self.folder).filter(|path| *path != "/").map(str::parse::<Area>).transpose();
        let (folder, tag) = (
            folder.map_err(|why| Error::Invalid(format!("{why}.")))?,
            given(&self.tag).map(|tag| fold(tag.trim())),
        );
        let since =
            given(&self.updated_since).map(|text| parse_time("updated_since", text)).transpose()?;
        let before = given(&self.updated_before)
            .map(|text| parse_time("updated_before", text))
            .transpose()?;
        if folder.is_none() && tag.is_none() && since.or(before).is_none() {
            return Ok(None);
        }
        let passes = |Page { facts, changed_at, .. }: &Page| {
            since.is_none_or(|since| *changed_at >= since)
                && before.is_none_or(|before| *changed_at < before)
                && tag.as_ref().is_none_or(|tag| facts.tags.iter().any(|one| fold(one) == *tag))
                && folder.as_ref().is_none_or(|folder| folder.covers(&Key::of(&facts.file)))
        };
        Ok(Some(wiki.index.pages()?.into_iter().filter(passes).map(|page| page.id).collect()))
    }

    fn search(
        &self,
        wiki: &WikiReader<'_>,
        nearest: &[Near],
        warnings: &[String],
    ) -> Result<Found> {
        let (mut query, allowed) = (Query::parse(&self.query), self.allowed(wiki)?);
        query.add_forms(wiki.language, |start| wiki.index.words_starting(start))?;
        let is_allowed = |id: &i64| allowed.as_ref().is_none_or(|all| all.contains(id));
        let find = |fts5: String| {
            let found = if fts5.is_empty() { Vec::new() } else { wiki.index.matches(&fts5)? };
            Ok::<_, Error>(found.into_iter().filter(|(id, _)| is_allowed(id)).collect::<Vec<_>>())
        };
        let mut matches = find(query.to_fts5(" AND "))?;
        let complete: HashSet<i64> = matches.iter().map(|(id, _)| *id).collect();
        if matches.is_empty() && query.parts().count() > 1 {
            matches = find(query.to_fts5(" OR "))?;
        }
        let mut passages = HashMap::new();
        if !nearest.is_empty() {
            let fused = |rank: usize| 1.0 / (DAMPING + rank as f64);
            matches.iter_mut().enumerate().for_each(|(rank, (_, score))| *score = fused(rank));
            for (rank, (page, text)) in wiki
                .pages_near(nearest)?
                .into_iter()
                .filter(|(page, _)| is_allowed(&page.id))
                .take(MOST_BY_MEANING)
                .enumerate()
            {
                match matches.iter_mut().find(|(id, _)| *id == page.id) {
                    Some((_, score)) => *score += fused(rank),
                    None => {
                        matches.push((page.id, fused(rank + 1)));
                        passages.insert(page.id, text);
                    }
                }
            }
            matches.sort_by(|a, b| b.1.total_cmp(&a.1));
        }

        let (total, best) = (matches.len(), matches.first().map_or(1.0, |(_, score)| *score));
        let (matches, more) = self.window.cut(wiki.consumer, 50, matches);
        let mut holders = Vec::new();
        for (words, fts5) in query.parts().filter(|_| total > complete.len()) {
            holders
                .push((words, find(fts5)?.into_iter().map(|(id, _)| id).collect::<HashSet<_>>()));
        }
        let mut results = Vec::new();
        for (id, score) in matches {
            let Some(page) = wiki.index.page(id)? else { continue };
            let content = match passages
                .remove(&id)
                .map_or_else(|| wiki.text_of(&page).map(|text| text.content), Ok)
            {
                Err(Error::Invalid(_)) => String::new(),
                text => text?,
            };
            results.push(Hit {
                path: wiki.path_of(&page)?,
                name: page.facts.name,
                snippet: query.snippet(&content[FrontMatter::of(&content).end..]),
                score: (score / best * 1e4).ceil() / 1e4,
                missing: holders
                    .iter()
                    .filter(|(_, ids)| !ids.contains(&id))
                    .map(|(words, _)| words.clone())
                    .collect(),
            });
        }
        let partial = complete.is_empty() && total > 0;
        Ok(Found {
            query: self.query.clone(),
            results,
            total,
            partial,
            warnings: warnings.into(),
            more,
        })
    }
}

impl Operation<WikiCall> for Search {
    type Output = Found;

    async fn run(self, call: &WikiCall) -> Result<Found> {
        check_query(&self.query)?;
        let mut nearest = Vec::new();
        let mut warnings = Vec::new();
        // Whoever quotes a phrase wants those very words.
        let has_a_phrase = self.query.contains('"');
        let has_vectors = semantic::settings(&call.services.config(), call.permit.wiki()).is_ok();
        if has_vectors && !has_a_phrase {
            let limits = PassageLimits { in_all: 5 * MOST_BY_MEANING, per_page: 1 };
            let by_meaning = Box::pin(semantic::nearest_passages(call, &self.query, limits));
            match tokio::time::timeout(PATIENCE, by_meaning).await {
                Ok(Ok(found)) => nearest = found.passages,
                _ => warnings
                    .push("Search by meaning did not answer, so this is by words alone.".into()),
            }
        }
        call.read(move |wiki| self.search(wiki, &nearest, &warnings)).await
    }
}
