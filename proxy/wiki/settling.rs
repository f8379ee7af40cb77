//! Finishes what a crash or an upgrade has left undone between a wiki's branch and the database.
//!
//! A wiki is *unsettled* while its row notes work that is to follow a commit. Its rules are then at
//! least as strict as they should be.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::timeout;

use super::heads::Heads;
use super::live_config::LiveConfig;
use super::{Error, Result};
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::guard::permit::Permit;
use crate::platform;
use crate::repository::{Folder, Locks, WriteGuard};
use crate::store::{Directory, Store, Wiki};
use crate::web::Refusal;

/// A start waits this long. Wikis that are left are settled in the background, or when first used.
const MAX_WAIT_AT_A_START: Duration = Duration::from_secs(10);
const MAX_SETTLED_AT_ONCE: usize = 4;

#[derive(Clone)]
pub struct Settler {
    pub(super) config: LiveConfig,
    pub(super) store: Store,
    pub(super) directory: Arc<Directory>,
    pub(super) locks: Arc<Locks>,
    pub(super) heads: Heads,
}

impl Settler {
    /// Returns the wiki with every change to its rules so far, or `None` if it has been deleted or
    /// renamed.
    pub(super) async fn wiki_now(&self, wiki: &Wiki) -> Result<Option<Arc<Wiki>>> {
        let view = self.directory.view().await.map_err(anyhow::Error::from)?;
        let found = view.wiki(&wiki.slug).await.map_err(anyhow::Error::from)?;
        Ok(found.filter(|found| found.id == wiki.id))
    }

    /// Returns the permit under the rules as they are now that `guard`, the wiki's own lock, is
    /// held. Among several gateways, any later change of the rules makes the write lose its swap.
    pub(super) async fn refresh(&self, permit: &Permit, guard: &WriteGuard) -> Result<Permit> {
        let mut wiki = self.wiki_now(permit.wiki()).await?.ok_or(Error::Outdated)?;
        if wiki.is_unsettled() {
            wiki = self.settle_locked(guard).await?;
        }
        permit.with_current_rules(wiki).ok_or(Error::Outdated)
    }

    /// Settles the wiki of a request, and returns the permit under the settled rules. If settling
    /// fails, the request goes on under the rules as they are, which hide no less.
    pub(super) async fn settle_for(&self, permit: Permit) -> Result<Permit> {
        match self.settle(permit.wiki()).await {
            // The share link or the folder's token may have followed a rename.
            Ok(_) if permit.confinement().is_some() => Err(Error::Outdated),
            Ok(wiki) => Ok(permit.renewed(wiki)),
            Err(error) => {
                tracing::warn!(%error, "a wiki's rules stay as strict as they were left");
                Ok(permit)
            }
        }
    }

    /// Waits for the commit that is being made, or settles the one that was cut short.
    async fn settle(&self, wiki: &Wiki) -> Result<Arc<Wiki>> {
        let _replica = self.heads.fetch(wiki, None).await?;
        let config = self.config.get();
        let folder = Folder::of(&config.data_dir, &wiki.slug, wiki.id);
        let waited = timeout(config.workers.timeout, self.locks.write(&folder)).await;
        let guard = waited.map_err(|_| Error::Outdated)??;
        self.settle_locked(&guard).await
    }

    async fn settle_locked(&self, guard: &WriteGuard) -> Result<Arc<Wiki>> {
        let store = self.store.clone();
        let config = self.config.get();
        let folder = guard.folder().clone();
        let settle = move || platform::protection::settle(&store, &config, &folder);
        let wiki = spawn_blocking(settle).await?.map_err(Refusal::from)?;
        Ok(Arc::new(wiki))
    }

    /// Settles every wiki at a start, so that the first answers and listings are right.
    pub(super) async fn settle_all(&self) -> anyhow::Result<()> {
        let unsettled = self.store.read(|db| db.unsettled_wikis()).await?;
        let settler = self.clone();
        let settle_all = async move {
            let settle_one = async |id: WikiId| {
                if let Err(error) = settler.settle_with_id(id).await {
                    let wiki = id.0;
                    tracing::warn!(wiki, %error, "a wiki's rules stay as strict as they were left");
                }
            };
            let unsettled = futures_util::stream::iter(unsettled);
            unsettled.for_each_concurrent(MAX_SETTLED_AT_ONCE, settle_one).await;
        };
        let _ = timeout(MAX_WAIT_AT_A_START, tokio::spawn(settle_all)).await;
        Ok(())
    }

    async fn settle_with_id(&self, id: WikiId) -> Result<()> {
        let found = self.store.read(move |db| db.wiki_with_id(id)).await;
        if let Some(wiki) = found.map_err(anyhow::Error::from)? {
            self.settle(&wiki).await?;
        }
        Ok(())
    }
}
