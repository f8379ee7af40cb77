//! Answers the metrics listener, which monitoring and a proxy in front of the gateway ask.

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use http::{StatusCode, Uri};

use super::{Server, readiness};
use crate::base::disk;
use crate::base::metrics::{self, METRICS};
use crate::guard::route::{RequestPath, Site, canonical_host};
use crate::web::Refusal;

pub async fn answer(server: &Server, uri: &Uri) -> Response {
    match uri.path() {
        "/metrics" => measure(server),
        "/healthz" => "ok\n".into_response(),
        "/readyz" => {
            let services = &server.services;
            readiness::answer(&services.directory, &services.store, &services.supervisor).await
        }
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
    Site::is_our_host(&server.config(), server.services.directory.view().await?, &name).await
}

fn measure(server: &Server) -> Response {
    METRICS.wikis_awake.set(server.services.supervisor.count_awake() as i64);
    let free_bytes = disk::free_bytes(server.config().data_dir.path()).unwrap_or(0);
    METRICS.disk_free_bytes.set(free_bytes as i64);
    let expiry = server.certificates.as_ref().and_then(|certificates| certificates.first_expiry());
    METRICS.certificate_expiry_timestamp_seconds.set(expiry.map_or(0, |time| time.0));
    match METRICS.to_text() {
        Ok(text) => ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
