//! Removes what has expired: at each start, and then every hour.

use crate::base::clock::{HOUR, Time};
use crate::base::erased::spawn_blocking;
use crate::config::Config;
use crate::jobs::{BackgroundJob, Backoff, JobKind, Next, Platform};
use crate::platform::{self, admission, drafts, wikis};
use crate::repository::WikiFolders;
use crate::store::{self, Store};
use crate::wiki::live_config::LiveConfig;

pub struct Sweep {
    pub store: Store,
    pub config: LiveConfig,
}

impl BackgroundJob for Sweep {
    type Subject = Platform;

    const KIND: JobKind = JobKind::Sweep;
    const AT_ONCE: usize = 1;
    const BACKOFF: Backoff = Backoff::doubling_to(HOUR);

    async fn run(&self, _: Platform) -> Next {
        let config = self.config.get();
        let store = self.store.clone();
        let now = Time::now();
        if let Ok(Err(error)) = spawn_blocking(move || sweep(&store, &config, now)).await {
            tracing::warn!(error = format!("{error:#}"), "what has expired was not all removed");
        }
        Next::After(HOUR)
    }
}

fn sweep(store: &Store, config: &Config, now: Time) -> platform::Result<()> {
    store.write_blocking(|db| db.sweep(now))?;
    // Old audit events go a batch at a time, so that other writes get their turn in between.
    while store.write_blocking(|db| db.delete_events_before(now - config.audit_retention))? {}
    store.notes().sweep(now)?;
    admission::review(store, &config.auth, now)?;
    store::remove_old_copies(&config.data_dir.database()).map_err(anyhow::Error::from)?;
    WikiFolders::of(&config.data_dir).put_strays_back(store)?;
    drafts::sweep(store, &config.data_dir)?;
    wikis::purge(store, &config.data_dir, now)
}
