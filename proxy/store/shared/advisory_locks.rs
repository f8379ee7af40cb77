//! Advisory locks by which gateways keep from doing the same work at the same time.
//!
//! Such a lock only spares work. Nothing may count on it for safety, since it can be lost, or not
//! got.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use super::pool::Pool;
use super::{Shared, io};
use crate::store::Result;

/// How long to wait for room, when this gateway's locks have all the connections that they may.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(2);
/// How often the holder of a lock shows the server that it is alive.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// An advisory lock, held until this is dropped. It is lost if the process stands still for 5
/// seconds.
pub struct AdvisoryLock {
    _end_on_drop: oneshot::Sender<()>,
}

impl Shared {
    /// Waits for those who are ahead for `key`, on any gateway. After 20 seconds, or if the
    /// database fails, it returns a value that holds no lock.
    pub async fn advisory_lock(&self, key: i64) -> Result<AdvisoryLock> {
        let pool = self.opened()?.pool.clone();
        let (stop_waiting, wait_is_over) = oneshot::channel();
        let (release, released) = oneshot::channel();
        let room = self.room_for_locks.clone();
        io::detach(hold_lock(pool, room, key, stop_waiting, released));
        let _ = wait_is_over.await;
        Ok(AdvisoryLock { _end_on_drop: release })
    }
}

/// Holds the lock on `key`, with a connection that does nothing else, until it is `released`.
/// `stop_waiting` is dropped as soon as the lock has been got, or cannot be.
async fn hold_lock(
    pool: Pool,
    room: Arc<Semaphore>,
    key: i64,
    stop_waiting: oneshot::Sender<()>,
    mut released: oneshot::Receiver<()>,
) -> Result<()> {
    let Ok(_permit) = timeout(WAIT_FOR_ROOM, room.acquire()).await else { return Ok(()) };
    let mut lease = pool.lease().await?;
    let lock = format!(
        "BEGIN; SET LOCAL lock_timeout = '20s';
         SET LOCAL idle_in_transaction_session_timeout = '5s';
         SELECT pg_advisory_xact_lock({key})"
    );
    lease.connection().batch(&lock).await?;
    drop(stop_waiting);
    while timeout(HEARTBEAT_INTERVAL, &mut released).await.is_err() {
        lease.connection().batch("SELECT").await?;
    }
    lease.connection().batch("ROLLBACK").await?;
    lease.give_back();
    Ok(())
}
