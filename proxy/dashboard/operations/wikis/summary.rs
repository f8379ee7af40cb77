//! The facts about a wiki that lists, page headings and most answers have.

use schemars::JsonSchema;
use serde::Serialize;

use crate::access::plans::Plan;
use crate::access::{self, Caller, Flags, Visibility};
use crate::base::names::{DisplayName, Slug};
use crate::dashboard::operations::{Context, rights};
use crate::platform::{self, ActorContext};
use crate::store::{User, Wiki};
use crate::web::Refusal;

#[derive(Serialize, JsonSchema)]
pub struct Summary {
    pub slug: Slug,
    pub name: DisplayName,
    pub url: String,
    pub visibility: Visibility,
    /// What I can do in it.
    pub permissions: Flags,
    pub disabled: bool,
    /// How many people have asked for access. Only owners are told.
    pub requests: usize,
    /// How many proposals are open. Only owners are told.
    pub proposals: u32,
}

impl Summary {
    pub fn of(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<Self> {
        let caller = act.actor.map_or(Caller::Anonymous, |user| user.caller());
        let permissions = access::decide(&wiki.policy, caller);
        let mut summary = Self {
            slug: wiki.slug.clone(),
            name: wiki.name.clone(),
            url: act.config.wiki_url(&wiki.slug).to_string(),
            visibility: wiki.visibility(),
            permissions,
            disabled: wiki.disabled,
            requests: 0,
            proposals: 0,
        };
        if summary.is_mine() || act.is_operator() {
            summary.proposals = act.db.open_proposals(wiki.id, None)?.count;
            summary.requests = act.db.access_requests(wiki.id)?.len();
        }
        Ok(summary)
    }

    /// Finds a wiki that the caller manages.
    pub async fn find_managed(context: &Context, slug: &str) -> Result<Self, Refusal> {
        context.read_wiki(slug.into(), Self::of).await
    }

    /// Finds a wiki that the caller manages or collaborates in, and returns it with its plan.
    pub async fn find_with_plan(context: &Context, slug: &str) -> Result<(Self, Plan), Refusal> {
        let slug = slug.to_owned();
        let read = move |act: &ActorContext<'_>, user: &User| {
            let wiki = rights::find_shared(act, user, &slug)?;
            Ok((Self::of(act, &wiki)?, act.config.plan_of(&wiki).clone()))
        };
        context.read(read).await
    }

    pub fn can_propose(&self) -> bool {
        self.permissions.intersects(Flags::WRITE | Flags::PROPOSE)
    }

    pub fn is_mine(&self) -> bool {
        self.permissions.contains(Flags::ADMIN)
    }

    /// Returns the wiki's address without its scheme.
    pub fn host(&self) -> &str {
        self.url.split_once("://").map_or(&self.url, |(_, host)| host)
    }
}
