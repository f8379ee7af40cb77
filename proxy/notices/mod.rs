//! Tells those who have asked of a wiki's changes: programs by webhook, and people by mail.
//!
//! Each keeps the last commit that it was told of, so neither a crash nor a commit by hand is missed.

mod watched;
mod watches;
mod webhooks;

use std::sync::Arc;
use std::time::Duration;

pub use webhooks::Target as WebhookTarget;

use crate::base::clock::{HOUR, MINUTE, Time};
use crate::base::names::WikiId;
use crate::jobs::{BackgroundJob, Next};
use crate::search::index;
use crate::store::{Store, Wiki};
use crate::wiki::reading::Snapshot;
use crate::wiki::{Served, WikiServices};

/// Of a longer run, only the latest are told of.
const MOST_COMMITS: usize = 200;

pub struct Notices {
    pub store: Store,
    pub wikis: Arc<WikiServices>,
}

/// A commit, with its files.
struct News {
    commit: index::Commit,
    files: Vec<String>,
}

impl BackgroundJob for Notices {
    const KIND: &str = "notices";
    const AT_ONCE: usize = 16;
    const LONGEST_PAUSE: Duration = HOUR;

    async fn run(&self, id: WikiId) -> Next {
        let tell = async {
            let store = &self.store;
            let read = move |db: &crate::store::Db<'_>| {
                Ok::<_, anyhow::Error>((db.wiki_with_id(id)?, db.webhooks(id)?, db.watches_in(id)?))
            };
            let (Some(wiki), hooks, watches) = store.read(read).await? else {
                return Ok(Next::Stop);
            };
            if (hooks.is_empty() && watches.is_empty()) || wiki.upstream.is_some() {
                return Ok(Next::Stop);
            }
            let wiki = Arc::new(wiki);
            let head = self.wikis.heads.commit_of(&wiki, &self.wikis.config.get().data_dir).await?;
            let mail_due = self.mail_watchers(&wiki, head, watches).await?;
            let due =
                self.call_webhooks(&wiki, head, hooks).await?.into_iter().chain(mail_due).min();
            anyhow::Ok(match due.map(|due| due.0 - Time::now().0) {
                Some(..=0) => Next::Again,
                wait => Next::Rest(
                    wait.map_or(10 * MINUTE, |seconds| Duration::from_secs(seconds as u64)),
                ),
            })
        };
        tell.await.unwrap_or_else(|error| {
            tracing::warn!(wiki = id.0, error = format!("{error:#}"), "changes were not told of");
            Next::Retry
        })
    }
}

impl Notices {
    /// Runs `job` on the commits after `told_of`, oldest first. Returns the last commit too.
    async fn with_news<T: Send + 'static>(
        &self,
        wiki: &Arc<Wiki>,
        told_of: Option<String>,
        job: impl Fn(&Snapshot<'_>, Vec<News>) -> crate::wiki::Result<T> + Send + 'static,
    ) -> anyhow::Result<(Option<String>, T)> {
        let read = move |wiki: &Snapshot<'_>| {
            let last = told_of
                .as_ref()
                .map(|id| wiki.index.commits_starting(id))
                .transpose()?
                .and_then(|mut all| all.pop());
            let mut commits =
                wiki.index.commits(0, if last.is_some() { MOST_COMMITS } else { 1 })?;
            commits.retain(|commit| last.as_ref().is_none_or(|last| commit.number > last.number));
            let news = |commit| Ok(News { files: wiki.index.files_changed_by(&commit)?, commit });
            let news = commits.into_iter().rev().map(news).collect::<crate::wiki::Result<_>>()?;
            Ok((wiki.head.map(|id| id.to_string()), job(wiki, news)?))
        };
        let served = Served::whole(wiki.clone(), &self.wikis.config.get().data_dir);
        Ok(self.wikis.readers.inspect(&served, read).await?)
    }
}
