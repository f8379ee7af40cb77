//! The pauses between the tries of something that keeps failing.

use std::time::Duration;

/// A pause that grows by a factor after each failure, up to a limit.
#[derive(Clone, Copy)]
pub struct Backoff {
    pub first: Duration,
    pub factor: u32,
    pub max: Duration,
}

impl Backoff {
    /// One second, then two, then four, and so on up to `max`.
    pub const fn doubling_to(max: Duration) -> Self {
        Self { first: Duration::from_secs(1), factor: 2, max }
    }

    /// The pause after a failure that had `earlier_failures` in a row before it.
    pub fn pause(self, earlier_failures: u32) -> Duration {
        let growth = self.factor.saturating_pow(earlier_failures);
        self.first.saturating_mul(growth).min(self.max)
    }

    /// The pause that follows one of this length.
    pub fn pause_after(self, last_pause: Duration) -> Duration {
        last_pause.saturating_mul(self.factor).min(self.max)
    }
}
