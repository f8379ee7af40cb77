//! Where a wiki's latest commit is decided: in its folder on one machine, or in the database that
//! several gateways share. The rest of the code asks here, and need not know which.

use std::collections::HashMap;
use std::sync::Arc;

use git2::Oid;

use super::Result;
use super::replicas::{Replica, Replicas, WriteLease};
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::config::data_dir::DataDir;
use crate::repository::{Folder, Objects, WriteGuard};
use crate::store::Wiki;
use crate::store::shared::Head;

#[derive(Clone)]
pub enum Heads {
    /// The branch in each wiki's folder is its head.
    OnThisDisk,
    /// Each wiki's folder is a replica, which follows the head in the shared database.
    Shared(Arc<Replicas>),
}

impl Heads {
    /// Makes sure that this gateway has the wiki, with every write so far. `version` is the version
    /// of its head, if the request has been told it. A replica is returned, and stays on disk for
    /// as long as it is held.
    pub async fn fetch(&self, wiki: &Wiki, version: Option<i64>) -> Result<Option<Arc<Replica>>> {
        match self {
            Self::Shared(replicas) if wiki.upstream.is_none() => {
                Ok(Some(replicas.fetch(wiki.id, version).await?))
            }
            Self::Shared(_) | Self::OnThisDisk => Ok(None),
        }
    }

    /// Waits for the writers on other gateways, if there are any, and catches up with them. `guard`
    /// is the wiki's own lock, which is handed back.
    pub(super) async fn begin_write(
        &self,
        guard: WriteGuard,
    ) -> Result<(WriteGuard, Option<WriteLease>)> {
        match self {
            Self::OnThisDisk => Ok((guard, None)),
            Self::Shared(replicas) => {
                let (guard, lease) = replicas.begin_write(guard).await?;
                Ok((guard, Some(lease)))
            }
        }
    }

    /// Returns the wiki's latest commit. It opens no index, and fetches no replica if it can help
    /// it.
    pub async fn commit_of(&self, wiki: &Wiki, data_dir: &DataDir) -> anyhow::Result<Option<Oid>> {
        if let Some(commits) = self.recorded_commits(vec![wiki.id]).await?
            && let Some(commit) = commits.get(&wiki.id)
        {
            return Ok(Some(commit.parse()?));
        }
        let _replica = self.fetch(wiki, None).await?;
        let folder = Folder::of(data_dir, &wiki.slug, wiki.id);
        let read = move || folder.sandbox().run(|| Objects::open(&folder.repo())?.head());
        spawn_blocking(read).await?
    }

    /// Returns the latest commits of these wikis as the shared database has them, or `None` if it
    /// is their folders that tell.
    pub async fn recorded_commits(
        &self,
        wikis: Vec<WikiId>,
    ) -> anyhow::Result<Option<HashMap<WikiId, String>>> {
        match self {
            Self::OnThisDisk => Ok(None),
            Self::Shared(replicas) => {
                Ok(Some(replicas.shared.ask(move |db| db.commits_of(&wikis)).await?))
            }
        }
    }

    /// Returns the wiki's head as the shared database has it. Returns `None` if the wiki is gone,
    /// or if it is its folder that tells.
    pub async fn recorded_head(&self, wiki: WikiId) -> anyhow::Result<Option<Head>> {
        match self {
            Self::OnThisDisk => Ok(None),
            Self::Shared(replicas) => replicas.shared.ask(move |db| db.head(wiki)).await,
        }
    }

    /// Whether the wikis' folders and indexes are the gateway's data, which a start must look
    /// after. Replicas are only a cache, and are made again when they are in doubt.
    pub(super) fn are_on_this_disk(&self) -> bool {
        matches!(self, Self::OnThisDisk)
    }

    /// Frees the disk that replicas take beyond their budget. It blocks.
    pub(super) fn trim(&self) {
        if let Self::Shared(replicas) = self {
            replicas.trim(0);
        }
    }
}
