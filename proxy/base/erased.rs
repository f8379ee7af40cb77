//! Hides a job's type from the machinery that runs it.
//!
//! Generic code is compiled again for each closure that it is given. For the database, the wikis'
//! job runner and Tokio's tasks, that would be a quarter of the program, and of its build.

use futures_util::FutureExt;
use tokio::task::JoinError;

/// A value whose type only the code that made it knows.
pub struct Erased(Box<dyn std::any::Any + Send>);

impl Erased {
    pub fn new(value: impl Send + 'static) -> Self {
        Self(Box::new(value))
    }

    /// `T` must be the type of the value that was given to `new`.
    pub fn restore<T: 'static>(self) -> T {
        match self.0.downcast() {
            Ok(value) => *value,
            Err(_) => unreachable!("it was made of another type"),
        }
    }
}

pub type Job = Box<dyn FnOnce() -> Erased + Send>;

/// Works like Tokio's `spawn_blocking`: the job starts at once, and runs to its end even if nobody
/// waits for it.
pub fn spawn_blocking<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
    job: F,
) -> impl Future<Output = Result<T, JoinError>> + Send + Unpin + use<T, F> {
    let job: Job = Box::new(move || Erased::new(job()));
    tokio::task::spawn_blocking(job).map(restore_in::<T, JoinError>)
}

/// Restores the value inside a `Result`.
pub fn restore_in<T: 'static, E>(outcome: Result<Erased, E>) -> Result<T, E> {
    outcome.map(Erased::restore)
}
