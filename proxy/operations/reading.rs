//! Reading and listing pages.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use unicode_normalization::UnicodeNormalization;

use super::history::{self, Commit};
use super::{More, Pagination, WikiCall};
use crate::base::clock::Time;
use crate::markdown::front_matter::FrontMatter;
use crate::markdown::page_path::PagePath;
use crate::markdown::{html, links, outline};
use crate::search::index::Page;
use crate::search::indexer;
use crate::web::operation::Operation;
use crate::wiki::reading::open_wiki::no_such_page;
use crate::wiki::reading::{Consumer, WikiReader};
use crate::wiki::{Error, Result};

/// With its copy as text, this stays under the 25,000 tokens at which clients cut a result off.
const CHARS_FOR_A_MODEL: usize = 30_000;
/// In JSON. Other scripts take more bytes for a character, and more tokens.
pub(super) const BYTES_FOR_A_MODEL: usize = 36_000;

#[derive(Deserialize, JsonSchema)]
pub struct ReadPage {
    /// The page's path, like `Projects/Roadmap`.
    path: String,
    /// Read the page as it was at this commit (7 characters or more). A deleted page can be read so.
    revision: Option<String>,
    /// Return only the section with this heading, like `Setup` or `Setup > Linux`.
    section: Option<String>,
    /// Characters of the content to skip: the `next_offset` of the previous answer.
    offset: Option<usize>,
    /// Also return it as sanitized HTML. Only by REST.
    html: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
pub struct PageText {
    name: String,
    path: String,
    /// Markdown, front matter included.
    content: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    html: Option<String>,
    frontmatter: Option<Map<String, Value>>,
    links_to: Vec<String>,
    linked_from: Vec<String>,
    /// The commit that last changed the page. A write must name it.
    revision: String,
    last_commit: Commit,
    /// Present if only some people may read the page, or only some may write to it.
    #[serde(skip_serializing_if = "Option::is_none")]
    protected: Option<crate::access::Protected>,
    /// The headings of the page, if only a part of it is here.
    #[serde(skip_serializing_if = "Option::is_none")]
    sections: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
    #[serde(flatten)]
    more: More,
}

impl Operation<WikiCall> for ReadPage {
    type Output = PageText;

