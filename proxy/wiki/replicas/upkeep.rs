//! Keeps the bucket in order: few packs for each wiki, and none that nothing refers to.

use std::path::PathBuf;
use std::sync::Arc;

use crate::base::clock::{HOUR, days};
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::jobs::{BackgroundJob, Backoff, JobKind, Next, Platform};
use crate::repository::{Git, replica};
use crate::store::shared::Shared;

/// Merges a wiki's packs. The database asks for this job after every 16th write.
#[derive(Clone)]
pub struct PackMerging {
    pub git: Git,
    pub shared: Arc<Shared>,
    pub scratch: PathBuf,
}

impl BackgroundJob for PackMerging {
    type Subject = WikiId;

    const KIND: JobKind = JobKind::PackMerging;
    const AT_ONCE: usize = 1;
    const BACKOFF: Backoff = Backoff::doubling_to(HOUR);

    async fn run(&self, wiki: WikiId) -> Next {
        let Self { git, shared, scratch } = self.clone();
        let merge = move || replica::merge_packs(&git, &shared, wiki, &scratch);
        match spawn_blocking(merge).await.map_err(anyhow::Error::from).flatten() {
            Ok(()) => Next::Stop,
            Err(error) => {
                let error = format!("{error:#}");
                tracing::warn!(wiki = wiki.0, error, "packs were not merged");
                Next::Retry
            }
        }
    }
}

/// Removes the packs that no wiki refers to, once a day.
pub struct PackSweep {
    pub shared: Arc<Shared>,
}

impl BackgroundJob for PackSweep {
    type Subject = Platform;

    const KIND: JobKind = JobKind::PackSweep;
    const AT_ONCE: usize = 1;
    const BACKOFF: Backoff = Backoff::doubling_to(HOUR);

    async fn run(&self, _: Platform) -> Next {
        let mut removed = 0;
        // The bucket has 256 folders of packs.
        for folder in 0..=u8::MAX {
            let shared = self.shared.clone();
            let sweep = move || shared.sweep_packs(folder);
            match spawn_blocking(sweep).await.map_err(anyhow::Error::from).flatten() {
                Ok(count) => removed += count,
                Err(error) => {
                    let error = format!("{error:#}");
                    tracing::warn!(error, "unused packs were not all removed");
                    return Next::Retry;
                }
            }
        }
        tracing::info!(removed, "removed unused packs");
        Next::After(days(1))
    }
}
