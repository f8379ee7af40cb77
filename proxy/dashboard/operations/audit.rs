//! Reads the audit log, a page at a time.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Context;
use crate::base::names::WikiId;
use crate::platform::{self, ActorContext};
use crate::store::Event;
use crate::web::Refusal;
use crate::web::operation::Operation;

const PAGE_SIZE: u32 = 100;

#[derive(Serialize, JsonSchema)]
pub struct Log {
    /// The newest first.
    pub events: Vec<Event>,
    /// There are older ones. Ask again with this as `before`.
    pub next_before: Option<i64>,
}

/// Reads the events of one `wiki`, or those of the whole platform.
fn read_log(
    act: &ActorContext<'_>,
    wiki: Option<WikiId>,
    before: Option<i64>,
) -> platform::Result<Log> {
    let mut events = act.db.events(wiki, before.unwrap_or(i64::MAX), PAGE_SIZE + 1)?;
    let has_more = events.len() > PAGE_SIZE as usize;
    events.truncate(PAGE_SIZE as usize);
    let next_before = if has_more { events.last().map(|event| event.id) } else { None };
    Ok(Log { events, next_before })
}

#[derive(Deserialize, JsonSchema)]
pub struct WikiAudit {
    pub slug: String,
    pub before: Option<i64>,
}

impl Operation<Context> for WikiAudit {
    type Output = Log;

    async fn run(self, context: &Context) -> Result<Log, Refusal> {
        let Self { slug, before } = self;
        context.read_wiki(slug, move |act, wiki| read_log(act, Some(wiki.id), before)).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct PlatformAudit {
    pub before: Option<i64>,
}

impl Operation<Context> for PlatformAudit {
    type Output = Log;

    async fn run(self, context: &Context) -> Result<Log, Refusal> {
        context.require_operator()?;
        context.read(move |act, _| read_log(act, None, self.before)).await
    }
}
