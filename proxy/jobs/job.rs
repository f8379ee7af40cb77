//! What a kind of background job tells the queue.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::backoff::Backoff;
use crate::store::{JobKind, JobSubject};

pub trait BackgroundJob: Send + Sync + 'static {
    /// `WikiId` for work that each wiki has, or else `Platform`.
    type Subject: JobSubject;

    const KIND: JobKind;
    /// How many jobs of this kind one gateway runs at a time.
    const AT_ONCE: usize;
    /// The pauses after `Next::Retry`.
    const BACKOFF: Backoff;

    /// Whether the config has this feature on. While it is off, the jobs wait and cost no query.
    fn is_on(&self) -> bool {
        true
    }

    /// Writes that come closer together than this are followed by one run.
    fn quiet_period(&self) -> Duration {
        Duration::from_millis(500)
    }

    /// A further limit on runs at a time, which this subject shares with some others. A job that
    /// waits for it does not count towards `AT_ONCE`.
    fn group_limit(
        &self,
        _subject: Self::Subject,
    ) -> impl Future<Output = Option<Arc<Semaphore>>> + Send {
        async { None }
    }

    fn run(&self, subject: Self::Subject) -> impl Future<Output = Next> + Send;
}

/// When a job is to run again. Asking for the job cuts any of these waits short.
#[derive(Clone, Copy)]
pub enum Next {
    /// There is more to do, once the other jobs that are due have had their turn.
    Again,
    /// When its wiki has changed and become quiet, or else after this long.
    Rest(Duration),
    /// The run failed. It is tried again after a pause, which a write does not shorten.
    Retry,
    /// After this long, which a write does not shorten.
    After(Duration),
    /// Its subject has no such work any more, so the job leaves the queue.
    Stop,
}
