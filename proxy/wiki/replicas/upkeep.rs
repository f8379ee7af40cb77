//! Keeps the bucket in order: few packs for each wiki, and none that nothing refers to.

use std::sync::Arc;
use std::time::Duration;

use crate::base::clock::{HOUR, days};
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::jobs::{BackgroundJob, Next};
use crate::repository::replica;
use crate::store::shared::Shared;
use crate::wiki::Pages;

/// The database asks for it after every 16th write.
pub struct PackMerging(pub Arc<Pages>, pub Arc<Shared>);

impl BackgroundJob for PackMerging {
    const KIND: &str = "merge";
    const AT_ONCE: usize = 1;
    const LONGEST_PAUSE: Duration = HOUR;

    async fn run(&self, wiki: WikiId) -> Next {
        let (git, scratch, shared) =
            (self.0.git().clone(), self.0.config().data_dir.run(), self.1.clone());
        let merged =
            spawn_blocking(move || replica::merge_packs(&git, &shared, wiki, &scratch)).await;
        merged.map_err(anyhow::Error::from).flatten().map_or_else(
            |error| {
                tracing::warn!(
                    wiki = wiki.0,
                    error = format!("{error:#}"),
                    "packs were not merged"
                );
                Next::Retry
            },
            |()| Next::Stop,
        )
    }
}

pub struct PackSweep(pub Arc<Shared>);

impl BackgroundJob for PackSweep {
    const KIND: &str = "packs";
    const AT_ONCE: usize = 1;
    const LONGEST_PAUSE: Duration = HOUR;

    async fn run(&self, _: WikiId) -> Next {
        let mut removed = 0;
        for folder in 0..=u8::MAX {
            let shared = self.0.clone();
            let swept = spawn_blocking(move || shared.sweep_packs(folder)).await;
            match swept.map_err(anyhow::Error::from).flatten() {
                Ok(count) => removed += count,
                Err(error) => {
                    tracing::warn!(
                        error = format!("{error:#}"),
                        "unused packs were not all removed"
                    );
                    return Next::Retry;
                }
            }
        }
        tracing::info!(removed, "removed unused packs");
        Next::After(days(1))
    }
}
