//! Sends events in order, signed as the Standard Webhooks specification has it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::future::try_join_all;
use git2::Oid;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use reqwest::Response;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Notices;
use super::news::{NewCommit, read_news};
use crate::base::clock::{HOUR, Time, days};
use crate::base::erased::spawn_blocking;
use crate::base::names::{PublicUrl, Slug};
use crate::base::secret::{Secret, random};
use crate::config::Config;
use crate::jobs::Backoff;
use crate::operations::addresses::url_of;
use crate::outbound::{Outbound, explanation};
use crate::platform::holders;
use crate::store::{self, Db, Delivery, Webhook, Wiki};
use crate::wiki::reading::Snapshot;

const SECRET_PREFIX: &str = "whsec_";
/// The pauses between the tries of one event.
const BACKOFF: Backoff = Backoff { first: Duration::from_secs(2), factor: 4, max: HOUR };
const GIVEN_UP_AFTER: Duration = days(3);
const MAX_PAGES_IN_EVENT: usize = 100;
const MAX_ERROR_CHARS: usize = 200;

/// A webhook's address and its signing secret. An address can be a secret too, so the two are
/// sealed together.
#[derive(Serialize, Deserialize)]
pub struct Target {
    url: String,
    pub secret: Secret,
}

impl Target {
    pub fn new(url: &url::Url) -> Self {
        let secret = format!("{SECRET_PREFIX}{}", STANDARD.encode(random::<32>()));
        Self { url: url.to_string(), secret: Secret::new(secret) }
    }

    /// The answer's body is never read, so it cannot show an owner what is on a private network.
    async fn send(&self, outbound: &Outbound, id: &str, body: String) -> Result<Response> {
        let key_bytes = STANDARD.decode(self.secret.expose().trim_start_matches(SECRET_PREFIX))?;
        let key = hmac::Key::new(hmac::HMAC_SHA256, &key_bytes);
        let now = Time::now().0;
        let signature = STANDARD.encode(hmac::sign(&key, format!("{id}.{now}.{body}").as_bytes()));
        let request = outbound
            .guarded(Method::POST, &self.url.parse()?)?
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", now)
            .header("webhook-signature", format!("v1,{signature}"))
            .body(body);
        request
            .send()
            .await
            .map_err(|error| anyhow!("{}", anyhow::Error::from(error.without_url()).root_cause()))
    }
}

impl Notices {
    /// Sends at most one event to each webhook. Returns when the next is due.
    pub(super) async fn call_webhooks(
        &self,
        wiki: &Arc<Wiki>,
        head: Option<Oid>,
        mut hooks: Vec<Webhook>,
    ) -> Result<Option<Time>> {
        hooks.retain(|hook| !hook.is_gone);
        let calls = hooks.into_iter().map(|hook| self.call_webhook(wiki, head, hook));
        Ok(try_join_all(calls).await?.into_iter().flatten().min())
    }

    async fn call_webhook(
        &self,
        wiki: &Arc<Wiki>,
        head: Option<Oid>,
        mut hook: Webhook,
    ) -> Result<Option<Time>> {
        let config = self.wikis.config.get();
        let maker = self.store.read(move |db| db.user(hook.user)).await?;
        // A webhook is told of every page, so it waits while its maker could not read them all.
        let is_an_owners = maker.is_some_and(|user| holders::is_an_owner(wiki, &user, Time::now()));
        if wiki.disabled || hook.is_held || !is_an_owners {
            return Ok(None);
        }
        if hook.last_reported_commit != head.map(|id| id.to_string()) {
            hook.last_reported_commit = self.queue_new_commits(&config, wiki, &hook).await?;
        }
        self.send_next_event(config, hook).await
    }

    /// Queues an event for each commit that the webhook has not been told of. Returns the last one.
    async fn queue_new_commits(
        &self,
        config: &Config,
        wiki: &Arc<Wiki>,
        hook: &Webhook,
    ) -> Result<Option<String>> {
        let site = config.wiki_url(&wiki.slug);
        let slug = wiki.slug.clone();
        let describe = move |snapshot: &Snapshot<'_>, commits: Vec<NewCommit>| {
            let event_for = |new| event_data(snapshot, &slug, &site, new);
            Ok(commits.into_iter().map(event_for).collect::<Vec<Value>>())
        };
        let news =
            read_news(&self.wikis, wiki, hook.last_reported_commit.clone(), describe).await?;

