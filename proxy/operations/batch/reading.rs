//! Reading several pages in one call.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::quoted_part_of;
use crate::markdown::MAX_PAGE_BYTES;
use crate::operations::reading::{MAX_JSON_BYTES_FOR_A_MODEL, chars_that_fit};
use crate::operations::{More, WikiCall};
use crate::web::operation::Operation;
use crate::wiki::reading::{Consumer, WikiReader};
use crate::wiki::{Error, Result};

const MAX_READS: usize = 50;
/// The most text that a script gets from one call.
const MAX_BYTES_FOR_A_SCRIPT: usize = 4 * MAX_PAGE_BYTES as usize;
/// The room that is kept in a model's answer for each page's other fields.
const OVERHEAD_BYTES_PER_PAGE: usize = 150;

#[derive(Deserialize, JsonSchema)]
pub struct ReadPages {
    /// Up to 50.
    paths: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Pages {
    pages: Vec<Read>,
}

#[derive(Serialize, JsonSchema, Default)]
struct Read {
    path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    content: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    revision: Option<String>,
    /// Why it could not be read.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(flatten)]
    more: More,
}

impl Operation<WikiCall> for ReadPages {
    type Output = Pages;

    async fn run(self, call: &WikiCall) -> Result<Pages> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl ReadPages {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Pages> {
        let count = self.paths.len();
        if !(1..=MAX_READS).contains(&count) {
            return Err(Error::Invalid(format!("paths must list 1 to {MAX_READS} pages.")));
        }
        let mut room = match wiki.consumer {
            Consumer::Model => MAX_JSON_BYTES_FOR_A_MODEL - OVERHEAD_BYTES_PER_PAGE * count,
            Consumer::Script => MAX_BYTES_FOR_A_SCRIPT,
        };
        let mut pages = Vec::new();
        for (position, path) in self.paths.iter().enumerate() {
            let share = match wiki.consumer {
                // What a short page leaves of its share is for those after it.
                Consumer::Model => room / (count - position),
                Consumer::Script => room,
            };
            let page = match Read::of(wiki, path, share) {
                Ok(page) => page,
                Err(error @ (Error::NotFound(_) | Error::Invalid(_))) => Read::failed(path, &error),
                Err(error) => return Err(error),
            };
            room -= page.content.as_ref().map_or(0, String::len);
            pages.push(page);
        }
        Ok(Pages { pages })
    }
}

impl Read {
    /// Reads as much of the page at `path` as fits into `max_bytes` of JSON.
    fn of(wiki: &WikiReader<'_>, path: &str, max_bytes: usize) -> Result<Self> {
        let page = wiki.require(path)?;
        let text = wiki.text_of(&page)?.content;
        let char_count = chars_that_fit(&text, max_bytes);
        let content: String = text.chars().take(char_count).collect();
        let is_partial = content.len() < text.len();
        Ok(Self {
            path: wiki.path_of(&page)?,
            content: Some(content),
            revision: Some(wiki.revision_of(&page)?),
            error: None,
            more: More { next_offset: is_partial.then_some(char_count) },
        })
    }

    fn failed(path: &str, error: &Error) -> Self {
        Self { path: quoted_part_of(path), error: Some(error.to_string()), ..Self::default() }
    }
}
