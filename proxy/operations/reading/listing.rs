//! Listing a wiki's pages.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::operations::arguments::{fold_case, given, parse_time};
use crate::operations::{More, Pagination, WikiCall};
use crate::search::index::Page;
use crate::web::operation::Operation;
use crate::wiki::Result;
use crate::wiki::reading::WikiReader;

#[derive(Deserialize, JsonSchema)]
pub struct ListPages {
    /// Only paths that start with this, like `Projects/`.
    prefix: Option<String>,
    /// Only pages with this `category` in their front matter.
    category: Option<String>,
    /// Only pages with this among the `tags` in their front matter.
    tag: Option<String>,
    /// Only pages changed at or after this date or time, like `2026-01-31` or `2026-01-31T09:00:00Z`.
    updated_since: Option<String>,
    #[serde(flatten)]
    pagination: Pagination,
}

#[derive(Serialize, JsonSchema)]
pub struct Listing {
    pages: Vec<Summary>,
    /// How many there are in all.
    total: usize,
    #[serde(flatten)]
    more: More,
}

#[derive(Serialize, JsonSchema)]
struct Summary {
    name: String,
    path: String,
    category: Option<String>,
    tags: Vec<String>,
    last_updated: String,
    /// In words.
    content_length: u32,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

impl Operation<WikiCall> for ListPages {
    type Output = Listing;

    async fn run(self, call: &WikiCall) -> Result<Listing> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl ListPages {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Listing> {
        let since = match folded(&self.updated_since) {
            Some(text) => Some(parse_time("updated_since", &text)?),
            None => None,
        };
        let mut pages = wiki.index.pages()?;
        if let Some(prefix) = folded(&self.prefix) {
            let prefix = prefix.trim_start_matches('/');
            let has_the_prefix = |name: &str| fold_case(name).starts_with(prefix);
            pages.retain(|page| {
                has_the_prefix(&page.facts.stem) || has_the_prefix(&page.facts.file)
            });
        }
        if let Some(category) = folded(&self.category) {
            let is_wanted = |name: &str| fold_case(name) == category;
            pages.retain(|page| page.facts.category.as_deref().is_some_and(is_wanted));
        }
        if let Some(tag) = folded(&self.tag) {
            pages.retain(|page| page.facts.tags.iter().any(|name| fold_case(name) == tag));
        }
        if let Some(since) = since {
            pages.retain(|page| page.changed_at >= since);
        }
        Listing::of(wiki, pages, self.pagination)
    }
}

/// Returns an argument trimmed and with its case folded, unless it is left out or blank.
fn folded(argument: &Option<String>) -> Option<String> {
    given(argument).map(|text| fold_case(text.trim()))
}

impl Listing {
    pub fn of(wiki: &WikiReader<'_>, pages: Vec<Page>, pagination: Pagination) -> Result<Self> {
        let total = pages.len();
        let (pages, more) = pagination.window(wiki.consumer).cut(pages);
        let mut summaries = Vec::new();
        for page in pages {
            summaries.push(Summary {
                path: wiki.path_of(&page)?,
                name: page.facts.name,
                category: page.facts.category,
                tags: page.facts.tags,
                last_updated: page.changed_at.to_string(),
                content_length: page.facts.words,
                warnings: page.facts.warnings,
            });
        }
        Ok(Self { pages: summaries, total, more })
    }
}
