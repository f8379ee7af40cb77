//! A job runs in a sandbox that reaches only its wiki's folders. This does for it what it cannot do
//! there, such as asking the platform's database.

use std::sync::Arc;

use tokio::runtime::Handle;

use super::{Error, Result};
use crate::access::Seals;
use crate::base::erased::{Erased, Job, restore_in, spawn_blocking};
use crate::config::Config;
use crate::guard::permit::Permit;
use crate::platform::{self, ActorContext};
use crate::store::{self, Db, Store};
use crate::web::Refusal;

#[derive(Clone)]
pub struct OutsideSandbox {
    pub store: Store,
    config: Arc<Config>,
    runtime: Handle,
}

impl OutsideSandbox {
    /// This must be called on the runtime, before the job enters its sandbox.
    pub(super) fn new(store: Store, config: Arc<Config>) -> Self {
        Self { store, config, runtime: Handle::current() }
    }

    /// Runs `job` on another thread, and waits for it. A thread that this one started would be in
    /// the sandbox too, so the runtime is asked to start it.
    pub fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        restore_in(self.run_erased(Box::new(move || Erased::new(job()))))
    }

    fn run_erased(&self, job: Job) -> anyhow::Result<Erased> {
        let span = tracing::Span::current();
        let task =
            self.runtime.spawn(async move { spawn_blocking(move || span.in_scope(job)).await });
        Ok(self.runtime.block_on(task)??)
    }

    /// Reads the platform's database.
    pub fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Db<'_>) -> store::Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        let outcome = self.run(move || store.read_blocking(job))?;
        // As `Error::Store`, a failure would be taken for a fault of the wiki's index.
        outcome.map_err(|error| Error::Failed(error.into()))
    }

    /// Runs one transaction in the platform's database, with the permit's user as its actor.
    pub fn write<T: Send + 'static>(
        &self,
        permit: &Permit,
        job: impl FnOnce(&ActorContext<'_>, &Permit) -> platform::Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        let config = self.config.clone();
        let permit = permit.clone();
        let transaction = move |db: &Db<'_>| {
            let via = permit.via();
            let act = ActorContext::new(db, &config, permit.user().map(|user| &**user));
            job(&ActorContext { through: via.as_deref(), ..act }, &permit)
        };
        let outcome = self.run(move || store.write_blocking(transaction))?;
        outcome.map_err(|error| Error::Refused(Refusal::from(error)))
    }

    /// Returns the wiki's seals on these files. The database is asked only about the files that are
    /// under a name which an owner has freed.
    pub fn seals_on<'a>(
        &self,
        permit: &Permit,
        files: impl IntoIterator<Item = &'a str>,
    ) -> Result<Seals> {
        let wiki = permit.wiki();
        let id = wiki.id;
        let files = wiki.policy.possibly_sealed(files);
        if files.is_empty() {
            return Ok(Seals::default());
        }
        self.read(move |db| db.seals_on(id, &files))
    }
}
