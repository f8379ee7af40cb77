//! `search` and `fetch`, in the shape that ChatGPT's connectors require. Each is another tool's
//! call under other names.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::access::Flags;
use crate::operations::reading::ReadPage;
use crate::operations::searching::Search;
use crate::operations::{Endpoint, WikiCall};
use crate::web::operation::Callable;
use crate::web::schema::{self, Object};
use crate::wiki::Error;
use crate::wiki::reading::Consumer;

#[derive(Deserialize, JsonSchema)]
pub struct Find {
    query: String,
}

#[derive(Serialize)]
struct Found {
    results: Vec<Document>,
}

#[derive(Serialize)]
struct Document {
    id: Value,
    title: Value,
    text: Value,
    url: Value,
}

impl Document {
    fn of(page: &Value, text: &str) -> Self {
        Self {
            id: page["url"].clone(),
            title: page["name"].clone(),
            text: page[text].clone(),
            url: page["url"].clone(),
        }
    }
}

fn document() -> Value {
    let text = json!({ "type": "string" });
    json!({ "type": "object", "properties": { "id": text, "title": text, "text": text, "url": text }, "required": ["id", "title", "text", "url"] })
}

fn object(value: Value) -> Object {
    value.as_object().cloned().unwrap_or_default()
}

/// From the answer of a search.
pub fn found(answer: &Value) -> Value {
    let hits = answer["results"].as_array().into_iter().flatten();
    json!(Found { results: hits.map(|hit| Document::of(hit, "snippet")).collect() })
}

impl Find {
    pub const CALLABLE: Callable<WikiCall> = Callable {
        needs: Flags::READ,
        input: schema::of_input::<Self>,
        output: || {
            object(
                json!({ "type": "object", "properties": { "results": { "type": "array", "items": document() } }, "required": ["results"] }),
            )
        },
        call: |call, arguments| {
            Box::pin(async move {
                let Self { query } = schema::read(arguments).map_err(Error::Invalid)?;
                let arguments = object(json!({ "query": query, "limit": 20 }));
                Endpoint::of::<Search>().call(call, arguments).await.map(|answer| found(&answer))
            })
        },
    };
}

#[derive(Deserialize, JsonSchema)]
pub struct Fetch {
    id: String,
}

impl Fetch {
    pub const CALLABLE: Callable<WikiCall> = Callable {
        needs: Flags::READ,
        input: schema::of_input::<Self>,
        output: || object(document()),
        call: |call, arguments| {
            Box::pin(async move {
                let Self { id } = schema::read(arguments).map_err(Error::Invalid)?;
                let call = WikiCall { consumer: Consumer::Script, ..call.clone() };
                let page =
                    Endpoint::of::<ReadPage>().call(&call, object(json!({ "path": id }))).await?;
                // It has no way to ask for the rest, so it gets far more than another tool.
                let whole = page["content"].as_str().unwrap_or_default();
                let text = &whole[..whole.floor_char_boundary(200_000)];
                let mut fetched =
                    json!(Document { text: text.into(), ..Document::of(&page, "content") });
                fetched["metadata"] = json!({ "path": page["path"], "revision": page["revision"], "updated": page["last_commit"]["date"], "is_cut_short": text.len() < whole.len() });
                Ok(fetched)
            })
        },
    };
}
