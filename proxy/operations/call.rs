//! One caller's call into one wiki.

use std::sync::Arc;

use crate::access::Flags;
use crate::config::Config;
use crate::jobs::JobQueue;
use crate::search::semantic::endpoint::Endpoint as EmbeddingsEndpoint;
use crate::store::Directory;
use crate::web::operation::{Operation, OperationContext};
use crate::wiki::changes::WikiWriter;
use crate::wiki::reading::{Consumer, WikiReader};
use crate::wiki::{Error, PreparedPermit, Result, WikiServices};

/// The parts that operations use. They last for as long as the server does, across reloads.
pub struct OperationServices {
    pub wikis: Arc<WikiServices>,
    pub(super) directory: Arc<Directory>,
    pub(super) embeddings: EmbeddingsEndpoint,
    pub(super) jobs: Arc<JobQueue>,
    /// The task that makes sketches for the search across wikis holds this.
    pub(super) sketching: Arc<tokio::sync::Mutex<()>>,
}

impl OperationServices {
    pub fn new(wikis: Arc<WikiServices>, directory: Arc<Directory>, jobs: Arc<JobQueue>) -> Self {
        let embeddings = EmbeddingsEndpoint::default();
        Self { wikis, directory, embeddings, jobs, sketching: Arc::default() }
    }

    pub fn config(&self) -> Arc<Config> {
        self.wikis.config.get()
    }
}

/// What an operation runs in: the caller's permit for one wiki, and who will read the answer.
#[derive(Clone)]
pub struct WikiCall {
    pub services: Arc<OperationServices>,
    pub permit: PreparedPermit,
    pub consumer: Consumer,
}

impl OperationContext for WikiCall {
    type Error = Error;

    fn invalid_arguments(why: String) -> Error {
        Error::Invalid(why)
    }
}

impl WikiCall {
    pub fn new(
        services: &Arc<OperationServices>,
        permit: PreparedPermit,
        consumer: Consumer,
    ) -> Self {
        Self { services: services.clone(), permit, consumer }
    }

    /// Runs an operation whose arguments the gateway has put together itself.
    pub async fn run<O: Operation<Self>>(&self, operation: O) -> Result<O::Output> {
        self.permit.require(O::NEEDS)?;
        operation.run(self).await
    }

    /// Runs `job` on what the caller may read. It may be run more than once.
    pub(super) async fn read<T: Send + 'static>(
        &self,
        job: impl FnMut(&WikiReader<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.services.wikis.readers.read(&self.permit, self.consumer, job).await
    }

    /// Runs `job` under the write lock. It is run again only if a try changed nothing.
    pub(super) async fn write<T: Send + 'static>(
        &self,
        needs: Flags,
        job: impl FnMut(&WikiWriter<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.services.wikis.writers.write(&self.permit, needs, self.consumer, job).await
    }
}
