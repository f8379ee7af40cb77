//! The tools `search` and `fetch`, in the shape that ChatGPT's connectors require. They call the
//! operations behind `search_notes` and `read_note`, and rename the fields.
//!
//! The types here have plain comments, since doc comments would go into their schemas.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::operations::reading::ReadPage;
use crate::operations::searching::Search;
use crate::operations::{Endpoint, WikiCall};
use crate::web::operation::Operation;
use crate::web::schema::Object;
use crate::wiki::Result;
use crate::wiki::reading::Consumer;

const MAX_SEARCH_RESULTS: usize = 20;
/// A connector has no way to ask for the rest of a page, so it gets far more than other tools give.
const MAX_FETCHED_BYTES: usize = 200_000;

#[derive(Deserialize, JsonSchema)]
pub struct ConnectorSearch {
    query: String,
}

impl Operation<WikiCall> for ConnectorSearch {
    type Output = SearchResults;

    async fn run(self, call: &WikiCall) -> Result<SearchResults> {
        let mut arguments = Object::new();
        arguments.insert("query".into(), self.query.into());
        arguments.insert("limit".into(), MAX_SEARCH_RESULTS.into());
        let answer = Endpoint::of::<Search>().call(call, arguments).await?;
        Ok(SearchResults::of(&answer))
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ConnectorFetch {
    id: String,
}

impl Operation<WikiCall> for ConnectorFetch {
    type Output = Document;

    async fn run(self, call: &WikiCall) -> Result<Document> {
        // A script gets the whole page, where a model would get only its first part.
        let call = WikiCall { consumer: Consumer::Script, ..call.clone() };
        let mut arguments = Object::new();
        arguments.insert("path".into(), self.id.into());
        let page = Endpoint::of::<ReadPage>().call(&call, arguments).await?;

        let content = text_field(&page, "content");
        let text = &content[..content.floor_char_boundary(MAX_FETCHED_BYTES)];
        let metadata = json!({
            "path": page["path"],
            "revision": page["revision"],
            "updated": page["last_commit"]["date"],
            "is_cut_short": text.len() < content.len(),
        });
        Ok(Document { metadata: Some(metadata), ..Document::of(&page, text) })
    }
}

#[derive(Serialize, JsonSchema)]
pub struct SearchResults {
    results: Vec<Document>,
}

impl SearchResults {
    /// Converts the answer of a search, in one wiki or across several.
    pub fn of(answer: &Value) -> Self {
        let hits = answer["results"].as_array().into_iter().flatten();
        Self { results: hits.map(|hit| Document::of(hit, text_field(hit, "snippet"))).collect() }
    }
}

#[derive(Serialize, JsonSchema)]
pub struct Document {
    // The id is the page's URL, which also says which wiki the page is in.
    id: String,
    title: String,
    text: String,
    url: String,
    // Only a fetched page has this.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(skip)]
    metadata: Option<Value>,
}

impl Document {
    /// `page` is a hit of a search, or a page that has been read.
    fn of(page: &Value, text: &str) -> Self {
        let url = text_field(page, "url");
        Self {
            id: url.to_owned(),
            title: text_field(page, "name").to_owned(),
            text: text.to_owned(),
            url: url.to_owned(),
            metadata: None,
        }
    }
}

fn text_field<'a>(object: &'a Value, name: &str) -> &'a str {
    object[name].as_str().unwrap_or_default()
}
