//! Claims the jobs of one kind as they become due, and runs them.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::FutureExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::sleep;

use super::job::{BackgroundJob, Next};
use super::queue::{JobQueue, POLL_INTERVAL};
use crate::base::clock::HOUR;
use crate::store::{Claim, Release};

/// A runner that nothing wakes looks at the table after this long, in case the clock has been set.
const MAX_SLEEP: Duration = HOUR;

pub struct Runner<J> {
    queue: Arc<JobQueue>,
    job: Arc<J>,
    /// It has a permit for each job that may run at a time.
    turns: Arc<Semaphore>,
}

pub(super) enum Found<S> {
    Job(Claim<S>),
    /// No job can be claimed for this long, unless one is asked for.
    NothingFor(Duration),
}

/// What a job holds while it runs.
struct Permits {
    _turn: OwnedSemaphorePermit,
    _in_group: Option<OwnedSemaphorePermit>,
}

impl<J: BackgroundJob> Runner<J> {
    /// Runs the jobs of this kind from now on.
    pub fn start(queue: &Arc<JobQueue>, job: Arc<J>) {
        tokio::spawn(Arc::new(Self::new(queue, job)).keep_claiming());
    }

    pub(super) fn new(queue: &Arc<JobQueue>, job: Arc<J>) -> Self {
        Self { queue: queue.clone(), job, turns: Semaphore::new(J::AT_ONCE).into() }
    }

    async fn keep_claiming(self: Arc<Self>) {
        let mut was_failing = false;
        while let Ok(turn) = self.turns.clone().acquire_owned().await {
            let found = self.claim().await;
            if let Err(error) = &found
                && !was_failing
            {
                tracing::warn!(kind = J::KIND.as_str(), %error, "jobs cannot be claimed");
            }
            was_failing = found.is_err();
            match found.unwrap_or(Found::NothingFor(POLL_INTERVAL)) {
                Found::Job(claim) => {
                    tokio::spawn(self.clone().run(claim, turn));
                }
                Found::NothingFor(wait) => {
                    drop(turn);
                    self.queue.wait_for_work(J::KIND, wait.min(MAX_SLEEP)).await;
                }
            }
        }
    }

    pub(super) async fn claim(&self) -> Result<Found<J::Subject>> {
        if !self.job.is_on() {
            return Ok(Found::NothingFor(MAX_SLEEP));
        }
        self.queue.resume().await?;
        // The table is read first, so that a queue with nothing due costs no write.
        let table = &self.queue.table;
        let wait = table.read(|db| db.time_until_job(J::KIND)).await?.unwrap_or(MAX_SLEEP);
        if !wait.is_zero() {
            return Ok(Found::NothingFor(wait));
        }
        let quiet_period = self.job.quiet_period();
        match table.write(move |db| db.claim_job(J::KIND, quiet_period)).await? {
            Some(claim) => Ok(Found::Job(claim)),
            // Another gateway was quicker, or holds the row's lock.
            None => Ok(Found::NothingFor(POLL_INTERVAL)),
        }
    }

    async fn run(self: Arc<Self>, claim: Claim<J::Subject>, turn: OwnedSemaphorePermit) {
        let run_and_release = async {
            let _permits = self.wait_for_group(claim.subject, turn).await;
            // A job that panics must not keep its claim.
            let outcome = AssertUnwindSafe(self.job.run(claim.subject)).catch_unwind().await;
            self.release(claim, outcome.unwrap_or(Next::Retry)).await;
        };
        tokio::select! {
            () = run_and_release => {}
            () = self.keep_renewing(claim) => {}
        }
        self.queue.wake(J::KIND);
    }

    /// Waits until the job's group has room. Meanwhile its turn goes to other jobs.
    async fn wait_for_group(
        &self,
        subject: J::Subject,
        turn: OwnedSemaphorePermit,
    ) -> Option<Permits> {
        let Some(group) = self.job.group_limit(subject).await else {
            return Some(Permits { _turn: turn, _in_group: None });
        };
        if let Ok(in_group) = group.clone().try_acquire_owned() {
            return Some(Permits { _turn: turn, _in_group: Some(in_group) });
        }
        drop(turn);
        let in_group = group.acquire_owned().await.ok()?;
        let turn = self.turns.clone().acquire_owned().await.ok()?;
        Some(Permits { _turn: turn, _in_group: Some(in_group) })
    }

    async fn keep_renewing(&self, claim: Claim<J::Subject>) {
        loop {
            sleep(claim.lease / 3).await;
            // If every renewal fails, the claim lapses, and another gateway takes the job.
            let _ = self.queue.table.write(move |db| db.renew_claim(claim)).await;
        }
    }

    /// It tries until the database answers, since a lone gateway's claim does not lapse.
    pub(super) async fn release(&self, claim: Claim<J::Subject>, next: Next) {
        let release = match next {
            Next::Again => Release::After(Duration::ZERO),
            Next::Rest(max_rest) => Release::Rest(max_rest),
            Next::Retry => Release::AfterAFailure(J::BACKOFF.pause(claim.failures)),
            Next::After(pause) => Release::After(pause),
            Next::Stop => Release::Never,
        };
        while self.queue.table.write(move |db| db.release_claim(claim, release)).await.is_err() {
            sleep(POLL_INTERVAL).await;
        }
    }
}
