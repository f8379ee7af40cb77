//! The pages and wikis that a person is mailed about.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done, parse_given};
use crate::base::names::Slug;
use crate::base::secret::{hex, random};
use crate::jobs::JobKind;
use crate::platform::{ActorContext, Error};
use crate::store::{User, Watch};
use crate::web::Refusal;
use crate::web::operation::Operation;

const MAX_WATCHES_PER_USER: usize = 200;

#[derive(Deserialize, JsonSchema)]
pub struct ListWatches {}

#[derive(Serialize, JsonSchema)]
pub struct Watches {
    pub watches: Vec<WatchRow>,
}

#[derive(Serialize, JsonSchema)]
pub struct WatchRow {
    pub id: String,
    pub wiki: Slug,
    /// Null for the whole wiki.
    pub path: Option<String>,
}

impl Operation<Context> for ListWatches {
    type Output = Watches;

    async fn run(self, context: &Context) -> Result<Watches, Refusal> {
        let list = |act: &ActorContext<'_>, user: &User| {
            let mut watches = Vec::new();
            for watch in act.db.watches_of(user.id)? {
                let Some(wiki) = act.db.wiki_with_id(watch.wiki)? else { continue };
                let path = watch.path.map(|path| path.to_string());
                watches.push(WatchRow { id: watch.id, wiki: wiki.slug, path });
            }
            Ok(Watches { watches })
        };
        context.read(list).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct StartWatching {
    wiki: String,
    /// A page, with all that is below it. The whole wiki, if left out.
    path: Option<String>,
}

impl Operation<Context> for StartWatching {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let wiki = context.cross_wiki_authorizer()?.permit(&self.wiki).await?.wiki().clone();
        let wiki_id = wiki.id;
        let latest_commit = context.latest_commit(&wiki).await?;
        let start = move |act: &ActorContext<'_>, user: &User| {
            let path = parse_given(self.path.as_deref())?;
            let existing = act.db.watches_of(user.id)?;
            if act.config.mail.is_none() || user.email.is_none() {
                let why = "this server sends no mail, or has no address of yours";
                return Err(Error::Conflict(why.into()));
            }
            if existing.iter().any(|watch| watch.wiki == wiki_id && watch.path == path) {
                return Ok(());
            }
            if existing.len() >= MAX_WATCHES_PER_USER {
                return Err(Error::Conflict(format!(
                    "you may watch {MAX_WATCHES_PER_USER} pages; watch a folder or a wiki instead"
                )));
            }
            let watch = Watch {
                id: hex(&random::<16>()),
                wiki: wiki_id,
                user: user.id,
                path,
                last_reported_commit: latest_commit,
                due_at: None,
            };
            Ok(act.db.insert_watch(&watch)?)
        };
        context.write(start).await?;
        context.services.jobs.wake(JobKind::Notices);
        Ok(DONE)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct StopWatching {
    id: String,
}

impl Operation<Context> for StopWatching {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let stop = move |act: &ActorContext<'_>, user: &User| {
            if !act.db.watches_of(user.id)?.iter().any(|watch| watch.id == self.id) {
                return Err(Error::NotFound("you have no such watch".into()));
            }
            act.db.delete_watch(&self.id)?;
            Ok(DONE)
        };
        context.write(stop).await
    }
}
