//! A wiki's webhooks.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done, owns};
use crate::access::Subject;
use crate::base::clock::Time;
use crate::base::names::Invalid;
use crate::jobs::JobKind;
use crate::notices::WebhookTarget;
use crate::platform::{ActorContext, Error, grants, holders, protection};
use crate::store::{Webhook, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

const MOST: usize = 10;

#[derive(Deserialize, JsonSchema)]
pub struct ListWebhooks {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Webhooks {
    pub webhooks: Vec<Listed>,
}

#[derive(Serialize, JsonSchema)]
pub struct Listed {
    pub id: i64,
    /// The rest of its address may be a secret.
    pub origin: String,
    /// Who made it.
    pub user: String,
    /// Why nothing is sent to it, if that is so.
    pub stopped: Option<&'static str>,
    /// The latest 20, the newest first.
    pub deliveries: Vec<Sent>,
}

#[derive(Serialize, JsonSchema)]
pub struct Sent {
    /// Its `webhook-id`.
    pub id: String,
    #[serde(rename = "type")]
    pub kind: String,
    /// `delivered`, `waiting` or `failed`.
    pub status: &'static str,
    pub tries: u32,
    /// Of the last try.
    pub result: Option<String>,
    pub created_at: Time,
}

impl Operation<Context> for ListWebhooks {
    type Output = Webhooks;

    async fn run(self, context: &Context) -> Result<Webhooks, Refusal> {
        let list = |act: &ActorContext<'_>, wiki: &Wiki| {
            let sent = |one: crate::store::Delivery| Sent {
                status: if one.succeeded {
                    "delivered"
                } else {
                    one.body.map_or("failed", |_| "waiting")
                },
                id: one.message_id,
                kind: one.kind,
                tries: one.tries,
                result: one.result,
                created_at: one.created_at,
            };
            let listed = |hook: Webhook| {
                let is_an_owner = |user| holders::is_an_owner(wiki, &user, act.now);
                let is_backed = act.db.user(hook.user)?.is_some_and(is_an_owner);
                Ok::<_, Error>(Listed {
                    stopped: hook
                        .is_gone
                        .then_some("It answered 410 Gone.")
                        .or(hook.is_held.then_some("Its maker must confirm it after the restore."))
                        .or((!is_backed).then_some("Its maker is no owner now, or is paused.")),
                    user: grants::label(act.db, &Subject::User(hook.user))?,
                    deliveries: act.db.deliveries(hook.id, false)?.into_iter().map(sent).collect(),
                    id: hook.id,
                    origin: hook.origin,
                })
            };
            Ok(Webhooks {
                webhooks: act
                    .db
                    .webhooks(wiki.id)?
                    .into_iter()
                    .map(listed)
                    .collect::<Result<_, _>>()?,
            })
        };
        context.look_at(self.slug, list).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct CreateWebhook {
    slug: String,
    /// A public HTTPS address.
    url: String,
}

#[derive(Serialize, JsonSchema)]
pub struct NewWebhook {
    id: i64,
    /// For checking signatures. It is never shown again.
    secret: String,
}

impl Operation<Context> for CreateWebhook {
    type Output = NewWebhook;

    async fn run(self, context: &Context) -> Result<NewWebhook, Refusal> {
        let own = |act: &ActorContext<'_>, wiki: &Wiki| {
            protection::require_own_pages(wiki)?;
            let user =
                act.actor.filter(|user| owns(wiki, user)).map(|user| (user.id, wiki.clone()));
            user.ok_or_else(|| {
                Error::Refused("only the owners of this wiki can add a webhook".into())
            })
        };
        let (_, wiki) = context.look_at(self.slug.clone(), own).await?;
        let unfit = |why: String| Error::from(Invalid(why));
        let url = self.url.trim().parse::<url::Url>().ok().filter(|_| self.url.len() <= 2048);
        let url = url
            .ok_or_else(|| unfit("that is not an address like https://example.com/hook".into()))?;
        drop(
            context
                .services
                .outbound
                .guarded(http::Method::POST, &url)
                .map_err(|why| unfit(why.to_string()))?,
        );
        let told_of = context
            .services
            .wikis
            .heads
            .commit_of(&wiki, &context.config().data_dir)
            .await?
            .map(|id| id.to_string());
        let create = move |act: &ActorContext<'_>, wiki: &Wiki| {
            if act.db.webhooks(wiki.id)?.len() >= MOST {
                return Err(Error::Conflict(format!(
                    "a wiki may have {MOST} webhooks; remove one"
                )));
            }
            let (target, origin) = (WebhookTarget::new(&url), url.origin().ascii_serialization());
            act.record(wiki, "webhook.create", format!("Added a webhook at {origin}"))?;
            let hook = Webhook {
                id: 0,
                user: own(act, wiki)?.0,
                origin,
                target: act.config.data_dir.vault().seal(&target)?,
                told_of,
                is_gone: false,
                is_held: false,
            };
            Ok(NewWebhook {
                id: act.db.insert_webhook(wiki.id, &hook, act.now)?,
                secret: target.secret.expose().into(),
            })
        };
        context
            .change(self.slug, create)
            .await
            .inspect(|_| context.services.jobs.wake(JobKind::Notices))
    }
}

fn find(act: &ActorContext<'_>, wiki: &Wiki, id: i64) -> Result<Webhook, Error> {
    let hook = act.db.webhooks(wiki.id)?.into_iter().find(|hook| hook.id == id);
    hook.ok_or_else(|| Error::NotFound("there is no such webhook; check its id".into()))
}

#[derive(Deserialize, JsonSchema)]
pub struct TestWebhook {
    slug: String,
    id: i64,
}

impl Operation<Context> for TestWebhook {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let test = move |act: &ActorContext<'_>, wiki: &Wiki| {
            act.db.update_webhook(&Webhook { is_gone: false, ..find(act, wiki, self.id)? })?;
            act.db.queue_event(
                self.id,
                "ping",
                &serde_json::json!({ "wiki": wiki.slug }),
                act.now,
            )?;
            Ok(act.db.hasten_deliveries(self.id, act.now)?)
        };
        context.change(self.slug, test).await?;
        context.services.jobs.wake(JobKind::Notices);
        Ok(DONE)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RemoveWebhook {
    slug: String,
    id: i64,
}

impl Operation<Context> for RemoveWebhook {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let remove = move |act: &ActorContext<'_>, wiki: &Wiki| {
            act.record(
                wiki,
                "webhook.remove",
                format!("Removed the webhook at {}", find(act, wiki, self.id)?.origin),
            )?;
            Ok(act.db.delete_webhook(self.id).map(|()| DONE)?)
        };
        context.change(self.slug, remove).await
    }
}
