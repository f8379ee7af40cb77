//! Wall-clock time. It is read at the edge and passed in, so expiry is tested without waiting.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::Timestamp;

pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(60 * 60);

pub const fn days(count: u64) -> Duration {
    Duration::from_secs(count.saturating_mul(24 * 60 * 60))
}

/// Whole seconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, schemars::JsonSchema)]
#[schemars(with = "String", description = "A time, as RFC 3339 has it.")]
pub struct Time(pub i64);

impl Time {
    /// Formats the time for a person to read.
    pub fn in_words(self) -> String {
        self.timestamp().strftime("%-d %b %Y, %H:%M UTC").to_string()
    }

    pub fn now() -> Self {
        #[cfg(test)]
        if let Some(clock) = test_clock::current() {
            return *clock.lock();
        }
        Self(0) + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    fn timestamp(self) -> Timestamp {
        Timestamp::from_second(self.0).unwrap_or(Timestamp::MAX)
    }
}

impl std::ops::Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add_unsigned(span.as_secs()))
    }
}

impl std::ops::Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub_unsigned(span.as_secs()))
    }
}

/// A time is written as RFC 3339 has it, in UTC.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.timestamp().fmt(f)
    }
}

impl serde::Serialize for Time {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Lets a test give a thread another clock than the system's.
#[cfg(test)]
pub(super) mod test_clock {
    use std::cell::RefCell;
    use std::sync::Arc;

    use parking_lot::Mutex;

    use super::Time;

    pub type TestClock = Arc<Mutex<Time>>;

    thread_local! {
        static CURRENT: RefCell<Option<TestClock>> = const { RefCell::new(None) };
    }

    pub fn current() -> Option<TestClock> {
        CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
    }

    /// `None` gives the thread the system's clock back.
    pub fn set(clock: Option<TestClock>) {
        CURRENT.set(clock);
    }
}
