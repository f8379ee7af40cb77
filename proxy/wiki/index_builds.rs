//! Builds a large index where no request waits for it: at import, or in the background.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use tokio::time::timeout;

use super::job_runner::Access;
use super::open_wiki::OpenWiki;
use super::{Error, Pages, Result};
use crate::base::clock::MINUTE;
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::base::private_files::{make_private_dir, private_scratch};
use crate::config::data_dir::DataDir;
use crate::guard::served::Served;
use crate::operations::Consumer;
use crate::repository::Folder;
use crate::search::index::Index;
use crate::store::{Store, Wiki};
use crate::web::Refusal;

pub const INDEX_FILE: &str = "pages.db";
/// Commits and files together: about half a second's work.
const MOST_FOR_A_REQUEST: usize = 3000;
/// How long a request waits for a build to end, or a browser's for the jobs ahead of it.
const PATIENCE: Duration = Duration::from_secs(5);

const BUILDING: Refusal = Refusal::fixed(
    StatusCode::SERVICE_UNAVAILABLE,
    "The wiki is being indexed",
    "Nothing was changed. That takes under a minute for most wikis: try again shortly.",
);

pub fn limit(may_take_long: bool) -> impl Fn(usize, usize) -> Result<()> {
    move |_, total| match total {
        ..=MOST_FOR_A_REQUEST => Ok(()),
        _ => may_take_long.then_some(()).ok_or(Error::FarBehind),
    }
}

impl Pages {
    /// Whether the index has every write so far, so that a worker may use it.
    pub async fn update_index(&self, wiki: &Served) -> bool {
        if *self.slots.of(wiki.id).is_building.borrow() {
            return false;
        }
        let update =
            self.attempt(wiki.clone(), Access::Read, (Consumer::Script, false), |_| Ok(()));
        let outcome = timeout(PATIENCE, update).await;
        if matches!(outcome, Ok(Err(Error::FarBehind))) {
            self.start_build(wiki.clone());
        }
        matches!(outcome, Ok(Ok(())))
    }

    /// For a writer that will need it, and should not wait for it with the write lock.
    pub async fn require_index(&self, wiki: &Served) -> Result<()> {
        self.run_in(wiki.clone(), Access::Read, Consumer::Script, |_| Ok(())).await
    }

    pub fn start_build(&self, wiki: Served) {
        let slot = self.slots.of(wiki.id);
        if slot.build_failed_at.lock().is_some_and(|at| at.elapsed() < MINUTE) {
            return;
        }
        let Some(pages) = self.this.upgrade().filter(|_| !slot.is_building.send_replace(true))
        else {
            return;
        };
        tokio::spawn(async move {
            let id = wiki.id.0;
            match pages.attempt(wiki, Access::Read, (Consumer::Script, true), |_| Ok(())).await {
                Ok(()) => tracing::info!(wiki = id, "built a wiki's index"),
                Err(error) => {
                    tracing::warn!(wiki = id, %error, "a wiki's index was not built");
                    *slot.build_failed_at.lock() = Some(Instant::now());
                }
            }
            slot.is_building.send_replace(false);
        });
    }

    pub async fn wait_for_build(&self, wiki: WikiId) -> Result<()> {
        let mut is_building = self.slots.of(wiki).is_building.subscribe();
        let ended = timeout(PATIENCE, is_building.wait_for(|yes| !yes)).await.map(drop);
        ended.map_err(|_| BUILDING.retry_after(PATIENCE).into())
    }

    /// After an upgrade, builds again the indexes that the last release made, one at a time.
    pub async fn rebuild_outdated(self: Arc<Self>, store: Store) -> Result<()> {
        if store.shared().is_some() {
            return Ok(());
        }
        for wiki in store.read(|db| db.wikis()).await? {
            let (id, file) = (wiki.id, self.config().data_dir.index(wiki.id).join(INDEX_FILE));
            let is_outdated = move || Index::is_of_another_format(&file);
            if wiki.upstream.is_none() && spawn_blocking(is_outdated).await.is_ok_and(|yes| yes) {
                self.start_build(Served::whole(wiki.into()));
                while self.wait_for_build(id).await.is_err() {}
            }
        }
        Ok(())
    }
}

/// For the command line. It blocks. If a running server has begun an index, that one stays.
pub fn build(
    data_dir: &DataDir,
    wiki: &Wiki,
    progress: impl Fn(usize, usize) + Sync,
) -> Result<()> {
    let (folder, indexes) = (Folder::of(data_dir, &wiki.slug, wiki.id), data_dir.index(wiki.id));
    make_private_dir(&indexes)?;
    let scratch = private_scratch(&indexes, "build")?;
    let file = scratch.path().join(INDEX_FILE);
    folder.sandbox().writing(scratch.path()).run(|| {
        OpenWiki::open(&folder, &file)?.catch_up(&|done, total| {
            progress(done, total);
            Ok(())
        })
    })?;
    let _ = fs::hard_link(file, indexes.join(INDEX_FILE));
    Ok(())
}
