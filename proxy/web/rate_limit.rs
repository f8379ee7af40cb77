//! Limits on how often one client, or one user, may do something.
//!
//! The `governor` crate is not used: it keeps any number of keys, and a reload could not change its
//! quota.

use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quick_cache::sync::Cache;

use super::Refusal;
use crate::base::clock::MINUTE;

/// How many keys a limiter remembers, which bounds its memory. A forgotten key starts afresh.
const MAX_KEYS: usize = 50_000;

/// Allows each key a burst of one minute's quota, and then an even pace. This is the generic cell
/// rate algorithm (GCRA).
pub struct RateLimiter<K> {
    /// When each key will have its whole quota again. Every use moves this time on, and a use that
    /// would move it more than a minute into the future is refused.
    refilled_at: Cache<K, Arc<Mutex<Instant>>>,
}

impl<K: Eq + Hash + Clone> Default for RateLimiter<K> {
    fn default() -> Self {
        Self { refilled_at: Cache::new(MAX_KEYS) }
    }
}

impl<K: Eq + Hash + Clone> RateLimiter<K> {
    /// Whether `spend` would refuse.
    pub fn is_spent(&self, key: &K, per_minute: u64, now: Instant) -> bool {
        let Some(refilled_at) = self.refilled_at.get(key) else { return false };
        *refilled_at.lock() + time_per_use(per_minute) > now + MINUTE
    }

    /// Counts one use by `key`, or refuses it and says how long to wait.
    pub fn spend(&self, key: &K, per_minute: u64, now: Instant) -> Result<(), Refusal> {
        let full_quota = || Ok::<_, Infallible>(Arc::new(Mutex::new(now)));
        let Ok(refilled_at) = self.refilled_at.get_or_insert_with(key, full_quota);
        let mut refilled_at = refilled_at.lock();
        let after_this_use = now.max(*refilled_at) + time_per_use(per_minute);
        let latest_allowed = now + MINUTE;
        if after_this_use > latest_allowed {
            return Err(Refusal::TOO_OFTEN.retry_after(after_this_use - latest_allowed));
        }
        *refilled_at = after_this_use;
        Ok(())
    }
}

/// Returns how long the quota takes to regain one use.
fn time_per_use(per_minute: u64) -> Duration {
    Duration::from_nanos(MINUTE.as_nanos() as u64 / per_minute.max(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_spent_at_once_and_comes_back_evenly() {
        let rate = RateLimiter::default();
        let start = Instant::now();
        let spent = |key, seconds| {
            let now = start + Duration::from_secs(seconds);
            (0..100).filter(|_| rate.spend(&key, 6, now).is_ok()).count()
        };
        assert_eq!(
            [spent(1, 0), spent(2, 0), spent(1, 9), spent(1, 20), spent(1, 999)],
            [6, 6, 0, 2, 6]
        );
    }
}
