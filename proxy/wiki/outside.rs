//! The way out of a job's sandbox, for what the job cannot do itself.

use std::sync::Arc;

use tokio::runtime::Handle;

use super::{Error, Result};
use crate::base::erased::{Erased, Job, restore_in, spawn_blocking};
use crate::config::Config;
use crate::guard::permit::Permit;
use crate::platform::{self, ActorContext};
use crate::store::{Db, Store};
use crate::web::Refusal;

#[derive(Clone)]
pub struct Outside {
    pub store: Store,
    pub config: Arc<Config>,
    pub runtime: Handle,
}

impl Outside {
    /// Waits for `job`. A thread that this one started would be in the sandbox too, so the runtime is
    /// asked to start it.
    pub fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        restore_in(self.wait_for(Box::new(move || Erased::new(job()))))
    }

    fn wait_for(&self, job: Job) -> anyhow::Result<Erased> {
        let span = tracing::Span::current();
        let task =
            self.runtime.spawn(async move { spawn_blocking(move || span.in_scope(job)).await });
        Ok(self.runtime.block_on(task)??)
    }

    pub fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Db<'_>) -> crate::store::Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        // As `Error::Store`, it would be taken for a fault of the wiki's index.
        Ok(self.run(move || store.read_blocking(job))?.map_err(anyhow::Error::from)?)
    }

    /// One transaction in the platform's database, for the permit's user.
    pub fn write<T: Send + 'static>(
        &self,
        permit: &Permit,
        job: impl FnOnce(&ActorContext<'_>, &Permit) -> platform::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (Self { store, config, .. }, permit) = (self.clone(), permit.clone());
        let job = move |db: &Db<'_>| {
            let via = permit.via();
            let act = ActorContext::new(db, &config, permit.user().map(|user| &**user));
            job(&ActorContext { through: via.as_deref(), ..act }, &permit)
        };
        self.run(move || store.write_blocking(job))?
            .map_err(|error| Error::from(Refusal::from(error)))
    }
}
