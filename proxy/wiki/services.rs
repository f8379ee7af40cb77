//! Puts this wing's parts together. They last for as long as the server does, across reloads.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::broadcast;

use super::changes::Writers;
use super::changes::rebase::Rebaser;
use super::changes::recovered::recover_interrupted_writes;
use super::drafts::DraftLender;
use super::excerpts::{ExcerptUpdater, Excerpts};
use super::heads::Heads;
use super::journal::Journal;
use super::live_config::LiveConfig;
use super::preferences::PreferenceCache;
use super::preparing::Preparer;
use super::reading::{JobRunner, Readers, Slots};
use super::settling::Settler;
use crate::base::erased::spawn_blocking;
use crate::repository::{Git, Locks};
use crate::store::{Directory, Store};

/// A wiki that no job has used for this long is closed.
const MAX_IDLE_TIME: Duration = Duration::from_secs(60);
const TIDYING_PERIOD: Duration = Duration::from_secs(10);

pub struct WikiServices {
    pub config: LiveConfig,
    pub git: Git,
    pub heads: Heads,
    pub preparer: Preparer,
    pub readers: Readers,
    pub writers: Writers,
    pub rebaser: Rebaser,
    pub journal: Arc<Journal>,
    pub preferences: Arc<PreferenceCache>,
    pub drafts: DraftLender,
}

impl WikiServices {
    /// Returns once what a crash has left has been settled and recovered.
    pub async fn start(
        config: LiveConfig,
        store: Store,
        directory: Arc<Directory>,
        git: Git,
        locks: Arc<Locks>,
        heads: Heads,
        slots: Arc<Slots>,
    ) -> anyhow::Result<Arc<Self>> {
        let journal = Arc::new(Journal::default());
        let preferences = Arc::new(PreferenceCache::default());
        let excerpts = Arc::new(Excerpts::default());
        let updater = Arc::new(ExcerptUpdater::new(
            config.clone(),
            store.clone(),
            git.clone(),
            locks.clone(),
            journal.clone(),
            preferences.clone(),
        ));
        let settler = Settler {
            config: config.clone(),
            store: store.clone(),
            directory,
            locks: locks.clone(),
            heads: heads.clone(),
        };
        let readers = Readers::new(JobRunner::new(
            config.clone(),
            store.clone(),
            git.clone(),
            locks.clone(),
            heads.clone(),
            slots.clone(),
        ));
        let writers = Writers {
            config: config.clone(),
            store: store.clone(),
            git: git.clone(),
            locks,
            heads: heads.clone(),
            settler: settler.clone(),
            readers: readers.clone(),
            updater: updater.clone(),
            journal: journal.clone(),
            own_writes: broadcast::Sender::new(1024),
        };
        let preparer = Preparer {
            config: config.clone(),
            settler: settler.clone(),
            heads: heads.clone(),
            preferences: preferences.clone(),
            excerpts: excerpts.clone(),
            updater,
        };

        settler.settle_all().await?;
        if heads.are_on_this_disk() {
            recover_interrupted_writes(&writers).await?;
            let index_builds = readers.index_builds().clone();
            let store = store.clone();
            tokio::spawn(async move { index_builds.rebuild_outdated(&store).await });
        }
        let rebaser = Rebaser { readers: readers.clone(), excerpts: excerpts.clone() };
        let drafts = DraftLender::new(store);
        let services = Arc::new(Self {
            config,
            git,
            heads,
            preparer,
            readers,
            writers,
            rebaser,
            journal,
            preferences,
            drafts,
        });
        tokio::spawn(keep_tidy(Arc::downgrade(&services), slots));
        Ok(services)
    }
}

/// Closes idle wikis, and holds replicas and excerpts to their budgets, until the server stops.
async fn keep_tidy(services: Weak<WikiServices>, slots: Arc<Slots>) {
    while let Some(services) = services.upgrade() {
        slots.close_idle_for(MAX_IDLE_TIME);
        let trim = move || {
            services.heads.trim();
            services.preparer.excerpts.trim(services.config.get().excerpt_bytes);
        };
        let _ = spawn_blocking(trim).await;
        tokio::time::sleep(TIDYING_PERIOD).await;
    }
}
