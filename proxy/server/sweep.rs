//! Removes what has expired: at each start, and then every hour.

use std::time::Duration;

use crate::base::clock::{HOUR, Time};
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::jobs::{BackgroundJob, Next};
use crate::platform::{admission, drafts, wikis};
use crate::store::{self, Store};
use crate::wiki::live_config::LiveConfig;

pub struct Sweep {
    pub store: Store,
    pub config: LiveConfig,
}

impl BackgroundJob for Sweep {
    const KIND: &str = "sweep";
    const AT_ONCE: usize = 1;
    const LONGEST_PAUSE: Duration = HOUR;

    async fn run(&self, _: WikiId) -> Next {
        let (config, store, now) = (self.config.get(), self.store.clone(), Time::now());
        let swept = spawn_blocking(move || {
            store.write_blocking(|db| db.sweep(now))?;
            while store
                .write_blocking(|db| db.delete_events_before(now - config.audit_retention))?
            {
            }
            store
                .shared()
                .map(|shared| shared.ask_blocking(|db| db.sweep_notes(now)))
                .transpose()?;
            admission::review(&store, &config.auth, now)?;
            store::remove_old_copies(&config.data_dir.database()).map_err(anyhow::Error::from)?;
            wikis::put_folders_back(&store, &config.data_dir)?;
            drafts::sweep(&store, &config.data_dir)?;
            wikis::purge(&store, &config.data_dir, now)
        });
        if let Ok(Err(error)) = swept.await {
            tracing::warn!(error = format!("{error:#}"), "what has expired was not all removed");
        }
        Next::After(HOUR)
    }
}
