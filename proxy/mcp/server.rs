//! Answers the MCP requests of one caller in one wiki.

use std::sync::Arc;

use rmcp::model::{
    CacheScope, CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock,
    Implementation, ListToolsResult, PaginatedRequestParams, ServerCapabilities, ServerConfig,
};
use rmcp::service::RequestContext;
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::Value;
use tracing::Instrument;

use super::tools::{self, TOOLS};
use crate::pages::{Error, Pages, Reader, attachments};
use crate::permit::Permit;
use crate::web::Refusal;

#[derive(Clone)]
pub struct Server {
    pub pages: Arc<Pages>,
    pub permit: Arc<Permit>,
    pub span: tracing::Span,
}

impl ServerHandler for Server {
    fn get_info(&self) -> ServerConfig {
        let name = &self.permit.wiki().name;
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(
                Implementation::new("ottergate", env!("CARGO_PKG_VERSION"))
                    .with_title(name.as_str()),
            )
            .with_instructions(format!(
                "This is the wiki {:?}: Markdown pages with paths like Projects/Roadmap, which \
                 people also edit in the browser. Search before you create a page. Every write is \
                 a commit in the user's name, and is live at once.",
                name.as_str()
            ))
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let offered =
            TOOLS.iter().filter(|tool| self.permit.flags().contains(tool.operation.needs));
        let list =
            ListToolsResult::with_all_items(offered.map(|one| one.definition.clone()).collect());
        Ok(list.with_ttl_ms(60_000).with_cache_scope(CacheScope::Private))
    }

    fn get_tool(&self, name: &str) -> Option<rmcp::model::Tool> {
        tools::named(name).map(|tool| tool.definition.clone())
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let unknown = || ErrorData::invalid_params("There is no such tool. List the tools.", None);
        let tool = tools::named(&request.name).ok_or_else(unknown)?;
        let arguments = request.arguments.unwrap_or_default();
        let call = (tool.operation.call)(&self.pages, &self.permit, Reader::Model, arguments);
        let outcome = call.instrument(self.span.clone()).await;
        let _entered = self.span.enter();
        tracing::info!(tool = %request.name, ok = outcome.is_ok(), "called a tool");
        Ok(CallToolResponse::Complete(outcome.map_or_else(failure, success)))
    }
}

fn success(value: Value) -> CallToolResult {
    let mut result = CallToolResult::structured(value.clone());
    if let (Some(kind), Some(data)) = (value["mime_type"].as_str(), value["content"].as_str())
        && attachments::is_picture(kind)
        && Some(data.len() as u64) == value["size"].as_u64().map(|size| size.div_ceil(3) * 4)
    {
        let caption = format!("{}, {} bytes", value["filename"], value["size"]);
        result.content = vec![ContentBlock::text(caption), ContentBlock::image(data, kind)];
    }
    result
}

/// A result and not a protocol error, so that the model reads it.
fn failure(error: Error) -> CallToolResult {
    let text = match error {
        Error::Conflict { message, current_revision: Some(revision) } => {
            format!("{message} Its current revision is {revision}; read_note gives that text.")
        }
        Error::NotFound(_) | Error::Invalid(_) | Error::Conflict { .. } => error.to_string(),
        other => Refusal::from(other).to_string(),
    };
    CallToolResult::error(vec![ContentBlock::text(text)])
}
