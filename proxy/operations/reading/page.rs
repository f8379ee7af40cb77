//! Reading one page, as it is now or as it was at a revision.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::access::Protected;
use crate::markdown::front_matter::FrontMatter;
use crate::markdown::page_path::PagePath;
use crate::markdown::{html, links};
use crate::operations::arguments::given;
use crate::operations::history::Commit;
use crate::operations::pagination::MAX_ITEMS_FOR_A_MODEL;
use crate::operations::revisions::version_at;
use crate::operations::sections::{find_section, section_labels};
use crate::operations::{More, WikiCall};
use crate::search::index::{self, Page};
use crate::search::indexer;
use crate::web::operation::Operation;
use crate::wiki::Result;
use crate::wiki::reading::open_wiki::{file_of_page_or_stem, no_such_page};
use crate::wiki::reading::{Consumer, WikiReader};

/// A model gets this much of a page at a time. With the result's copy as text, that stays under the
/// 25,000 tokens at which clients cut a result off.
const MAX_CHARS_FOR_A_MODEL: usize = 30_000;
/// The text is limited by its size in JSON too, since scripts other than Latin take more bytes for
/// a character, and more tokens.
pub const MAX_JSON_BYTES_FOR_A_MODEL: usize = 36_000;
/// Front matter whose JSON is larger is left out for a model.
const MAX_FRONT_MATTER_BYTES_FOR_A_MODEL: usize = 8192;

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
    protected: Option<Protected>,
    /// The headings of the page, if only a part of it is here.
    #[serde(skip_serializing_if = "Option::is_none")]
    sections: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
    #[serde(flatten)]
    more: More,
}

/// The version of a page that a caller asked for.
struct AskedVersion {
    text: String,
    /// The commit that gave the page this text.
    commit: index::Commit,
    warnings: Vec<String>,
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
        let page = wiki.find(&path)?;
        let stem = wiki.style.stem(&path);
        let Some(version) = self.version_of(wiki, page.as_ref(), &stem)? else {
            return Err(no_such_page(&path));
        };
        let AskedVersion { text, commit, mut warnings } = version;
        let last_commit = Commit::shown(wiki, commit);
        let front_matter = FrontMatter::of(&text);
        let links_to = linked_pages(wiki, &text, front_matter.end, &stem);
        let linked_from = wiki.paths_of(&wiki.index.pages_linking_to(&stem)?)?;
        let (content, more) = self.part_of(&text, wiki.consumer)?;
        let is_partial = content.len() < text.len();

        let mut html = None;
        if self.html == Some(true) && wiki.consumer == Consumer::Script {
            let body = &content[FrontMatter::of(content).end..];
            if body.len() > html::MAX_BYTES {
                warnings.push("The page is long, so only its start is shown.".into());
            }
            html =
                Some(html::render(&body[..body.floor_char_boundary(html::MAX_BYTES)], &wiki.style));
        }

        let mut answer = PageText {
            name: indexer::page_title(&wiki.style, &stem, &text, &front_matter),
            path: wiki.path_of_page_or_stem(page.as_ref(), &stem)?,
            content: content.to_owned(),
            html,
            frontmatter: front_matter.fields,
            links_to,
            linked_from,
            revision: last_commit.revision.clone(),
            last_commit,
            protected: wiki.policy.protection_of(&stem),
            sections: is_partial.then(|| section_labels(&text)),
            warnings,
            more,
        };
        if wiki.consumer == Consumer::Model {
            answer.shorten_for_a_model();
        }
        Ok(answer)
    }

    /// Returns `None` if the caller asks for the page as it is now, and there is no such page.
    fn version_of(
        &self,
        wiki: &WikiReader<'_>,
        page: Option<&Page>,
        stem: &str,
    ) -> Result<Option<AskedVersion>> {
        if let Some(revision) = &self.revision
            && !revision.is_empty()
        {
            let version = version_at(wiki, file_of_page_or_stem(page, stem), revision)?;
            return Ok(Some(AskedVersion {
                warnings: version.text.warning().into_iter().collect(),
                text: version.text.content,
                commit: version.written_by,
            }));
        }
        let Some(page) = page else { return Ok(None) };
        let commit = wiki.index.last_commit_of(&page.facts.file)?;
        let text = wiki.text_of(page)?.content;
        let Some(commit) = commit else { return Ok(None) };
        Ok(Some(AskedVersion { text, commit, warnings: page.facts.warnings.clone() }))
    }

    /// Returns the section and the stretch of it that were asked for, as far as `consumer` can take
    /// them at once.
    fn part_of<'a>(&self, text: &'a str, consumer: Consumer) -> Result<(&'a str, More)> {
        let section = match given(&self.section) {
            Some(heading) => &text[find_section(text, heading)?.span],
            None => text,
        };
        let offset = self.offset.unwrap_or(0);
        let rest = &section[position_after(section, offset)..];
        if consumer == Consumer::Script {
            return Ok((rest, More::default()));
        }
        let char_count =
            chars_that_fit(rest, MAX_JSON_BYTES_FOR_A_MODEL).min(MAX_CHARS_FOR_A_MODEL);
        let part = &rest[..position_after(rest, char_count)];
        let next_offset = (part.len() < rest.len()).then(|| offset + char_count);
        Ok((part, More { next_offset }))
    }
}

impl PageText {
    fn shorten_for_a_model(&mut self) {
        if self.links_to.len().max(self.linked_from.len()) > MAX_ITEMS_FOR_A_MODEL {
            self.warnings.push("Not all links are listed here. get_links has the rest.".into());
        }
        self.links_to.truncate(MAX_ITEMS_FOR_A_MODEL);
        self.linked_from.truncate(MAX_ITEMS_FOR_A_MODEL);
        if let Some(fields) = &self.frontmatter
            && Value::from(fields.clone()).to_string().len() > MAX_FRONT_MATTER_BYTES_FOR_A_MODEL
        {
            self.frontmatter = None;
        }
    }
}

/// Returns the paths of the pages that `text` links to. The text is that of the page at `stem`, and
/// its front matter ends at `body_start`.
fn linked_pages(wiki: &WikiReader<'_>, text: &str, body_start: usize, stem: &str) -> Vec<String> {
    let links = links::links(text, body_start, stem, &wiki.style);
    let stems: BTreeSet<String> =
        links.into_iter().filter(|link| link.is_page).map(|link| link.stem).collect();
    stems.iter().map(|stem| wiki.style.display(stem)).collect()
}

/// Returns the position in bytes after the first `char_count` characters of `text`, or its end.
fn position_after(text: &str, char_count: usize) -> usize {
    text.char_indices().nth(char_count).map_or(text.len(), |(position, _)| position)
}

/// Returns how many characters from the start of `text` fit into `max_bytes` of a JSON string.
pub fn chars_that_fit(text: &str, max_bytes: usize) -> usize {
    let mut bytes = 0;
    let mut count = 0;
    for character in text.chars() {
        bytes += match character {
            '"' | '\\' | '\n' | '\t' => 2,
            // Any other control character is escaped like `\u0001`.
            ..' ' => 6,
            _ => character.len_utf8(),
        };
        if bytes > max_bytes {
            break;
        }
        count += 1;
    }
    count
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
