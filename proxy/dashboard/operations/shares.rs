//! A wiki's share links.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::protection::parse_subtree;
use super::{Context, DONE, Done, rights};
use crate::access::Subtree;
use crate::platform::protection::{Purpose, Survey};
use crate::platform::shares::{self, ShareRow};
use crate::platform::{ActorContext, Error};
use crate::store::Wiki;
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct ListShares {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Shares {
    pub shares: Vec<ShareRow>,
}

impl Operation<Context> for ListShares {
    type Output = Shares;

    async fn run(self, context: &Context) -> Result<Shares, Refusal> {
        Ok(Shares { shares: context.read_wiki(self.slug, shares::list).await? })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct CreateShare {
    slug: String,
    /// The page's path, or its address.
    page: String,
    /// Whether it shows the pages below it too.
    subpages: Option<bool>,
    /// It does not expire, if left out.
    expires_in_days: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
pub struct NewShare {
    id: String,
    /// It is never shown again.
    link: String,
}

impl Operation<Context> for CreateShare {
    type Output = NewShare;

    async fn run(self, context: &Context) -> Result<NewShare, Refusal> {
        let page = parse_subtree(context, &self.slug, &self.page).await?;
        let subpages = self.subpages == Some(true);
        let create = move |act: &ActorContext<'_>, wiki: &Wiki, page: &Subtree, survey: &Survey| {
            if !rights::actor_owns(act, wiki) {
                let why = "only the owners of this wiki can share its pages";
                return Err(Error::Refused(why.into()));
            }
            let created = shares::create(act, wiki, survey, page, subpages, self.expires_in_days)?;
            Ok(NewShare { id: created.share.id, link: created.address.expose().into() })
        };
        context.change_wiki_at(self.slug, page, Purpose::Share, create).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RevokeShare {
    slug: String,
    id: String,
}

impl Operation<Context> for RevokeShare {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        context
            .change_wiki(self.slug, move |act, wiki| shares::revoke(act, wiki, &self.id))
            .await?;
        Ok(DONE)
    }
}
