//! Reading the audit log.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Context;
use crate::base::names::WikiId;
use crate::platform::{self, ActorContext};
use crate::store::Event;
use crate::web::Refusal;
use crate::web::operation::Operation;

const AT_A_TIME: u32 = 100;

#[derive(Serialize, JsonSchema)]
pub struct Log {
    /// The newest first.
    pub events: Vec<Event>,
    /// There are older ones. Ask again with this as `before`.
    pub next_before: Option<i64>,
}

fn log(act: &ActorContext<'_>, wiki: Option<WikiId>, before: Option<i64>) -> platform::Result<Log> {
    let mut events = act.db.events(wiki, before.unwrap_or(i64::MAX), AT_A_TIME + 1)?;
    let has_more = events.len() > AT_A_TIME as usize;
    events.truncate(AT_A_TIME as usize);
    Ok(Log { next_before: events.last().filter(|_| has_more).map(|event| event.id), events })
}

#[derive(Deserialize, JsonSchema)]
pub struct WikiAudit {
    pub slug: String,
    pub before: Option<i64>,
}

impl Operation<Context> for WikiAudit {
    type Output = Log;

    async fn run(self, context: &Context) -> Result<Log, Refusal> {
        context.look_at(self.slug, move |act, wiki| log(act, Some(wiki.id), self.before)).await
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
        context.read(move |act, _| log(act, None, self.before)).await
    }
}
