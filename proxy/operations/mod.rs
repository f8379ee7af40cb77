//! What REST routes and MCP tools have in common: each is one operation, with JSON in and out.

pub mod activity;
pub mod addresses;
pub mod attachments;
pub mod batch;
mod callable;
pub mod editing;
pub mod graph;
pub mod history;
pub mod proposals;
pub mod proposed;
pub mod reading;
pub mod renaming;
pub mod restoring;
pub mod searching;
pub mod semantic;
mod spanning;
pub mod undoing;

use std::ops::Deref;
use std::sync::Arc;

pub use callable::{Callable, Endpoint};
use git2::Oid;
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::access::Flags;
use crate::config::{Config, Limits};
use crate::guard::permit::Permit;
use crate::repository::{self, Change, Git, Move, WriteGuard};
use crate::web::schema::{self, Object as Arguments};
use crate::wiki::changes::acceptance::Before;
use crate::wiki::open_wiki::OpenWiki;
use crate::wiki::outside::Outside;
use crate::wiki::{Error, Pages, Result};

/// The fields of an implementation are its arguments, and their comments are what callers read.
pub trait Operation: DeserializeOwned + JsonSchema + Send + 'static {
    type Output: Serialize + JsonSchema;
    const NEEDS: Flags = Flags::READ;
    const CALLABLE: Callable = Callable {
        needs: Self::NEEDS,
        input: schema::of_input::<Self>,
        output: schema::of_output::<Self::Output>,
        call: |pages, permit, consumer, arguments| {
            Box::pin(call::<Self>(pages, permit, consumer, arguments))
        },
    };

    fn run(&self, wiki: &JobContext<'_>) -> Result<Self::Output>;
}

/// A script takes everything at once. A model's context is small, so it gets a part at a time.
#[derive(Clone, Copy, PartialEq)]
pub enum Consumer {
    Script,
    Model,
}

/// A wiki, up to date, as one job sees it.
pub struct JobContext<'a> {
    pub open_wiki: &'a OpenWiki,
    pub writer: Option<&'a WriteContext>,
    pub consumer: Consumer,
    /// `None` for the gateway's own work.
    pub permit: Option<&'a Permit>,
    pub outside: &'a Outside,
    /// Set once its change has become a proposal.
    pub proposed: &'a std::cell::Cell<Option<i64>>,
    pub policy: &'a crate::access::Policy,
    pub limits: &'a Limits,
    pub plan: &'a crate::access::plans::Plan,
    pub folder: &'a crate::repository::Folder,
    pub indexes: &'a std::path::Path,
}

/// A write that no worker made, so that no plugin has seen.
#[derive(Clone)]
pub struct OwnWrite {
    pub wiki: Arc<crate::store::Wiki>,
    pub from: Option<Oid>,
}

/// What a job needs in order to write.
pub struct WriteContext {
    pub git: Git,
    pub guard: WriteGuard,
    pub permit: Permit,
    pub config: Arc<Config>,
    pub journal: Arc<crate::wiki::journal::Journal>,
    pub own_writes: tokio::sync::broadcast::Sender<OwnWrite>,
    pub outside: Outside,
    /// Set in an excerpt.
    pub origin: Option<crate::wiki::excerpts::Origin>,
    /// Set in a replica.
    pub hold: Option<crate::wiki::replicas::Hold>,
}

impl WriteContext {
    /// The last paragraph of a commit's message, if a program acts for its author.
    pub fn trailer(&self) -> Option<String> {
        self.permit.via().map(|program| format!("Via: {program}"))
    }

    /// An excerpt has none of its own.
    pub fn has_a_quota(&self) -> bool {
        self.origin.is_none() && self.config.plan_of(self.permit.wiki()).limits_content()
    }

    /// Makes `to`, which differs from the wiki by `changes`, its state.
    pub fn advance(&self, before: &Before<'_>, to: Oid, changes: &[Change]) -> Result<()> {
        let step = Move { from: before.head, to, changes };
        repository::advance(&self.git, before.objects, &self.guard, &step)?;
        if self.origin.is_none() {
            let _ = self
                .own_writes
                .send(OwnWrite { wiki: self.permit.wiki().clone(), from: before.head });
        }
        Ok(())
    }
}

impl JobContext<'_> {
    pub fn permit(&self) -> Result<&Permit> {
        Ok(self.permit.ok_or_else(|| anyhow::anyhow!("this job has no permit"))?)
    }

    /// For a diff, which has no pages to ask for.
    pub fn cut_short(&self, mut text: String) -> String {
        let most = if self.consumer == Consumer::Model { 30_000 } else { 2 << 20 };
        if text.len() > most {
            text.truncate(text.floor_char_boundary(most));
            text += "\n@@ The rest is left out, for its size. @@\n";
        }
        text
    }
}

impl Deref for JobContext<'_> {
    type Target = OpenWiki;

    fn deref(&self) -> &OpenWiki {
        self.open_wiki
    }
}

/// The part of a list that is asked for.
#[derive(Clone, Copy, Default, serde::Deserialize, JsonSchema)]
pub struct Pagination {
    limit: Option<usize>,
    /// The last answer's `next_offset`.
    offset: Option<usize>,
}

/// Present in an answer when there is more.
#[derive(Default, Serialize, JsonSchema)]
pub struct More {
    /// There is more. Ask again with this as `offset`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_offset: Option<usize>,
}

impl Pagination {
    pub const MOST_FOR_A_MODEL: usize = 200;

    /// The offset and the limit. `usual` is a script's limit when it names none.
    pub fn bounds(self, consumer: Consumer, usual: usize) -> (usize, usize) {
        let limit = match consumer {
            Consumer::Script => self.limit.unwrap_or(usual),
            Consumer::Model => self.limit.unwrap_or(usual.min(50)).min(Self::MOST_FOR_A_MODEL),
        };
        (self.offset.unwrap_or(0), limit.max(1))
    }

    pub fn cut<T>(self, consumer: Consumer, usual: usize, items: Vec<T>) -> (Vec<T>, More) {
        let (offset, limit) = self.bounds(consumer, usual);
        let next_offset = Some(offset.saturating_add(limit)).filter(|next| *next < items.len());
        (items.into_iter().skip(offset).take(limit).collect(), More { next_offset })
    }
}

async fn call<O: Operation>(
    pages: &Pages,
    permit: &Permit,
    consumer: Consumer,
    arguments: Arguments,
) -> Result<Value> {
    permit.require(O::NEEDS)?;
    let operation: O = schema::read(arguments).map_err(Error::Invalid)?;
    let job = move |wiki: &JobContext<'_>| {
        let mut result = serde_json::to_value(operation.run(wiki)?).map_err(anyhow::Error::from)?;
        if let Some(id) = wiki.proposed.get() {
            for done in ["created", "deleted"] {
                result.get_mut(done).into_iter().for_each(|flag| *flag = false.into());
            }
            let url = crate::platform::proposals::address_of(
                &wiki.outside.config,
                wiki.permit()?.wiki(),
                id,
            );
            result["proposal"] = serde_json::json!({ "id": id, "status": "open", "url": url });
            result["message"] = format!(
                "Not published. The wiki is unchanged until an editor accepts proposal {id}."
            )
            .into();
        }
        Ok(result)
    };
    pages.run(permit, O::NEEDS, consumer, job).await
}
