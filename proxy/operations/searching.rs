//! Search by words, and by meaning too where that is on.

use std::collections::HashSet;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::arguments::{fold_case, given, parse_folder, parse_time};
use super::semantic::{NearPage, NearPassage, PassageLimits};
use super::{More, Pagination, WikiCall, semantic};
use crate::access::PathKey;
use crate::markdown::front_matter::FrontMatter;
use crate::search::index::{Page, ScoredPage};
use crate::search::query::{Part, Query, check_query};
use crate::web::operation::Operation;
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

const DEFAULT_RESULTS: usize = 50;
/// A search goes on by words alone if the search by meaning has not answered in this time.
const MAX_WAIT_FOR_MEANING: Duration = Duration::from_secs(3);
const MAX_PAGES_BY_MEANING: usize = 10;
/// More passages are fetched than are used, since the search's filters may drop their pages.
const MAX_PASSAGES_FETCHED: usize = 5 * MAX_PAGES_BY_MEANING;
/// The constant of reciprocal rank fusion. The larger it is, the less the very first places count
/// above the next.
const RANK_DAMPING: f64 = 10.0;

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
    pagination: Pagination,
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
            let limits = PassageLimits { in_all: MAX_PASSAGES_FETCHED, per_page: 1 };
            let by_meaning = Box::pin(semantic::nearest_passages(call, &self.query, limits));
            if let Ok(Ok(found)) = timeout(MAX_WAIT_FOR_MEANING, by_meaning).await {
                nearest = found.passages;
            } else {
                warnings
                    .push("Search by meaning did not answer, so this is by words alone.".into());
            }
        }
        call.read(move |wiki| self.search(wiki, &nearest, &warnings)).await
    }
}

impl Search {
    /// Searches by words, and blends in `nearest`, which are the passages that were found by
    /// meaning.
    fn search(
        &self,
        wiki: &WikiReader<'_>,
        nearest: &[NearPassage],
        warnings: &[String],
    ) -> Result<Found> {
        let searcher = Searcher { wiki, allowed_pages: self.pages_that_pass_the_filters(wiki)? };
        let mut query = Query::parse(&self.query);
        query.add_forms(wiki.language, |start| wiki.index.words_starting(start))?;

        let mut matches = searcher.matches(&query.to_fts5(" AND "))?;
        let full_match_count = matches.len();
        if matches.is_empty() && query.parts().count() > 1 {
            matches = searcher.matches(&query.to_fts5(" OR "))?;
        }
        if !nearest.is_empty() {
            searcher.blend_in(&mut matches, nearest)?;
        }

        let total = matches.len();
        let best_score = matches.first().map_or(1.0, |best| best.score);
        let window = self.pagination.window_with_default(wiki.consumer, DEFAULT_RESULTS);
        let (matches, more) = window.cut(matches);
        let some_lack_words = total > full_match_count;
        let parts = if some_lack_words { searcher.pages_by_part(&query)? } else { Vec::new() };

        let mut results = Vec::new();
        for Match { page_id, score, passage } in matches {
            let Some(page) = wiki.index.page(page_id)? else { continue };
            let text = match passage {
                Some(passage) => passage,
                None => text_if_readable(wiki, &page)?,
            };
            let missing_parts = parts.iter().filter(|part| !part.page_ids.contains(&page_id));
            results.push(Hit {
                path: wiki.path_of(&page)?,
                name: page.facts.name,
                snippet: query.snippet(&text[FrontMatter::of(&text).end..]),
                // The score is rounded up to four decimals.
                score: (score / best_score * 1e4).ceil() / 1e4,
                missing: missing_parts.map(|part| part.words.clone()).collect(),
            });
        }
        Ok(Found {
            query: self.query.clone(),
            results,
            total,
            partial: full_match_count == 0 && total > 0,
            warnings: warnings.into(),
            more,
        })
    }

