//! The job that sends mail. The platform has one, which is asked for whenever a letter is queued.

use crate::base::clock::MINUTE;
use crate::jobs::{BackgroundJob, Backoff, JobKind, Next, Platform};
use crate::platform::mail::delivery;
use crate::store::Store;
use crate::wiki::live_config::LiveConfig;

pub struct MailDelivery {
    pub store: Store,
    pub config: LiveConfig,
}

impl BackgroundJob for MailDelivery {
    type Subject = Platform;

    const KIND: JobKind = JobKind::Mail;
    const AT_ONCE: usize = 1;
    const BACKOFF: Backoff = Backoff::doubling_to(MINUTE);

    fn is_on(&self) -> bool {
        self.config.get().mail.is_some()
    }

    async fn run(&self, _: Platform) -> Next {
        delivery::send_next(self.config.get(), &self.store).await.unwrap_or_else(|error| {
            let error = format!("{error:#}");
            tracing::warn!(error, "the mail queue could not be read or saved");
            Next::Retry
        })
    }
}
