//! MCP at `/mcp`: stateless, with JSON replies, so every request is authorized by itself.

mod server;
mod tools;
mod widget;

use std::collections::HashMap;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::ACCEPT;
use http::request::Parts;
use http::{HeaderValue, Request};
use http_body_util::Full;
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::{StreamableHttpServerConfig, StreamableHttpService};
use serde_json::value::RawValue;
use server::Server;
pub use widget::Widget;

use crate::access::Flags;
use crate::pages::Pages;
use crate::permit::Permit;
use crate::spool::Spool;
use crate::throttle::Throttle;
use crate::web::{Refusal, json};

pub async fn answer(
    pages: &Arc<Pages>,
    throttle: &Throttle,
    widget: Option<Widget>,
    permit: Permit,
    mut head: Parts,
    body: Spool,
) -> Result<Response, Refusal> {
    let (body, _room) = json::load(body, permit.wiki().id).await?;
    // rmcp can send no status but 200, and a client asks for a wider scope only on a 403.
    match json::off_thread(body.clone(), needs_of).await? {
        Some(needs) if permit.could_step_up_to(needs) => return Err(permit.refusal_of(needs)),
        Some(needs) if needs != Flags::READ => throttle.write(&permit, body.len() as u64)?,
        _ => {}
    }
    let server = Server {
        pages: pages.clone(),
        permit: Arc::new(permit),
        widget,
        span: tracing::Span::current(),
    };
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

/// What the tool that is called needs. Its arguments, which may be an attachment, are not copied.
fn needs_of(body: Bytes) -> Option<Flags> {
    type Fields<'a> = HashMap<String, &'a RawValue>;
    let text =
        |fields: &Fields<'_>, key| serde_json::from_str::<String>(fields.get(key)?.get()).ok();
    let message: Fields<'_> = serde_json::from_slice(&body).ok()?;
    text(&message, "method").filter(|method| method == "tools/call")?;
    let params = serde_json::from_str(message.get("params")?.get()).ok()?;
    Some(tools::named(&text(&params, "name")?)?.operation.needs)
}
