//! Has a worker answer a read, and repeats the read if its answer cannot be trusted.
//!
//! Otterwiki rewrites files in place. So a read that a write overtook may have seen half a page, or
//! a page that was then refused.

use std::pin::pin;
use std::time::{Duration, Instant};

use tokio::sync::{RwLockReadGuard, oneshot};
use tokio::time::timeout;

use super::pool::Purpose;
use super::queue::QueueKey;
use super::{Error, Inner, Job, MAX_ATTEMPTS, Outcome, ReadSlot};
use crate::repository::Transaction;

/// A read that a write overtook is done again, unless it took longer than this.
const SLOW_READ: Duration = Duration::from_secs(1);
/// A read that is being done again keeps writers out for up to this long.
const MAX_WRITER_DELAY: Duration = Duration::from_millis(250);

impl Inner {
    /// `client` is only watched: if it closes while the read waits for a worker, the read ends.
    pub(super) async fn read(
        &self,
        slot: &ReadSlot,
        job: &Job,
        client: &mut oneshot::Sender<Outcome>,
    ) -> Outcome {
        let pool = &slot.pool;
        let limit = self.settings.timeout;
        let lock = self.locks.of(job.wiki.id());
        self.ensure_awake(pool).await?;

        let mut wiki_ticket = None;
        let mut deaths = 0;
        let mut times_overtaken = 0;
        while deaths < MAX_ATTEMPTS {
            let get_worker = async {
                if wiki_ticket.is_none() {
                    wiki_ticket = Some(pool.reads.join(QueueKey::Wiki).await?);
                }
                // No worker is held while the read waits for the writers that are ahead of it.
                drop(lock.read().await);
                let purpose = Purpose::Read { arrived: slot.arrived };
                let worker = pool.check_out(&self.launchers, purpose).await?;
                Ok::<_, Error>((worker, lock.read().await))
            };
            let (mut worker, no_writers) = tokio::select! {
                ready = timeout(limit, get_worker) => ready.map_err(|_| Error::Busy)??,
                () = client.closed() => return Err(Error::Busy),
            };
            if Transaction::is_open(&pool.folder.repo()) {
                // A rollback has failed. Waking the wiki again retries it.
                self.pools.lock().remove(&job.wiki.id());
                return Err(Error::Down { retry_in: Duration::from_secs(2) });
            }

            let writes_before = lock.writes_begun();
            let rollbacks_before = lock.rollbacks();
            let started = Instant::now();
            let is_repeat = times_overtaken > 0;
            let outcome = if is_repeat {
                with_head_start(no_writers, worker.exchange(job, limit)).await
            } else {
                drop(no_writers);
                worker.exchange(job, limit).await
            };
            let response = match outcome {
                Ok(response) => response,
                Err(Error::Died) => {
                    deaths += 1;
                    continue;
                }
                Err(error) => return Err(error),
            };
            pool.check_in(worker);
            if lock.writes_begun() == writes_before {
                return Ok(response);
            }

            if is_repeat || started.elapsed() > SLOW_READ {
                // Another try might be overtaken too, so this answer stands unless one of the
                // writes that overtook it ends in a rollback.
                drop(timeout(limit, lock.read()).await.map_err(|_| Error::Busy)?);
                if lock.rollbacks() == rollbacks_before {
                    return Ok(response);
                }
            }
            times_overtaken += 1;
            if times_overtaken == MAX_ATTEMPTS {
                return Err(Error::Busy);
            }
        }
        Err(Error::Died)
    }
}

/// Runs `read` to its end, and keeps writers out for the first `MAX_WRITER_DELAY` of it.
async fn with_head_start(
    no_writers: RwLockReadGuard<'_, ()>,
    read: impl Future<Output = Outcome>,
) -> Outcome {
    let mut read = pin!(read);
    if let Ok(outcome) = timeout(MAX_WRITER_DELAY, &mut read).await {
        return outcome;
    }
    drop(no_writers);
    read.await
}
