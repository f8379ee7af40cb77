//! A wiki's webhooks.

use http::Method;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;

use super::{Context, DONE, Done, rights};
use crate::access::Subject;
use crate::base::clock::Time;
use crate::base::names::{Invalid, UserId};
use crate::jobs::JobKind;
use crate::notices::WebhookTarget;
use crate::outbound::Outbound;
use crate::platform::{self, ActorContext, Error, holders, protection, subjects};
use crate::store::{Delivery, Webhook, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

const MAX_WEBHOOKS_PER_WIKI: usize = 10;
const MAX_URL_BYTES: usize = 2048;

#[derive(Deserialize, JsonSchema)]
pub struct ListWebhooks {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Webhooks {
    pub webhooks: Vec<WebhookRow>,
}

#[derive(Serialize, JsonSchema)]
pub struct WebhookRow {
    pub id: i64,
    /// The rest of its address may be a secret.
    pub origin: String,
    /// Who made it.
    pub user: String,
    /// Why nothing is sent to it, if that is so.
    pub stopped: Option<&'static str>,
    /// The latest 20, the newest first.
    pub deliveries: Vec<DeliveryRow>,
}

#[derive(Serialize, JsonSchema)]
pub struct DeliveryRow {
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
            let mut webhooks = Vec::new();
            for hook in act.db.webhooks(wiki.id)? {
                webhooks.push(WebhookRow::of(act, wiki, hook)?);
            }
            Ok(Webhooks { webhooks })
        };
        context.read_wiki(self.slug, list).await
    }
}

impl WebhookRow {
    fn of(act: &ActorContext<'_>, wiki: &Wiki, hook: Webhook) -> platform::Result<Self> {
        let maker = act.db.user(hook.user)?;
        let stopped = if hook.is_gone {
            Some("It answered 410 Gone.")
        } else if hook.is_held {
            Some("Its maker must confirm it after the restore.")
        } else if !maker.is_some_and(|maker| holders::is_an_owner(wiki, &maker, act.now)) {
            Some("Its maker is no owner now, or is paused.")
        } else {
            None
        };
        let user = subjects::label(act.db, &Subject::User(hook.user))?;
        let deliveries =
            act.db.latest_deliveries(hook.id)?.into_iter().map(DeliveryRow::of).collect();
        Ok(Self { id: hook.id, origin: hook.origin, user, stopped, deliveries })
    }
}

impl DeliveryRow {
    fn of(delivery: Delivery) -> Self {
        // A delivery keeps its body until it succeeds or is given up.
        let status = if delivery.succeeded {
            "delivered"
        } else if delivery.body.is_some() {
            "waiting"
        } else {
            "failed"
        };
        Self {
            id: delivery.message_id,
            kind: delivery.kind,
            status,
            tries: delivery.tries,
            result: delivery.result,
            created_at: delivery.created_at,
        }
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
        let check = |act: &ActorContext<'_>, wiki: &Wiki| {
            check_maker(act, wiki)?;
            Ok(wiki.clone())
        };
        let wiki = context.read_wiki(self.slug.clone(), check).await?;
        let url = parse_url(&self.url, &context.services.outbound).map_err(Error::from)?;
        let latest_commit = context.latest_commit(&wiki).await?;
        let created = context
            .change_wiki(self.slug, move |act, wiki| create(act, wiki, &url, latest_commit))
            .await?;
        context.services.jobs.wake(JobKind::Notices);
        Ok(created)
    }
}

/// Returns the actor's id, if they may add a webhook to this wiki.
fn check_maker(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<UserId> {
    protection::require_own_pages(wiki)?;
    match act.actor {
        Some(user) if rights::owns(wiki, user) => Ok(user.id),
        _ => Err(Error::Refused("only the owners of this wiki can add a webhook".into())),
    }
}

/// Parses a webhook's address, and refuses one that the gateway may not send to.
fn parse_url(text: &str, outbound: &Outbound) -> Result<Url, Invalid> {
    let url = match Url::parse(text.trim()) {
        Ok(url) if text.len() <= MAX_URL_BYTES => url,
        _ => return Err(Invalid("that is not an address like https://example.com/hook".into())),
    };
    // Building a request checks its address. The request is not sent.
    if let Err(why) = outbound.guarded(Method::POST, &url) {
        return Err(Invalid(why.to_string()));
    }
    Ok(url)
}

fn create(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    url: &Url,
    latest_commit: Option<String>,
) -> platform::Result<NewWebhook> {
    if act.db.webhooks(wiki.id)?.len() >= MAX_WEBHOOKS_PER_WIKI {
        let why = format!("a wiki may have {MAX_WEBHOOKS_PER_WIKI} webhooks; remove one");
        return Err(Error::Conflict(why));
    }
    let target = WebhookTarget::new(url);
    let origin = url.origin().ascii_serialization();
    act.audit_wiki_change(wiki, "webhook.create", format!("Added a webhook at {origin}"))?;
    let maker = check_maker(act, wiki)?;
    let hook = Webhook {
        id: 0,
        user: maker,
        origin,
        target: act.config.data_dir.vault().seal(&target)?,
        last_reported_commit: latest_commit,
        is_gone: false,
        is_held: false,
    };
    let id = act.db.insert_webhook(wiki.id, &hook, act.now)?;
    Ok(NewWebhook { id, secret: target.secret.expose().into() })
}

#[derive(Deserialize, JsonSchema)]
pub struct TestWebhook {
    slug: String,
    id: i64,
}

impl Operation<Context> for TestWebhook {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let queue_ping = move |act: &ActorContext<'_>, wiki: &Wiki| {
            let hook = find(act, wiki, self.id)?;
            act.db.update_webhook(&Webhook { is_gone: false, ..hook })?;
            act.db.queue_event(self.id, "ping", &json!({ "wiki": wiki.slug }), act.now)?;
            Ok(act.db.hasten_deliveries(self.id, act.now)?)
        };
        context.change_wiki(self.slug, queue_ping).await?;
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
            let hook = find(act, wiki, self.id)?;
            act.audit_wiki_change(
                wiki,
                "webhook.remove",
                format!("Removed the webhook at {}", hook.origin),
            )?;
            act.db.delete_webhook(self.id)?;
            Ok(DONE)
        };
        context.change_wiki(self.slug, remove).await
    }
}

fn find(act: &ActorContext<'_>, wiki: &Wiki, id: i64) -> platform::Result<Webhook> {
    let hook = act.db.webhooks(wiki.id)?.into_iter().find(|hook| hook.id == id);
    hook.ok_or_else(|| Error::NotFound("there is no such webhook; check its id".into()))
}
