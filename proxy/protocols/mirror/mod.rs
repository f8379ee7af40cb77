//! Keeps a wiki and its git remote in step, in the background. Nothing is ever forced.

mod client;
mod program;
mod reconciling;
pub mod ssh;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

pub use client::address_of;
use parking_lot::Mutex;
use reconciling::{Reconciler, StoredMirror, outcome};
use tokio::sync::Semaphore;

use crate::base::clock::{HOUR, MINUTE, Time};
use crate::base::names::{UserId, WikiId};
use crate::guard::permit::authorize_mirror;
use crate::jobs::{BackgroundJob, Backoff, JobKind, Next};
use crate::store::{self, MirrorState, Store};
use crate::wiki::WikiServices;

const AT_ONCE_FOR_A_USER: usize = 2;

pub struct Mirrors {
    store: Store,
    wikis: Arc<WikiServices>,
    reconciler: Reconciler,
    limits_by_user: Mutex<HashMap<UserId, Arc<Semaphore>>>,
}

impl BackgroundJob for Mirrors {
    type Subject = WikiId;

    const KIND: JobKind = JobKind::Mirror;
    const AT_ONCE: usize = 8;
    const BACKOFF: Backoff = Backoff::doubling_to(MINUTE.saturating_mul(15));

    fn quiet_period(&self) -> Duration {
        self.wikis.config.get().mirror.quiet_period
    }

    /// One person's slow remotes must not take every turn.
    async fn group_limit(&self, wiki: WikiId) -> Option<Arc<Semaphore>> {
        let Ok(Some(mirror)) = self.store.read(move |db| db.mirror(wiki)).await else {
            return None;
        };
        let new_limit = || Semaphore::new(AT_ONCE_FOR_A_USER).into();
        Some(self.limits_by_user.lock().entry(mirror.user).or_insert_with(new_limit).clone())
    }

    async fn run(&self, wiki: WikiId) -> Next {
        self.run_and_report(wiki).await.unwrap_or_else(|error| {
            tracing::error!(wiki = wiki.0, %error, "a mirror's state could not be read or saved");
            Next::Retry
        })
    }
}

impl Mirrors {
    pub fn new(store: Store, wikis: Arc<WikiServices>) -> Self {
        let reconciler = Reconciler::new(store.clone(), wikis.clone());
        Self { store, wikis, reconciler, limits_by_user: Mutex::default() }
    }

    async fn run_and_report(&self, id: WikiId) -> store::Result<Next> {
        let Some(StoredMirror { wiki, user, mirror }) = StoredMirror::load(&self.store, id).await?
        else {
            self.reconciler.forget(id);
            return Ok(Next::Stop);
        };
        let config = self.wikis.config.get();
        let slug = wiki.slug.clone();
        let result = match authorize_mirror(wiki, user, &mirror, &config) {
            Err(refusal) => outcome(MirrorState::Paused, refusal.to_string()),
            Ok(permit) => {
                self.reconciler.reconcile(&config, permit, &mirror).await.unwrap_or_else(|error| {
                    tracing::warn!(wiki = %slug, error = format!("{error:#}"), "a mirror failed");
                    outcome(MirrorState::Failed, format!("It will be tried again: {error}"))
                })
            }
        };
        let next = match result.state {
            MirrorState::Failed => Next::Retry,
            MirrorState::Waiting => Next::Again,
            _ if mirror.pull => Next::Rest(config.mirror.pull_interval),
            _ => Next::Rest(HOUR),
        };
        self.store
            .write(move |db| db.note_mirror_run(&mirror.version, id, &result, Time::now()))
            .await?;
        Ok(next)
    }
}