    async fn run(self, call: &WikiCall) -> Result<PageText> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl ReadPage {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<PageText> {
        let path = PagePath::parse(&self.path)?;
        let (page, stem) = (wiki.find(&path)?, wiki.style.stem(&path));
        let revision = self.revision.as_deref().filter(|text| !text.is_empty());
        let (text, commit, mut warnings) = match (revision, &page) {
            (Some(revision), _) => {
                let file = page.as_ref().map_or(format!("{stem}.md"), |one| one.facts.file.clone());
                let (text, commit) = history::page_at(wiki, file, revision)?;
                let warnings = text.warning().into_iter().collect();
                (text, Some(commit), warnings)
            }
            (None, Some(page)) => {
                let commit = wiki.index.last_commit_of(&page.facts.file)?;
                (wiki.text_of(page)?, commit, page.facts.warnings.clone())
            }
            (None, None) => return Err(no_such_page(&path)),
        };
        let last_commit = Commit::shown(wiki, commit.ok_or_else(|| no_such_page(&path))?);
        let (whole, matter) = (&text.content, FrontMatter::of(&text.content));

        let targets = links::links(whole, matter.end, &stem, &wiki.style);
        let targets = targets.into_iter().filter(|link| link.is_page).map(|link| link.stem);
        let targets: std::collections::BTreeSet<String> = targets.collect();
        let mut links_to: Vec<_> = targets.iter().map(|stem| wiki.style.display(stem)).collect();
        let mut linked_from = wiki.paths_of(&wiki.index.pages_linking_to(&stem)?)?;
        let (content, more) = self.part_of(whole, matter.end, wiki.consumer)?;
        let sections = (content.len() < whole.len()).then(|| labels(whole, matter.end));
        let name = indexer::name_of(&wiki.style, &stem, whole, &matter);
        let html = (self.html == Some(true) && wiki.consumer == Consumer::Script).then(|| {
            let body = &content[FrontMatter::of(content).end..];
            if body.len() > html::MAX_BYTES {
                warnings.push("The page is long, so only its start is shown.".into());
            }
            html::of(&body[..body.floor_char_boundary(html::MAX_BYTES)], &wiki.style)
        });
        let mut frontmatter = matter.fields;
        if wiki.consumer == Consumer::Model {
            if links_to.len().max(linked_from.len()) > Pagination::MOST_FOR_A_MODEL {
                warnings.push("Not all links are listed here. get_links has the rest.".into());
            }
            links_to.truncate(Pagination::MOST_FOR_A_MODEL);
            linked_from.truncate(Pagination::MOST_FOR_A_MODEL);
            frontmatter.take_if(|fields| Value::from(fields.clone()).to_string().len() > 8192);
        }
        Ok(PageText {
            name,
            path: page.map_or_else(|| Ok(wiki.style.display(&stem)), |page| wiki.path_of(&page))?,
            content: content.to_owned(),
            html,
            frontmatter,
            links_to,
            linked_from,
            revision: last_commit.revision.clone(),
            last_commit,
            protected: wiki.policy.protection_of(&stem),
            sections,
            warnings,
            more,
        })
    }
}

impl ReadPage {
    fn part_of<'a>(
        &self,
        whole: &'a str,
        start: usize,
        consumer: Consumer,
    ) -> Result<(&'a str, More)> {
        let part = match self.section.as_deref().filter(|text| !text.trim().is_empty()) {
            None => whole,
            Some(asked) => &whole[section(whole, start, asked)?.span],
        };
        let skip = |text: &'a str, chars| {
            text.split_at(text.char_indices().nth(chars).map_or(text.len(), |(at, _)| at))
        };
        let offset = self.offset.unwrap_or(0);
        let part = skip(part, offset).1;
        let (part, rest) = match consumer {
            Consumer::Script => (part, ""),
            Consumer::Model => {
                skip(part, chars_that_fit(part, BYTES_FOR_A_MODEL).min(CHARS_FOR_A_MODEL))
            }
        };
        Ok((part, More { next_offset: (!rest.is_empty()).then(|| offset + part.chars().count()) }))
    }
}

pub(super) fn chars_that_fit(text: &str, most_bytes: usize) -> usize {
    let mut bytes = 0;
    let fits = |c: &char| {
        bytes += match c {
            '"' | '\\' | '\n' | '\t' => 2,
            ..' ' => 6,
            _ => c.len_utf8(),
        };
        bytes <= most_bytes
    };
    text.chars().take_while(fits).count()
}

fn labels(content: &str, start: usize) -> Vec<String> {
    outline::sections(content, start).iter().take(100).map(outline::Section::label).collect()
}

pub(super) fn section(content: &str, start: usize, asked: &str) -> Result<outline::Section> {
    let mut found = outline::sections(content, start);
    found.retain(|section| section.is_called(asked));
    let Some(first) = found.first() else {
        let labels = labels(content, start);
        return Err(Error::NotFound(format!("The page has no such section. It has {labels:?}.")));
    };
    if found.iter().any(|other| other.path != first.path) {
        let labels: Vec<_> = found.iter().take(20).map(outline::Section::label).collect();
        return Err(Error::Invalid(format!("Name one of these sections in full: {labels:?}.")));
    }
    Ok(found.swap_remove(0))
}

#[derive(Deserialize, JsonSchema)]
pub struct ShowPage {
    /// The page's path, like `Projects/Roadmap`.
    path: String,
}

impl Operation<WikiCall> for ShowPage {
    type Output = PageText;

