//! Work that follows a wiki's changes in the background. A wiki that has none has no task.

mod claims;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use crate::base::names::WikiId;
use crate::store::Store;
use crate::store::shared::Shared;

/// A wiki that is never quiet still gets a run, after this many quiet periods.
const LONGEST_GATHERING: u32 = 12;
const FIRST_PAUSE: Duration = Duration::from_secs(1);

pub trait BackgroundJob: Send + Sync + 'static {
    /// Its name in the table of jobs.
    const KIND: &str;
    /// How many wikis are worked on at a time.
    const AT_ONCE: usize;
    /// The pause after a failure doubles up to this.
    const LONGEST_PAUSE: Duration;

    /// Writes that come closer together than this are followed by one run.
    fn quiet_period(&self) -> Duration {
        Duration::from_millis(500)
    }

    /// Waited for before a turn, and held through it.
    fn queue(&self, _wiki: WikiId) -> impl Future<Output = Option<OwnedSemaphorePermit>> + Send {
        async { None }
    }

    fn run(&self, wiki: WikiId) -> impl Future<Output = Next> + Send;
}

pub enum Next {
    /// There is more to do, once the other wikis have had their turn.
    Again,
    /// When the wiki changes, or after this long.
    Rest(Duration),
    /// After a pause, which a change does not shorten.
    Retry,
    /// After this long, which a change does not shorten.
    After(Duration),
    /// This wiki has no such work any more.
    Stop,
}

pub struct Scheduler<C> {
    pub job: C,
    wikis: Mutex<HashMap<WikiId, Arc<Signals>>>,
    turns: Arc<Semaphore>,
    /// Set among several gateways, where `wikis` stays empty.
    shared: Option<Arc<Shared>>,
    may_have_work: Notify,
}

#[derive(Default)]
struct Signals {
    changed: Notify,
    asked: Notify,
}

impl<C: BackgroundJob> Scheduler<C> {
    pub fn start(job: C, store: &Store, mut changes: Receiver<WikiId>) -> Arc<Self> {
        let all = Arc::new(Self {
            job,
            wikis: Mutex::default(),
            turns: Semaphore::new(C::AT_ONCE).into(),
            shared: store.shared().cloned(),
            may_have_work: Notify::new(),
        });
        let scheduler = all.clone();
        if let Some(shared) = store.shared() {
            tokio::spawn(scheduler.claim_jobs(shared.clone()));
            return all;
        }
        tokio::spawn(async move {
            loop {
                let (change, wikis) = (changes.recv().await, scheduler.wikis.lock());
                match change {
                    Ok(wiki) => {
                        wikis.get(&wiki).into_iter().for_each(|one| one.changed.notify_one())
                    }
                    Err(RecvError::Lagged(_)) => {
                        wikis.values().for_each(|one| one.changed.notify_one())
                    }
                    Err(RecvError::Closed) => return,
                }
            }
        });
        all
    }

    /// Runs it for this wiki now, and from now on.
    pub fn ask(self: &Arc<Self>, wiki: WikiId) {
        if let Some(shared) = &self.shared {
            return self.ask_the_database(shared, Some(wiki));
        }
        let mut wikis = self.wikis.lock();
        match wikis.get(&wiki) {
            Some(signals) => signals.asked.notify_one(),
            None => {
                _ = tokio::spawn(self.clone().follow(wiki, wikis.entry(wiki).or_default().clone()))
            }
        }
    }

    pub fn follows(&self, wiki: WikiId) -> bool {
        self.wikis.lock().contains_key(&wiki)
    }

    /// As when the config has changed.
    pub fn ask_all(self: &Arc<Self>) {
        if let Some(shared) = &self.shared {
            return self.ask_the_database(shared, None);
        }
        self.wikis.lock().values().for_each(|signals| signals.asked.notify_one());
    }

    async fn follow(self: Arc<Self>, wiki: WikiId, signals: Arc<Signals>) {
        let mut pause = FIRST_PAUSE;
        loop {
            let turn = (self.job.queue(wiki).await, self.turns.acquire().await);
            let next = self.job.run(wiki).await;
            drop(turn);
            let last_pause = std::mem::replace(&mut pause, FIRST_PAUSE);
            let wait = async {
                match next {
                    Next::Rest(longest) => {
                        let changes_within =
                            async |time| timeout(time, signals.changed.notified()).await.is_ok();
                        if changes_within(longest).await {
                            let quiet = self.job.quiet_period();
                            let gather = async { while changes_within(quiet).await {} };
                            let _ = timeout(quiet * LONGEST_GATHERING, gather).await;
                        }
                    }
                    Next::After(pause) => sleep(pause).await,
                    Next::Retry => sleep(last_pause).await,
                    Next::Again | Next::Stop => {}
                }
            };
            match next {
                Next::Retry => pause = (last_pause * 2).min(C::LONGEST_PAUSE),
                Next::Stop if self.leave(wiki, &signals) => return,
                _ => {}
            }
            tokio::select! { () = wait => {}, () = signals.asked.notified() => {} }
        }
    }

    /// Not if it was asked for while it ran: it may have been set up again since.
    fn leave(&self, wiki: WikiId, signals: &Signals) -> bool {
        let mut wikis = self.wikis.lock();
        signals.asked.notified().now_or_never().is_none() && wikis.remove(&wiki).is_some()
    }
}
