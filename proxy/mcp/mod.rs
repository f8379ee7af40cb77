//! MCP at `/mcp`: stateless, with JSON replies, so every request is authorized by itself.

mod server;
mod tools;

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use http::header::ACCEPT;
use http::request::Parts;
use http::{HeaderValue, Request};
use http_body_util::Full;
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::{StreamableHttpServerConfig, StreamableHttpService};
use server::Server;

use crate::pages::Pages;
use crate::permit::Permit;
use crate::spool::Spool;
use crate::web::{Refusal, json};

pub async fn answer(
    pages: &Arc<Pages>,
    permit: Permit,
    mut head: Parts,
    body: Spool,
) -> Result<Response, Refusal> {
    let (body, _room) = json::load(body).await?;
    let server =
        Server { pages: pages.clone(), permit: Arc::new(permit), span: tracing::Span::current() };
    // The router has judged the host, and with no cookie accepted here any origin may call.
    let config = StreamableHttpServerConfig::default()
        .with_legacy_session_mode(false)
        .with_json_response(true)
        .disable_allowed_hosts()
        .with_max_request_body_bytes(usize::MAX);
    // Some clients accept only JSON, which is all that is sent.
    head.headers.insert(ACCEPT, HeaderValue::from_static("application/json, text/event-stream"));
    let sessions = Arc::new(NeverSessionManager::default());
    let service = StreamableHttpService::new(move || Ok(server.clone()), sessions, config);
    Ok(service.handle(Request::from_parts(head, Full::new(body))).await.map(Body::new))
}