    async fn run(self, call: &WikiCall) -> Result<PageText> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl ShowPage {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<PageText> {
        let path = self.path.clone();
        ReadPage { path, revision: None, section: None, offset: None, html: None }.read(wiki)
    }
}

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
    window: Pagination,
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

impl Listing {
    pub fn of(wiki: &WikiReader<'_>, pages: Vec<Page>, window: Pagination) -> Result<Self> {
        let total = pages.len();
        let (pages, more) = window.cut(wiki.consumer, usize::MAX, pages);
        let summary = |page: Page| {
            Ok(Summary {
                path: wiki.path_of(&page)?,
                name: page.facts.name,
                category: page.facts.category,
                tags: page.facts.tags,
                last_updated: page.changed_at.to_string(),
                content_length: page.facts.words,
                warnings: page.facts.warnings,
            })
        };
        Ok(Self { pages: pages.into_iter().map(summary).collect::<Result<_>>()?, total, more })
    }
}

impl Operation<WikiCall> for ListPages {
    type Output = Listing;

    async fn run(self, call: &WikiCall) -> Result<Listing> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl ListPages {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Listing> {
        let given = |text: &Option<String>| {
            text.as_deref().map(str::trim).filter(|text| !text.is_empty()).map(fold)
        };
        let (prefix, category, tag) =
            (given(&self.prefix), given(&self.category), given(&self.tag));
        let since = given(&self.updated_since)
            .map(|text| parse_time("updated_since", &text))
            .transpose()?;
        let mut pages = wiki.index.pages()?;
        pages.retain(|Page { facts, changed_at, .. }| {
            prefix.as_ref().is_none_or(|prefix| {
                let starts = |path| fold(path).starts_with(prefix.trim_start_matches('/'));
                starts(&facts.stem) || starts(&facts.file)
            }) && (category.is_none() || facts.category.as_deref().map(fold) == category)
                && tag.as_ref().is_none_or(|tag| facts.tags.iter().any(|one| fold(one) == *tag))
                && since.is_none_or(|since| *changed_at >= since)
        });
        Listing::of(wiki, pages, self.window)
    }
}

pub(super) fn fold(text: &str) -> String {
    text.nfkc().collect::<String>().to_lowercase()
}

/// UTC, unless it says otherwise.
pub(super) fn parse_time(name: &str, text: &str) -> Result<Time> {
    // The `+` of an offset arrives as a space in a query that was not encoded.
    let with_plus = text.rsplit_once(' ').map(|(time, offset)| format!("{time}+{offset}"));
    let exact = text.parse().ok().or_else(|| with_plus?.parse().ok());
    let in_utc = || jiff::tz::Offset::UTC.to_timestamp(text.parse().ok()?).ok();
    exact.or_else(in_utc).map(|time: jiff::Timestamp| Time(time.as_second())).ok_or_else(|| {
        Error::Invalid(format!("{name} must be like 2026-01-31 or 2026-01-31T09:00:00Z."))
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct ReadInstructions {}

#[derive(Serialize, JsonSchema)]
pub struct Instructions {
    /// What the wiki's owners want agents to know. Null if there is nothing.
    pub instructions: Option<String>,
}

impl Operation<WikiCall> for ReadInstructions {
    type Output = Instructions;

    async fn run(self, call: &WikiCall) -> Result<Instructions> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl ReadInstructions {
    /// A page that has lost its rule could be anyone's words.
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Instructions> {
        let chosen = wiki.permit.wiki().agent_instructions.as_ref().map(|page| page.as_str());
        let chosen = chosen
            .filter(|page| wiki.policy.protection_of(page).is_some())
            .and_then(|page| wiki.require(page).ok());
        let text = chosen.and_then(|page| wiki.text_of(&page).ok()).map(|text| text.content);
        Ok(Instructions {
            instructions: text
                .map(|text| text[FrontMatter::of(&text).end..].trim().chars().take(8000).collect()),
        })
    }
}
