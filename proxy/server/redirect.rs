//! Answers the plain HTTP port of a gateway that speaks TLS, by redirecting each request to HTTPS.

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::LOCATION;
use http::request::Parts;

use super::gate::Gate;
use crate::guard::route::{self, RequestPath, Site};
use crate::web::Refusal;

pub async fn answer(gate: &Gate, head: &Parts) -> Response {
    match location(gate, head).await {
        Ok(location) => (StatusCode::PERMANENT_REDIRECT, [(LOCATION, location)]).into_response(),
        Err(refusal) => (refusal.status, format!("{refusal}\n")).into_response(),
    }
}

async fn location(gate: &Gate, head: &Parts) -> Result<String, Refusal> {
    let host = route::host_of(head, None)?;
    let path = RequestPath::parse(&head.uri)?;
    let config = gate.config();
    if !Site::is_our_host(config, gate.checks.directory.view().await?, &host).await? {
        return Err(Refusal::UNKNOWN_HOST);
    }
    Ok(format!("{}{}", config.public_url.at(host, ""), path.with_query()))
}
