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

const MOST: usize = 200;

#[derive(Deserialize, JsonSchema)]
pub struct ListWatches {}

#[derive(Serialize, JsonSchema)]
pub struct Watches {
    pub watches: Vec<Watched>,
}

#[derive(Serialize, JsonSchema)]
pub struct Watched {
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
            for Watch { id, wiki, path, .. } in act.db.watches_of(user.id)? {
                watches.extend(act.db.wiki_with_id(wiki)?.map(|wiki| Watched {
                    id,
                    wiki: wiki.slug,
                    path: path.map(|path| path.to_string()),
                }));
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
        let wiki = context.reach()?.permit(&self.wiki).await?.wiki().clone();
        let (id, told_of) = (
            wiki.id,
            context
                .services
                .wikis
                .heads
                .commit_of(&wiki, &context.config().data_dir)
                .await?
                .map(|id| id.to_string()),
        );
        let start = move |act: &ActorContext<'_>, user: &User| {
            let (path, others) = (parse_given(self.path.as_deref())?, act.db.watches_of(user.id)?);
            if act.config.mail.is_none() || user.email.is_none() {
                return Err(Error::Conflict(
                    "this server sends no mail, or has no address of yours".into(),
                ));
            }
            if others.iter().any(|one| one.wiki == id && one.path == path) {
                return Ok(DONE);
            }
            if others.len() >= MOST {
                return Err(Error::Conflict(format!(
                    "you may watch {MOST} pages; watch a folder or a wiki instead"
                )));
            }
            let watch = Watch {
                id: hex(&random::<16>()),
                wiki: id,
                user: user.id,
                path,
                told_of,
                due_at: None,
            };
            Ok(act.db.insert_watch(&watch).map(|()| DONE)?)
        };
        context.write(start).await.inspect(|_| context.services.jobs.wake(JobKind::Notices))
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct StopWatching {
    id: String,
}

impl Operation<Context> for StopWatching {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let stop = move |act: &ActorContext<'_>, user: &User| match act
            .db
            .watches_of(user.id)?
            .iter()
            .any(|one| one.id == self.id)
        {
            true => Ok(act.db.delete_watch(&self.id).map(|()| DONE)?),
            false => Err(Error::NotFound("you have no such watch".into())),
        };
        context.write(stop).await
    }
}
