//! Sends events in order, signed as the Standard Webhooks specification has it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use git2::Oid;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{News, Notices};
use crate::base::clock::{HOUR, Time, days};
use crate::base::erased::spawn_blocking;
use crate::base::secret::{Secret, random};
use crate::operations::addresses::url_of;
use crate::outbound::{Outbound, explanation};
use crate::platform::holders;
use crate::store::{self, Db, Delivery, Webhook, Wiki};
use crate::wiki::Result as WikiResult;
use crate::wiki::reading::Snapshot;

const PREFIX: &str = "whsec_";
/// It is four times as long after each try, up to an hour.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const GIVEN_UP_AFTER: Duration = days(3);

/// An address can be a secret too, so the two are sealed together.
#[derive(Serialize, Deserialize)]
pub struct Target {
    url: String,
    pub secret: Secret,
}

impl Target {
    pub fn new(url: &url::Url) -> Self {
        Self {
            url: url.to_string(),
            secret: Secret::new(format!("{PREFIX}{}", STANDARD.encode(random::<32>()))),
        }
    }

    async fn send(&self, outbound: &Outbound, id: &str, body: String) -> Result<reqwest::Response> {
        let key = hmac::Key::new(
            hmac::HMAC_SHA256,
            &STANDARD.decode(self.secret.expose().trim_start_matches(PREFIX))?,
        );
        let now = Time::now().0;
        let signature = STANDARD.encode(hmac::sign(&key, format!("{id}.{now}.{body}").as_bytes()));
        let request = outbound
            .guarded(Method::POST, &self.url.parse()?)?
            .header(CONTENT_TYPE, "application/json");
        let request = request
            .header("webhook-id", id)
            .header("webhook-timestamp", now)
            .header("webhook-signature", format!("v1,{signature}"));
        // Its answer is never read, so it cannot show an owner what is on a private network.
        request.body(body).send().await.map_err(|error| {
            anyhow::anyhow!("{}", anyhow::Error::from(error.without_url()).root_cause())
        })
    }
}

impl Notices {
    /// Sends each one event at most. Returns when the next is due.
    pub(super) async fn call_webhooks(
        &self,
        wiki: &Arc<Wiki>,
        head: Option<Oid>,
        hooks: Vec<Webhook>,
    ) -> Result<Option<Time>> {
        let calls =
            hooks.into_iter().filter(|hook| !hook.is_gone).map(|hook| self.call(wiki, head, hook));
        Ok(futures_util::future::try_join_all(calls).await?.into_iter().flatten().min())
    }

    async fn call(
        &self,
        wiki: &Arc<Wiki>,
        head: Option<Oid>,
        mut hook: Webhook,
    ) -> Result<Option<Time>> {
        let config = self.wikis.config.get();
        let id = hook.id;
        let user = self.store.read(move |db| db.user(hook.user)).await?;
        // It tells of everything, so it waits while its maker could not read that.
        let is_an_owner = |user| holders::is_an_owner(wiki, &user, Time::now());
        if wiki.disabled || hook.is_held || !user.is_some_and(is_an_owner) {
            return Ok(None);
        }
        if hook.told_of != head.map(|id| id.to_string()) {
            let (site, slug) = (config.wiki_url(&wiki.slug), wiki.slug.clone());
            let describe = move |wiki: &Snapshot<'_>, news: Vec<News>| -> WikiResult<Vec<Value>> {
                let event = |News { commit, files, .. }: News| {
                    let paths: BTreeSet<String> =
                        files.iter().filter_map(|file| wiki.page_of(file)).collect();
                    let pages: Vec<Value> = paths
                        .iter()
                        .take(100)
                        .map(|path| json!({ "path": path, "url": url_of(&site, path) }))
                        .collect();
                    json!({
                        "wiki": slug, "revision": commit.id.to_string(), "author": commit.author, "date": commit.time,
                        "message": commit.message, "pages": pages, "total": paths.len(),
                    })
                };
                Ok(news.into_iter().map(event).collect())
            };
            let (events, last_told);
            last_told = hook.told_of.clone();
            (hook.told_of, events) = self.with_news(wiki, hook.told_of, describe).await?;
            let (told, wiki) = (hook.clone(), wiki.id);
            let queue = move |db: &Db<'_>| {
                // Another gateway has taken over, if this one stood still.
                if !db.webhooks(wiki)?.iter().any(|now| now.id == id && now.told_of == last_told) {
                    return Ok(());
                }
                events
                    .iter()
                    .try_for_each(|data| db.queue_event(id, "wiki.changed", data, Time::now()))?;
                db.update_webhook(&told)
            };
            self.store.write(queue).await?;
        }

        let Some(mut next) = self.store.read(move |db| db.deliveries(id, true)).await?.pop() else {
            return Ok(None);
        };
        if next.next_try_at > Time::now() {
            return Ok(Some(next.next_try_at));
        }
        let (settings, sealed) = (config.clone(), hook.target.clone());
        let prepare = move || {
            anyhow::Ok((
                Outbound::new(&settings.outbound)?,
                settings.data_dir.vault().open::<Target>(&sealed)?,
            ))
        };
        let (outbound, target) = spawn_blocking(prepare).await??;
        let answer =
            target.send(&outbound, &next.message_id, next.body.clone().unwrap_or_default()).await;
        hook.is_gone = answer.as_ref().is_ok_and(|answer| answer.status() == StatusCode::GONE);
        settle(&mut next, answer, hook.is_gone);
        let keep = move |db: &Db<'_>| -> store::Result<_> {
            db.update_delivery(&next)?;
            hook.is_gone.then(|| db.update_webhook(&hook)).transpose()?;
            Ok(db
                .deliveries(id, true)?
                .pop()
                .filter(|_| !hook.is_gone)
                .map(|next| next.next_try_at))
        };
        Ok(self.store.write(keep).await?)
    }
}

fn settle(delivery: &mut Delivery, answer: Result<reqwest::Response>, is_gone: bool) {
    let now = Time::now();
    let asked =
        answer.as_ref().ok().and_then(|answer| explanation::retry_after(answer.headers(), now));
    let pause = (FIRST_PAUSE * 4_u32.pow(delivery.tries.min(8))).max(asked.unwrap_or_default());
    delivery.next_try_at = now + pause.min(HOUR);
    delivery.tries += 1;
    delivery.succeeded = answer.as_ref().is_ok_and(|answer| answer.status().is_success());
    delivery.result = Some(answer.map_or_else(
        |error| error.to_string().chars().take(200).collect(),
        |answer| answer.status().to_string(),
    ));
    delivery
        .body
        .take_if(|_| delivery.succeeded || is_gone || delivery.created_at + GIVEN_UP_AFTER < now);
}
