//! MCP, at a wiki's `/mcp` and at the platform's `/app/mcp`. It keeps no sessions and replies in
//! plain JSON, so every request is authorized by itself.

mod all_wikis;
mod connector;
mod greeting;
mod instructions;
mod results;
mod server;
mod tools;
mod widget;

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
use serde_json::Value;
use server::Server;
pub use widget::Widget;

use crate::access::Flags;
use crate::base::names::WikiId;
use crate::guard::cross_wiki::CrossWikiAuthorizer;
use crate::guard::throttle::Throttle;
use crate::operations::OperationServices;
use crate::web::spool::Spool;
use crate::web::{Refusal, json};
use crate::wiki::PreparedPermit;

/// Who is calling, by the address that they called.
pub enum Caller {
    /// A caller at one wiki's `/mcp`. The widget is there if the config offers it.
    OneWiki { permit: PreparedPermit, widget: Option<Widget> },
    /// A client at `/app/mcp`, which acts in all the wikis that its user picked.
    AllWikis(CrossWikiAuthorizer),
}

impl Caller {
    /// Returns the key under which this caller's large requests wait for memory. A request for all
    /// wikis is for no one wiki, so its user's id stands in for a wiki's.
    fn memory_queue(&self) -> WikiId {
        match self {
            Self::OneWiki { permit, .. } => permit.wiki().id,
            Self::AllWikis(authorizer) => {
                WikiId(authorizer.principal.user().map_or(0, |user| user.id.0))
            }
        }
    }
}

pub async fn answer(
    services: &Arc<OperationServices>,
    throttle: &Throttle,
    caller: Caller,
    head: Parts,
    body: Spool,
) -> Result<Response, Refusal> {
    let (body, _room) = json::load(body, caller.memory_queue()).await?;
    let request_bytes = body.len() as u64;
    let summary = json::off_thread(body.clone(), Summary::of).await?;
    if let Some(needs) = summary.tool_needs
        && needs != Flags::READ
    {
        check_write(throttle, &caller, needs, request_bytes)?;
    }
    let greeting = if summary.asks_for_greeting {
        Box::pin(greeting::compose(services, &caller)).await?
    } else {
        String::new()
    };
    let server = Server {
        services: services.clone(),
        throttle: throttle.clone(),
        caller: Arc::new(caller),
        greeting,
        request_bytes,
        span: tracing::Span::current(),
    };
    Ok(serve(server, head, body).await)
}

/// What must be known of a message before rmcp handles it.
struct Summary {
    /// The flags that the called tool needs. It is `None` if no known tool is called.
    tool_needs: Option<Flags>,
    /// Whether the client asks what this server is.
    asks_for_greeting: bool,
}

impl Summary {
    fn of(body: Bytes) -> Self {
        let message: Value = serde_json::from_slice(&body).unwrap_or_default();
        let method = message["method"].as_str();
        let tool = match method {
            Some("tools/call") => message["params"]["name"].as_str().and_then(tools::named),
            _ => None,
        };
        Self {
            tool_needs: tool.map(|tool| tool.operation.needs()),
            asks_for_greeting: matches!(method, Some("initialize" | "server/discover")),
        }
    }
}

/// Makes the checks of a write that are refused with an HTTP status, since rmcp can send none but
/// 200. In particular, a client asks for a wider scope only on a 403.
fn check_write(
    throttle: &Throttle,
    caller: &Caller,
    needs: Flags,
    bytes: u64,
) -> Result<(), Refusal> {
    match caller {
        Caller::OneWiki { permit, .. } if permit.could_step_up_to(needs) => {
            Err(permit.refusal_for_lacking(needs))
        }
        Caller::OneWiki { permit, .. } => throttle.check_write(permit, bytes),
        Caller::AllWikis(authorizer) if !all_wikis::may_write(authorizer) => {
            Err(Refusal::INSUFFICIENT_SCOPE)
        }
        // `all_wikis::call` throttles the write, once it knows the wiki.
        Caller::AllWikis(_) => Ok(()),
    }
}

/// Hands the request to rmcp, which calls `server`.
async fn serve(server: Server, mut head: Parts, body: Bytes) -> Response {
    // The router has judged the host, and with no cookie accepted here any origin may call.
    let config = StreamableHttpServerConfig::default()
        .with_legacy_session_mode(false)
        .with_json_response(true)
        .disable_allowed_hosts()
        .with_max_request_body_bytes(usize::MAX);
    // rmcp wants a client to accept both types. Some accept only JSON, which is all that is sent.
    head.headers.insert(ACCEPT, HeaderValue::from_static("application/json, text/event-stream"));
    let sessions = Arc::new(NeverSessionManager::default());
    let service = StreamableHttpService::new(move || Ok(server.clone()), sessions, config);
    let response = service.handle(Request::from_parts(head, Full::new(body))).await;
    response.map(Body::new)
}