    /// Returns the ids of the pages that pass the search's filters, or `None` if it has no filter.
    fn pages_that_pass_the_filters(&self, wiki: &WikiReader<'_>) -> Result<Option<HashSet<i64>>> {
        let folder = match given(&self.folder) {
            None | Some("/") => None,
            Some(path) => Some(parse_folder(path)?),
        };
        let tag = given(&self.tag).map(|tag| fold_case(tag.trim()));
        let since =
            given(&self.updated_since).map(|text| parse_time("updated_since", text)).transpose()?;
        let before = given(&self.updated_before)
            .map(|text| parse_time("updated_before", text))
            .transpose()?;
        if folder.is_none() && tag.is_none() && since.is_none() && before.is_none() {
            return Ok(None);
        }

        let mut pages = wiki.index.pages()?;
        if let Some(since) = since {
            pages.retain(|page| page.changed_at >= since);
        }
        if let Some(before) = before {
            pages.retain(|page| page.changed_at < before);
        }
        if let Some(tag) = tag {
            pages.retain(|page| page.facts.tags.iter().any(|name| fold_case(name) == tag));
        }
        if let Some(folder) = folder {
            pages.retain(|page| folder.covers(&PathKey::of(&page.facts.file)));
        }
        Ok(Some(pages.iter().map(|page| page.id).collect()))
    }
}

/// Returns an empty text for a page that is too large to be read.
fn text_if_readable(wiki: &WikiReader<'_>, page: &Page) -> Result<String> {
    match wiki.text_of(page) {
        Ok(text) => Ok(text.content),
        Err(Error::Invalid(_)) => Ok(String::new()),
        Err(error) => Err(error),
    }
}

struct Match {
    page_id: i64,
    score: f64,
    /// The passage that is near in meaning, if the page was found only by that.
    passage: Option<String>,
}

/// One part of a query, with the pages that have it.
struct PagesWithPart {
    words: String,
    page_ids: HashSet<i64>,
}

/// Looks pages up in the index, among those that pass a search's filters.
struct Searcher<'a> {
    wiki: &'a WikiReader<'a>,
    /// `None` allows every page.
    allowed_pages: Option<HashSet<i64>>,
}

impl Searcher<'_> {
    fn allows(&self, page_id: i64) -> bool {
        self.allowed_pages.as_ref().is_none_or(|allowed| allowed.contains(&page_id))
    }

    /// Returns the pages that match a query in the syntax of SQLite's FTS5, best first.
    fn matches(&self, fts5: &str) -> Result<Vec<Match>> {
        let mut matches = Vec::new();
        if fts5.is_empty() {
            return Ok(matches);
        }
        for ScoredPage { page_id, score } in self.wiki.index.matches(fts5)? {
            if self.allows(page_id) {
                matches.push(Match { page_id, score, passage: None });
            }
        }
        Ok(matches)
    }

    /// Merges the pages of the `nearest` passages into `matches` by reciprocal rank fusion: a page
    /// scores by its rank in each list, and its two scores add up.
    fn blend_in(&self, matches: &mut Vec<Match>, nearest: &[NearPassage]) -> Result<()> {
        let score_at = |rank: usize| 1.0 / (RANK_DAMPING + rank as f64);
        for (rank, by_words) in matches.iter_mut().enumerate() {
            by_words.score = score_at(rank);
        }
        let mut by_meaning = self.wiki.pages_near(nearest)?;
        by_meaning.retain(|near| self.allows(near.page.id));
        by_meaning.truncate(MAX_PAGES_BY_MEANING);
        for (rank, NearPage { page, passage }) in by_meaning.into_iter().enumerate() {
            match matches.iter_mut().find(|by_words| by_words.page_id == page.id) {
                Some(by_words) => by_words.score += score_at(rank),
                // A page that lacks the words comes after one that has them at the same rank.
                None => matches.push(Match {
                    page_id: page.id,
                    score: score_at(rank + 1),
                    passage: Some(passage),
                }),
            }
        }
        matches.sort_by(|a, b| b.score.total_cmp(&a.score));
        Ok(())
    }

    fn pages_by_part(&self, query: &Query) -> Result<Vec<PagesWithPart>> {
        let mut parts = Vec::new();
        for Part { words, fts5 } in query.parts() {
            let page_ids = self.matches(&fts5)?.iter().map(|found| found.page_id).collect();
            parts.push(PagesWithPart { words, page_ids });
        }
        Ok(parts)
    }
}
