//! Reports a wiki's changes to those who have asked: to programs by webhook, and to people by mail.
//!
//! Each webhook and each watch keeps the last commit that it was told of, so neither a crash nor a
//! commit by hand is missed.

mod digest;
mod news;
mod watched;
mod watches;
mod webhooks;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
pub use webhooks::Target as WebhookTarget;

use crate::base::clock::{HOUR, MINUTE, Time};
use crate::base::names::WikiId;
use crate::jobs::{BackgroundJob, Backoff, JobKind, Next};
use crate::store::{self, Db, Store, Watch, Webhook, Wiki};
use crate::wiki::WikiServices;

/// How often a wiki is looked at while nothing tells of a change, as with a commit by hand.
const MAX_REST: Duration = MINUTE.saturating_mul(10);

pub struct Notices {
    pub store: Store,
    pub wikis: Arc<WikiServices>,
}

/// A wiki, with those who have asked to be told of its changes.
struct FollowedWiki {
    wiki: Arc<Wiki>,
    webhooks: Vec<Webhook>,
    watches: Vec<Watch>,
}

impl BackgroundJob for Notices {
    type Subject = WikiId;

    const KIND: JobKind = JobKind::Notices;
    const AT_ONCE: usize = 16;
    const BACKOFF: Backoff = Backoff::doubling_to(HOUR);

    async fn run(&self, id: WikiId) -> Next {
        self.report_changes(id).await.unwrap_or_else(|error| {
            tracing::warn!(wiki = id.0, error = format!("{error:#}"), "changes were not told of");
            Next::Retry
        })
    }
}

impl Notices {
    async fn report_changes(&self, id: WikiId) -> Result<Next> {
        let followed = self.store.read(move |db| FollowedWiki::load(db, id)).await?;
        let Some(FollowedWiki { wiki, webhooks, watches }) = followed else {
            return Ok(Next::Stop);
        };
        let head = self.wikis.heads.commit_of(&wiki, &self.wikis.config.get().data_dir).await?;
        let next_mail = self.mail_watchers(&wiki, head, watches).await?;
        let next_event = self.call_webhooks(&wiki, head, webhooks).await?;
        let Some(due) = [next_mail, next_event].into_iter().flatten().min() else {
            return Ok(Next::Rest(MAX_REST));
        };
        let seconds_left = due.0 - Time::now().0;
        if seconds_left <= 0 {
            return Ok(Next::Again);
        }
        Ok(Next::Rest(Duration::from_secs(seconds_left as u64)))
    }
}

impl FollowedWiki {
    /// Returns `None` if the wiki is gone, is an upstream, or is followed by nobody.
    fn load(db: &Db<'_>, id: WikiId) -> store::Result<Option<Self>> {
        let Some(wiki) = db.wiki_with_id(id)? else { return Ok(None) };
        let webhooks = db.webhooks(id)?;
        let watches = db.watches_in(id)?;
        if (webhooks.is_empty() && watches.is_empty()) || wiki.upstream.is_some() {
            return Ok(None);
        }
        Ok(Some(Self { wiki: Arc::new(wiki), webhooks, watches }))
    }
}