        let wiki_id = wiki.id;
        let last_told = hook.last_reported_commit.clone();
        let updated = Webhook { last_reported_commit: news.head.clone(), ..hook.clone() };
        let queue = move |db: &Db<'_>| {
            // If this gateway stood still, another may have queued these events meanwhile.
            let is_unchanged = |stored: &Webhook| {
                stored.id == updated.id && stored.last_reported_commit == last_told
            };
            if !db.webhooks(wiki_id)?.iter().any(is_unchanged) {
                return Ok(());
            }
            for data in &news.summary {
                db.queue_event(updated.id, "wiki.changed", data, Time::now())?;
            }
            db.update_webhook(&updated)
        };
        self.store.write(queue).await?;
        Ok(news.head)
    }

    /// Sends the event that has waited longest, if it is due. Returns when the next is due.
    async fn send_next_event(&self, config: Arc<Config>, hook: Webhook) -> Result<Option<Time>> {
        let Some(mut delivery) = self.store.read(move |db| db.next_delivery(hook.id)).await? else {
            return Ok(None);
        };
        if delivery.next_try_at > Time::now() {
            return Ok(Some(delivery.next_try_at));
        }
        let sealed = hook.target.clone();
        let prepare = move || {
            let outbound = Outbound::new(&config.outbound)?;
            anyhow::Ok((outbound, config.data_dir.vault().open::<Target>(&sealed)?))
        };
        let (outbound, target) = spawn_blocking(prepare).await??;
        let body = delivery.body.clone().unwrap_or_default();
        let answer = target.send(&outbound, &delivery.message_id, body).await;
        let is_gone = answer.as_ref().is_ok_and(|answer| answer.status() == StatusCode::GONE);
        record_try(&mut delivery, answer, is_gone);

        let save = move |db: &Db<'_>| -> store::Result<_> {
            db.update_delivery(&delivery)?;
            if is_gone {
                db.update_webhook(&Webhook { is_gone, ..hook })?;
                return Ok(None);
            }
            Ok(db.next_delivery(hook.id)?.map(|next| next.next_try_at))
        };
        Ok(self.store.write(save).await?)
    }
}

fn event_data(wiki: &Snapshot<'_>, slug: &Slug, site: &PublicUrl, new: NewCommit) -> Value {
    let NewCommit { commit, files } = new;
    let paths: BTreeSet<String> = files.iter().filter_map(|file| wiki.page_of(file)).collect();
    let pages: Vec<Value> = paths
        .iter()
        .take(MAX_PAGES_IN_EVENT)
        .map(|path| json!({ "path": path, "url": url_of(site, path) }))
        .collect();
    json!({
        "wiki": slug,
        "revision": commit.id.to_string(),
        "author": commit.author,
        "date": commit.time,
        "message": commit.message,
        "pages": pages,
        "total": paths.len(),
    })
}

/// Notes the outcome of a try, and when the next may be made.
fn record_try(delivery: &mut Delivery, answer: Result<Response>, is_gone: bool) {
    let now = Time::now();
    let mut pause = BACKOFF.pause(delivery.tries);
    match answer {
        Ok(answer) => {
            let asked = explanation::retry_after(answer.headers(), now).unwrap_or_default();
            pause = pause.max(asked).min(BACKOFF.max);
            delivery.succeeded = answer.status().is_success();
            delivery.result = Some(answer.status().to_string());
        }
        Err(error) => {
            delivery.succeeded = false;
            delivery.result = Some(error.to_string().chars().take(MAX_ERROR_CHARS).collect());
        }
    }
    delivery.next_try_at = now + pause;
    delivery.tries += 1;
    let is_too_old = delivery.created_at + GIVEN_UP_AFTER < now;
    if delivery.succeeded || is_gone || is_too_old {
        delivery.body = None;
    }
}
