//! Lists a person's wikis, and shows how much of its plan one of them uses.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::summary::Summary;
use crate::access::plans::{Content, Plan};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Slug, WikiId};
use crate::dashboard::operations::{Context, rights};
use crate::platform::{self, ActorContext, seats, wikis};
use crate::store::{CertificateFailure, User, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;
use crate::wiki::ServedRepository;

#[derive(Deserialize, JsonSchema)]
pub struct ListWikis {}

#[derive(Serialize, JsonSchema)]
pub struct MyWikis {
    pub wikis: Vec<Summary>,
    pub deleted: Vec<DeletedWiki>,
    pub can_create: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct DeletedWiki {
    pub id: WikiId,
    pub slug: Slug,
    pub name: DisplayName,
    pub restorable_until: Time,
}

impl DeletedWiki {
    /// Returns `None` for a wiki that is not deleted.
    pub fn of(wiki: Wiki) -> Option<Self> {
        let restorable_until = wiki.deleted_at? + wikis::RESTORABLE_FOR;
        Some(Self { id: wiki.id, slug: wiki.slug, name: wiki.name, restorable_until })
    }
}

impl Operation<Context> for ListWikis {
    type Output = MyWikis;

    async fn run(self, context: &Context) -> Result<MyWikis, Refusal> {
        let list = |act: &ActorContext<'_>, user: &User| {
            let mut wikis = Vec::new();
            for wiki in act.db.wikis_granted_to(user.status.as_grantee().grant_subjects)? {
                let summary = Summary::of(act, &wiki)?;
                if !summary.permissions.is_empty() {
                    wikis.push(summary);
                }
            }
            let deleted =
                restorable_by(act, user)?.into_iter().filter_map(DeletedWiki::of).collect();
            Ok(MyWikis { wikis, deleted, can_create: act.config.auth.may_create_wikis(user) })
        };
        context.read(list).await
    }
}

/// Lists the deleted wikis that `user` can restore as an owner. Where there are plans, only the
/// first owner can, since the wiki counts against theirs.
pub fn restorable_by(act: &ActorContext<'_>, user: &User) -> platform::Result<Vec<Wiki>> {
    let mut deleted = act.db.deleted_wikis(Some(user.id))?;
    let has_no_plans = act.config.plans.named.is_empty();
    let is_theirs =
        |wiki: &Wiki| wiki.holder == Some(user.id) || (has_no_plans && rights::owns(wiki, user));
    deleted.retain(|wiki| is_theirs(wiki) && wikis::is_restorable(wiki, act.now));
    Ok(deleted)
}

#[derive(Deserialize, JsonSchema)]
pub struct GetWiki {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Details {
    #[serde(flatten)]
    pub wiki: Summary,
    /// That of its first owner.
    pub plan: Plan,
    pub collaborators: u64,
    /// Null for a wiki whose pages are kept elsewhere.
    pub usage: Option<Content>,
    /// Its hosts for which the last order from the ACME authority failed.
    pub certificate_failures: Vec<CertificateFailure>,
}

impl Operation<Context> for GetWiki {
    type Output = Details;

    async fn run(self, context: &Context) -> Result<Details, Refusal> {
        let read = |act: &ActorContext<'_>, wiki: &Wiki| {
            let details = Details {
                wiki: Summary::of(act, wiki)?,
                plan: act.config.plan_of(wiki).clone(),
                collaborators: seats::count(act.db, wiki)?,
                usage: None,
                certificate_failures: wikis::certificate_failures(act.db, act.config, wiki)?,
            };
            Ok((details, wiki.clone()))
        };
        let (mut details, wiki) = context.read_wiki(self.slug, read).await?;
        if wiki.upstream.is_none() {
            let served = ServedRepository::whole(Arc::new(wiki), &context.config().data_dir);
            let readers = &context.services.wikis.readers;
            details.usage = Some(readers.inspect(&served, |wiki| wiki.content()).await?);
        }
        Ok(details)
    }
}
