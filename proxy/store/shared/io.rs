//! The threads that speak to the database and the bucket.
//!
//! They are apart from the server's, so that a command can use them, and so can a thread whose
//! sandbox allows it no network.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

use crate::store::{Error, Result};

static RUNTIME: LazyLock<std::io::Result<Runtime>> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build());

/// Returns the runtime, and starts it at the first call. That call must come from outside any
/// sandbox, which the threads would inherit.
fn runtime() -> Result<&'static Runtime> {
    RUNTIME.as_ref().map_err(|_| Error::Interrupted)
}

/// Starts `job` at once on these threads. It runs to its end even if nobody waits for it.
pub fn spawn<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    job: F,
) -> impl Future<Output = Result<T>> + use<T, F> {
    let task = runtime().map(|runtime| runtime.spawn(job));
    async { task?.await.map_err(|_| Error::Interrupted)? }
}

/// Starts `job` on these threads, and ignores its outcome.
pub fn detach(job: impl Future<Output = Result<()>> + Send + 'static) {
    drop(spawn(job));
}

/// Runs `job` on the calling thread, and blocks until it is done. Tokio's own `block_on` would
/// panic while the server starts.
pub fn wait<T>(job: impl Future<Output = Result<T>>) -> Result<T> {
    let _timers = runtime()?.enter();
    futures_executor::block_on(tokio::task::unconstrained(job))
}
