//! Builds a large index where no request waits for it: at import, or in the background.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::Snapshot;
use super::job_runner::{JobKind, JobRunner, Patience};
use super::open_wiki::{INDEX_FILE, OpenWiki};
use crate::base::clock::MINUTE;
use crate::base::erased::{Erased, spawn_blocking};
use crate::base::names::RepositoryId;
use crate::base::private_files::{make_private_dir, private_scratch};
use crate::config::data_dir::DataDir;
use crate::repository::Folder;
use crate::search::index::Index;
use crate::store::{Store, Wiki};
use crate::web::Refusal;
use crate::wiki::{Error, Result, ServedRepository};

/// How long a request waits for a build to end, and how long a browser's request waits for the jobs
/// ahead of it.
const MAX_WAIT: Duration = Duration::from_secs(5);

const BEING_BUILT: Refusal = Refusal::fixed(
    StatusCode::SERVICE_UNAVAILABLE,
    "The wiki is being indexed",
    "Nothing was changed. That takes under a minute for most wikis: try again shortly.",
);

#[derive(Clone)]
pub struct IndexBuilds {
    pub(in crate::wiki) runner: Arc<JobRunner>,
}

impl IndexBuilds {
    /// Makes an `attempt` at a job, and another if the first could not begin: because the index had
    /// to be built, or because another gateway's write came first.
    pub async fn with_second_try<Attempt: Future<Output = Result<Erased>>>(
        &self,
        served: &ServedRepository,
        attempt: impl Fn(Patience) -> Attempt,
    ) -> Result<Erased> {
        self.wait_for_build(served.id()).await?;
        let patience = match attempt(Patience::OfARequest).await {
            Err(Error::FarBehind) => {
                self.start_build(served);
                // If the build fails, the job builds the index itself, and so meets the cause.
                Patience::Unlimited
            }
            Err(Error::Overtaken) => Patience::OfARequest,
            outcome => return outcome,
        };
        self.wait_for_build(served.id()).await?;
        attempt(patience).await
    }

    /// Brings the index up to date if that is quick. Returns whether it has every write so far, so
    /// that a worker may use it.
    pub async fn update_for_a_worker(&self, served: &ServedRepository) -> bool {
        if *self.runner.slots.of(served.id()).is_building.borrow() {
            return false;
        }
        match timeout(MAX_WAIT, self.catch_up(served, Patience::OfARequest)).await {
            Ok(Ok(())) => true,
            Ok(Err(Error::FarBehind)) => {
                self.start_build(served);
                false
            }
            _ => false,
        }
    }

    /// After an upgrade, builds again the indexes that are of another format, one at a time.
    pub(in crate::wiki) async fn rebuild_outdated(&self, store: &Store) -> Result<()> {
        for wiki in store.read(|db| db.wikis()).await? {
            let config = self.runner.config.get();
            let file = config.data_dir.index(wiki.id).join(INDEX_FILE);
            let is_outdated = move || Index::is_of_another_format(&file);
            if wiki.upstream.is_none() && matches!(spawn_blocking(is_outdated).await, Ok(true)) {
                let served = ServedRepository::whole(Arc::new(wiki), &config.data_dir);
                self.start_build(&served);
                while self.wait_for_build(served.id()).await.is_err() {}
            }
        }
        Ok(())
    }

    /// The index catches up before any job, so this runs a job that does nothing.
    async fn catch_up(&self, served: &ServedRepository, patience: Patience) -> Result<()> {
        let do_nothing = Arc::new(Mutex::new(|_: &Snapshot<'_>| Ok(Erased::new(()))));
        self.runner.read(served, JobKind::Read, patience, do_nothing).await?;
        Ok(())
    }

    /// Does nothing if a build is running, or if one has failed within the last minute.
    fn start_build(&self, served: &ServedRepository) {
        let slot = self.runner.slots.of(served.id());
        if slot.build_failed_at.lock().is_some_and(|failed_at| failed_at.elapsed() < MINUTE) {
            return;
        }
        let was_building = slot.is_building.send_replace(true);
        if was_building {
            return;
        }
        let builds = self.clone();
        let served = served.clone();
        tokio::spawn(async move {
            let wiki = served.wiki().id.0;
            match builds.catch_up(&served, Patience::Unlimited).await {
                Ok(()) => tracing::info!(wiki, "built a wiki's index"),
                Err(error) => {
                    tracing::warn!(wiki, %error, "a wiki's index was not built");
                    *slot.build_failed_at.lock() = Some(Instant::now());
                }
            }
            slot.is_building.send_replace(false);
        });
    }

    async fn wait_for_build(&self, repository: RepositoryId) -> Result<()> {
        let mut is_building = self.runner.slots.of(repository).is_building.subscribe();
        let has_ended = timeout(MAX_WAIT, is_building.wait_for(|is_building| !is_building));
        if has_ended.await.is_err() {
            return Err(BEING_BUILT.retry_after(MAX_WAIT).into());
        }
        Ok(())
    }
}

/// Builds a wiki's index for the command line. If a running server has begun one, that one stays.
/// `progress` is told how many commits and files have been read, and of how many. It blocks.
pub fn build(
    data_dir: &DataDir,
    wiki: &Wiki,
    progress: impl Fn(usize, usize) + Sync,
) -> Result<()> {
    let folder = Folder::of(data_dir, &wiki.slug, wiki.id);
    let indexes = data_dir.index(wiki.id);
    make_private_dir(&indexes)?;
    let scratch = private_scratch(&indexes, "build")?;
    let file = scratch.path().join(INDEX_FILE);
    folder.sandbox().writing(scratch.path()).run(|| {
        OpenWiki::open(&folder, &file)?.catch_up(&|done, total| {
            progress(done, total);
            Ok(())
        })
    })?;
    // Unlike a rename, a link replaces nothing.
    let _ = fs::hard_link(file, indexes.join(INDEX_FILE));
    Ok(())
}
