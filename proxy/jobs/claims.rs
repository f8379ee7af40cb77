//! Among several gateways a job is a row, and whichever claims it runs it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{BackgroundJob, FIRST_PAUSE, Next, Scheduler};
use crate::store::shared::{Claim, Release, Shared};

const POLL: Duration = Duration::from_secs(1);

impl<C: BackgroundJob> Scheduler<C> {
    pub(super) async fn claim_jobs(self: Arc<Self>, shared: Arc<Shared>) {
        while let Ok(turn) = self.turns.clone().acquire_owned().await {
            let quiet = self.job.quiet_period();
            let Ok(Some(claim)) = shared.ask(move |db| db.claim_job(C::KIND, quiet)).await else {
                drop(turn);
                let _ = timeout(POLL, self.may_have_work.notified()).await;
                continue;
            };
            let (scheduler, shared) = (self.clone(), shared.clone());
            tokio::spawn(async move {
                let renew = async {
                    loop {
                        sleep(Claim::LASTS / 3).await;
                        let _ = shared.ask(move |db| db.renew_claim(claim)).await;
                    }
                };
                let next = tokio::select! { next = scheduler.run_claimed(claim) => next, never = renew => never };
                // If this fails, the claim lapses.
                let _ = shared.ask(move |db| db.release_claim(claim, next)).await;
                drop(turn);
                scheduler.may_have_work.notify_one();
            });
        }
    }

    async fn run_claimed(&self, Claim { wiki, failures, .. }: Claim) -> Release {
        // One that must queue would keep its turn from the others.
        let Ok(_place) = timeout(POLL, self.job.queue(wiki)).await else {
            return Release::After(POLL * 5);
        };
        match self.job.run(wiki).await {
            Next::Again => Release::After(Duration::ZERO),
            Next::Rest(longest) => Release::Rest(longest),
            Next::Retry => Release::AfterAFailure(
                (FIRST_PAUSE * (1 << failures.min(16))).min(C::LONGEST_PAUSE),
            ),
            Next::After(pause) => Release::After(pause),
            Next::Stop => Release::Never,
        }
    }

    /// For one job, or for all of this kind.
    pub(super) fn ask_the_database(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        wiki: Option<crate::base::names::WikiId>,
    ) {
        let (scheduler, shared) = (self.clone(), shared.clone());
        tokio::spawn(async move {
            let ask = move |db: &crate::store::Db<'_>| match wiki {
                Some(wiki) => db.ask_for_job(C::KIND, wiki),
                None => db.ask_for_jobs(C::KIND),
            };
            match shared.ask(ask).await {
                Ok(()) => scheduler.may_have_work.notify_one(),
                Err(error) => tracing::warn!(kind = C::KIND, %error, "a job was not asked for"),
            }
        });
    }
}
