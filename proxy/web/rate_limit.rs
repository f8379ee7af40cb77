//! Limits on how often one client, or one user, may do something.
//!
//! Not `governor`, which keeps any number of keys, and whose quota a reload could not change.

use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quick_cache::sync::Cache;

use super::Refusal;
use crate::base::clock::MINUTE;

/// Bounds the memory. A key that is forgotten starts afresh.
const KEYS: usize = 50_000;

/// Allows a burst of one minute's quota, and then an even pace (GCRA).
pub struct RateLimiter<K> {
    /// When each key will have its whole share again.
    rested_at: Cache<K, Arc<Mutex<Instant>>>,
}

impl<K: Eq + Hash + Clone> Default for RateLimiter<K> {
    fn default() -> Self {
        Self { rested_at: Cache::new(KEYS) }
    }
}

impl<K: Eq + Hash + Clone> RateLimiter<K> {
    /// Whether `spend` would refuse.
    pub fn is_spent(&self, key: &K, per_minute: u64, now: Instant) -> bool {
        self.rested_at.get(key).is_some_and(|at| *at.lock() + cost(per_minute) > now + MINUTE)
    }

    pub fn spend(&self, key: &K, per_minute: u64, now: Instant) -> Result<(), Refusal> {
        let new = || Ok::<_, std::convert::Infallible>(Arc::new(Mutex::new(now)));
        let Ok(rested_at) = self.rested_at.get_or_insert_with(key, new);
        let mut rested_at = rested_at.lock();
        let after = now.max(*rested_at) + cost(per_minute);
        if after > now + MINUTE {
            return Err(Refusal::TOO_OFTEN.retry_after(after - (now + MINUTE)));
        }
        *rested_at = after;
        Ok(())
    }
}

fn cost(per_minute: u64) -> Duration {
    Duration::from_nanos(MINUTE.as_nanos() as u64 / per_minute.max(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_spent_at_once_and_comes_back_evenly() {
        let (rate, start) = (RateLimiter::default(), Instant::now());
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
