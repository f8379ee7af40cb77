//! MCP at `/mcp`: stateless, with JSON replies, so every request is authorized by itself.

mod all_wikis;
mod connector;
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
use server::Server;
pub use widget::Widget;

use crate::access::Flags;
use crate::base::names::WikiId;
use crate::guard::reach::Reach;
use crate::guard::throttle::Throttle;
use crate::operations::reading::ReadInstructions;
use crate::operations::{OperationServices, WikiCall};
use crate::web::spool::Spool;
use crate::web::{Refusal, json};
use crate::wiki::PreparedPermit;
use crate::wiki::reading::Consumer;

pub enum Caller {
    One(PreparedPermit, Option<Widget>),
    All(Reach),
}

pub async fn answer(
    services: &Arc<OperationServices>,
    throttle: &Throttle,
    caller: Caller,
    mut head: Parts,
    body: Spool,
) -> Result<Response, Refusal> {
    let owner = match &caller {
        Caller::One(permit, _) => permit.wiki().id,
        Caller::All(reach) => WikiId(reach.principal.user().map_or(0, |user| user.id.0)),
    };
    let (body, _room) = json::load(body, owner).await?;
    let (needs, is_a_greeting) = json::off_thread(body.clone(), what_is_asked).await?;
    // rmcp can send no status but 200, and a client asks for a wider scope only on a 403.
    match (needs.filter(|needs| *needs != Flags::READ), &caller) {
        (Some(needs), Caller::One(permit, _)) if permit.could_step_up_to(needs) => {
            return Err(permit.refusal_of(needs));
        }
        (Some(_), Caller::One(permit, _)) => throttle.write(permit, body.len() as u64)?,
        (Some(_), Caller::All(reach)) if !all_wikis::may_write(reach) => {
            return Err(Refusal::INSUFFICIENT_SCOPE);
        }
        _ => {}
    }
    let server = Server {
        instructions: if is_a_greeting {
            Box::pin(greeting(services, &caller)).await?
        } else {
            String::new()
        },
        services: services.clone(),
        throttle: throttle.clone(),
        caller: Arc::new(caller),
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

/// What the tool that is called needs, and whether the client asks what this server is.
fn what_is_asked(body: Bytes) -> (Option<Flags>, bool) {
    let message: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
    let name = message["params"]["name"].as_str().filter(|_| message["method"] == "tools/call");
    let is_a_greeting =
        matches!(message["method"].as_str(), Some("initialize" | "server/discover"));
    (name.and_then(tools::named).map(|tool| tool.operation.needs()), is_a_greeting)
}

/// A client can connect without them, while the wiki is being indexed.
async fn instructions(services: &Arc<OperationServices>, permit: PreparedPermit) -> Option<String> {
    permit.wiki().agent_instructions.as_ref()?;
    let call = WikiCall::new(services, permit, Consumer::Model);
    call.run(ReadInstructions {}).await.ok()?.instructions
}

async fn greeting(services: &Arc<OperationServices>, caller: &Caller) -> Result<String, Refusal> {
    let about = "Markdown pages with paths like Projects/Roadmap, which people also edit in the browser. \
                 A page's url works as its path. Search before you create a page.";
    Ok(match caller {
        Caller::One(permit, _) => {
            let writes = match permit.flags().contains(Flags::PROPOSE) {
                true => {
                    "Your writes are only proposals, which change nothing until an editor accepts them."
                }
                false => "Every write is a commit in the user's name, and is live at once.",
            };
            let own = instructions(services, permit.clone())
                .await
                .map(|text| format!("\n\nIts owners' instructions:\n\n{text}"));
            format!(
                "This is the wiki {:?}: {about} {writes}{}",
                permit.wiki().name.as_str(),
                own.unwrap_or_default()
            )
        }
        Caller::All(reach) => format!(
            "These are the user's wikis: {about} Give the tools a `wiki`; without one, search_notes searches \
             them all. Where your role is contributor, a write is only a proposal. A wiki's instructions \
             hold for that wiki alone.\n\n{}",
            serde_json::Value::from(all_wikis::list(reach, services).await?)
        ),
    })
}
