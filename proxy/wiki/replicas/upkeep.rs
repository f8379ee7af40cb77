//! Keeps the bucket in order: few packs for each wiki, and none that nothing refers to.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::base::clock::{HOUR, days};
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::jobs::{BackgroundJob, Next};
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
    const KIND: &str = "merge";
    const AT_ONCE: usize = 1;
    const LONGEST_PAUSE: Duration = HOUR;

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
    const KIND: &str = "packs";
    const AT_ONCE: usize = 1;
    const LONGEST_PAUSE: Duration = HOUR;

    async fn run(&self, _: WikiId) -> Next {
        let mut removed = 0;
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
