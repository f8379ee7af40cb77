//! Finishes what a crash or an upgrade has left between a wiki's branch and the database.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;

use super::{Error, Pages, Result};
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::guard::permit::Permit;
use crate::platform;
use crate::repository::{Folder, WriteGuard};
use crate::store::Wiki;
use crate::web::Refusal;

/// A start waits this long. Wikis that are left are settled in the background, or when first used.
const AT_A_START: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 4;

impl Pages {
    /// The wiki with every change to its rules so far. `None` if it has been deleted or renamed.
    pub async fn wiki_now(&self, wiki: &Wiki) -> Result<Option<Arc<Wiki>>> {
        let now = async { self.directory.view().await?.wiki(&wiki.slug).await };
        Ok(now.await.map_err(anyhow::Error::from)?.filter(|now| now.id == wiki.id))
    }

    /// The permit under the rules as they are once `guard`, the wiki's own lock, has been taken.
    /// Among several gateways, whatever changes after this makes the write lose its swap.
    pub async fn refreshed(&self, permit: &Permit, guard: &WriteGuard) -> Result<Permit> {
        let mut wiki = self.wiki_now(permit.wiki()).await?.ok_or(Error::Outdated)?;
        if wiki.is_unsettled() {
            wiki = self.settle_locked(guard).await?;
        }
        permit.under(wiki).ok_or(Error::Outdated)
    }

    /// For a request that has found its wiki unsettled. If that lasts, it goes on under the rules
    /// as they are, which hide no less.
    pub async fn settle_for(&self, permit: &mut Permit) -> Result<()> {
        match self.settle(permit.wiki()).await {
            // Its link or its token may have followed a rename.
            Ok(_) if permit.bound().is_some() => return Err(Error::Outdated),
            Ok(wiki) => *permit = permit.renewed(wiki),
            Err(error) => tracing::warn!(%error, "a wiki's rules stay as strict as they were left"),
        }
        Ok(())
    }

    /// Waits for the commit that is being made, or settles the one that was cut short.
    async fn settle(&self, wiki: &Wiki) -> Result<Arc<Wiki>> {
        let _replica = self.fetch(wiki, None).await?;
        let config = self.config();
        let folder = Folder::of(&config.data_dir, &wiki.slug, wiki.id);
        let guard = tokio::time::timeout(config.workers.timeout, self.locks.write(&folder)).await;
        self.settle_locked(&guard.map_err(|_| Error::Outdated)??).await
    }

    async fn settle_locked(&self, guard: &WriteGuard) -> Result<Arc<Wiki>> {
        let (store, config, folder) = (self.store.clone(), self.config(), guard.folder().clone());
        let settle = spawn_blocking(move || platform::protection::settle(&store, &config, &folder));
        Ok(settle.await.map_err(anyhow::Error::from)?.map_err(Refusal::from)?.into())
    }

    /// For a start, so that the first answers and listings are right.
    pub async fn settle_all(self: &Arc<Self>) -> anyhow::Result<()> {
        let unsettled = self.store.read(|db| db.unsettled_wikis()).await?;
        let pages = self.clone();
        let settle = async move {
            let each = async |id: WikiId| {
                if let Err(error) = pages.settle_with_id(id).await {
                    tracing::warn!(wiki = id.0, %error, "a wiki's rules stay as strict as they were left");
                }
            };
            futures_util::stream::iter(unsettled).for_each_concurrent(AT_ONCE, each).await;
        };
        let _ = tokio::time::timeout(AT_A_START, tokio::spawn(settle)).await;
        self.recover_interrupted_writes().await
    }

    async fn settle_with_id(&self, id: WikiId) -> Result<()> {
        let wiki =
            self.store.read(move |db| db.wiki_with_id(id)).await.map_err(anyhow::Error::from)?;
        match wiki {
            Some(wiki) => self.settle(&wiki).await.map(drop),
            None => Ok(()),
        }
    }
}
