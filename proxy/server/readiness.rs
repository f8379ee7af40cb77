//! Answers `/readyz`, which both the platform's host and the metrics listener have.

use axum::response::{IntoResponse, Response};
use http::StatusCode;

use crate::otterwiki::supervisor::Supervisor;
use crate::store::{self, Directory, Store};

/// A full disk does not make the gateway unready, since pages can still be read.
pub async fn answer(directory: &Directory, store: &Store, supervisor: &Supervisor) -> Response {
    if let Err(error) = read_the_database(directory, store).await {
        return not_ready("the database cannot be read", &error.into());
    }
    if let Err(error) = supervisor.ensure_launcher().await {
        return not_ready("Otterwiki does not start", &error);
    }
    "ready\n".into_response()
}

async fn read_the_database(directory: &Directory, store: &Store) -> store::Result<()> {
    directory.view().await?;
    store.read(|db| db.generation()).await?;
    Ok(())
}

fn not_ready(reason: &str, error: &anyhow::Error) -> Response {
    tracing::error!(error = format!("{error:#}"), "not ready");
    (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {reason}\n")).into_response()
}
