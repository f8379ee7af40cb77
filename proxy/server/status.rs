//! What monitoring asks: the metrics listener, and readiness.

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use http::{StatusCode, Uri};

use super::Server;
use super::assembly::SharedServices;
use crate::base::disk;
use crate::base::metrics::{self, METRICS};
use crate::guard::route::{RequestPath, Site, canonical_host};
use crate::web::Refusal;

pub async fn answer(server: &Server, uri: &Uri) -> Response {
    match uri.path() {
        "/metrics" => measure(server),
        "/healthz" => "ok\n".into_response(),
        "/readyz" => readiness(&server.services).await,
        "/hosts" => match is_our_host(server, uri).await {
            Ok(true) => "ours\n".into_response(),
            Ok(false) => StatusCode::NOT_FOUND.into_response(),
            Err(refusal) => refusal.status.into_response(),
        },
        _ => (StatusCode::NOT_FOUND, "Try /metrics, /healthz or /readyz.\n").into_response(),
    }
}

/// Caddy asks this before it orders a certificate.
async fn is_our_host(server: &Server, uri: &Uri) -> Result<bool, Refusal> {
    let asked = RequestPath::parse(uri)?.query_value("domain");
    let Some(name) = asked.as_deref().and_then(canonical_host) else { return Ok(false) };
    Site::is_at(&server.config(), server.services.directory.view().await?, &name).await
}

fn measure(server: &Server) -> Response {
    METRICS.wikis_awake.set(server.services.supervisor.count_awake() as i64);
    let free = disk::free_bytes(server.config().data_dir.path()).unwrap_or(0);
    METRICS.disk_free_bytes.set(free as i64);
    let expiry = server.certificates.as_ref().and_then(|all| all.first_expiry());
    METRICS.certificate_expiry_timestamp_seconds.set(expiry.map_or(0, |time| time.0));
    match METRICS.to_text() {
        Ok(text) => ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

/// A full disk does not count: pages can still be read.
pub async fn readiness(services: &SharedServices) -> Response {
    let read = async {
        services.directory.view().await?;
        services.store.read(|db| db.generation()).await
    };
    let (part, error) = match read.await {
        Err(error) => ("the database cannot be read", error.into()),
        Ok(_) => match services.supervisor.check().await {
            Err(error) => ("Otterwiki does not start", error),
            Ok(()) => return "ready\n".into_response(),
        },
    };
    tracing::error!(error = format!("{error:#}"), "not ready");
    (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {part}\n")).into_response()
}
