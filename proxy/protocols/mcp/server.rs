//! Answers the MCP requests of one caller.

use std::sync::Arc;

use rmcp::model::{
    CacheScope, CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock,
    Implementation, ListResourcesResult, ListToolsResult, PaginatedRequestParams,
    ReadResourceRequestParams, ReadResourceResponse, ReadResourceResult, ServerCapabilities,
    ServerConfig,
};
use rmcp::service::RequestContext;
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::Value;
use tracing::Instrument;

use super::tools::{self, TOOLS, Tool};
use super::widget::{self, Widget};
use super::{Caller, all_wikis};
use crate::access::Flags;
use crate::guard::throttle::Throttle;
use crate::operations::{OperationServices, WikiCall, attachments, semantic};
use crate::web::Refusal;
use crate::web::schema::Object;
use crate::wiki::Error;
use crate::wiki::reading::Consumer;

#[derive(Clone)]
pub struct Server {
    pub services: Arc<OperationServices>,
    pub throttle: Throttle,
    pub caller: Arc<Caller>,
    /// Empty unless the request asks for them.
    pub instructions: String,
    pub span: tracing::Span,
}

impl Server {
    fn widget(&self) -> Option<&Widget> {
        match &*self.caller {
            Caller::One(_, widget) => widget.as_ref(),
            Caller::All(_) => None,
        }
    }

    fn offered(&self) -> Vec<&'static rmcp::model::Tool> {
        let permit = match &*self.caller {
            Caller::One(permit, _) => permit,
            Caller::All(reach) => return all_wikis::offered(reach, &self.services).collect(),
        };
        let offers = |tool: &&Tool| match &*tool.definition.name {
            tools::SEMANTIC_SEARCH => {
                semantic::settings(&self.services.config(), permit.wiki()).is_ok()
            }
            widget::TOOL => self.widget().is_some(),
            "list_proposals" => permit.flags().contains(Flags::WRITE),
            _ => permit.flags().contains(tool.operation.needs()),
        };
        TOOLS.iter().filter(offers).map(|tool| &tool.definition).collect()
    }

    /// `None` if there is no such tool.
    async fn call(&self, name: &str, arguments: Object) -> Option<Result<CallToolResult, Error>> {
        let tool =
            || tools::named(name).filter(|_| name != widget::TOOL || self.widget().is_some());
        Some(match &*self.caller {
            Caller::All(reach) if name == all_wikis::LIST => all_wikis::list(reach, &self.services)
                .await
                .map(|wikis| success(serde_json::json!({ "wikis": wikis }))),
            Caller::All(reach) => {
                Box::pin(all_wikis::call(reach, &self.services, &self.throttle, tool()?, arguments))
                    .await
                    .map(success)
            }
            Caller::One(permit, widget) => tool()?
                .operation
                .call(&WikiCall::new(&self.services, permit.clone(), Consumer::Model), arguments)
                .await
                .and_then(|value| {
                    let meta = widget
                        .as_ref()
                        .filter(|_| name == widget::TOOL)
                        .map(|widget| widget.result_meta(permit));
                    Ok(success(value).with_meta(meta.transpose()?))
                }),
        })
    }
}

impl ServerHandler for Server {
    fn get_info(&self) -> ServerConfig {
        let name = match &*self.caller {
            Caller::One(permit, _) => permit.wiki().name.as_str(),
            Caller::All(_) => "My wikis",
        };
        let mut capabilities = ServerCapabilities::builder().enable_tools().build();
        if self.widget().is_some() {
            capabilities.resources = Some(Default::default());
            capabilities.extensions = Some([(widget::EXTENSION.into(), Default::default())].into());
        }
        ServerConfig::new(capabilities)
            .with_server_info(
                Implementation::new("ottergate", env!("CARGO_PKG_VERSION")).with_title(name),
            )
            .with_instructions(&self.instructions)
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let list = ListToolsResult::with_all_items(self.offered().into_iter().cloned().collect());
        Ok(list.with_ttl_ms(60_000).with_cache_scope(CacheScope::Private))
    }

    async fn list_resources(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListResourcesResult, ErrorData> {
        let list = ListResourcesResult::with_all_items(
            self.widget().into_iter().map(Widget::resource).collect(),
        );
        Ok(list.with_ttl_ms(60_000).with_cache_scope(CacheScope::Private))
    }

    async fn read_resource(
        &self,
        request: ReadResourceRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<ReadResourceResponse, ErrorData> {
        let widget = self.widget().filter(|_| request.uri == widget::URI);
        let widget = widget
            .ok_or_else(|| ErrorData::resource_not_found("There is no such resource.", None))?;
        let result = ReadResourceResult::new(vec![widget.contents()]);
        Ok(result.with_ttl_ms(60_000).with_cache_scope(CacheScope::Private).into())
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
        let call = self.call(&request.name, request.arguments.unwrap_or_default());
        let outcome = call.instrument(self.span.clone()).await.ok_or_else(unknown)?;
        let _entered = self.span.enter();
        tracing::info!(tool = %request.name, ok = outcome.is_ok(), "called a tool");
        Ok(CallToolResponse::Complete(outcome.unwrap_or_else(failure)))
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
    } else if let Some((name, text)) = value["filename"].as_str().zip(value["text"].as_str()) {
        let more =
            value.get("next_offset").map(|offset| format!("; for more, give offset {offset}"));
        result.content = vec![ContentBlock::text(format!(
            "{name:?}, {} bytes{}:\n\n{text}",
            value["size"],
            more.unwrap_or_default()
        ))];
    }
    result
}

/// A result and not a protocol error, so that the model reads it.
fn failure(error: Error) -> CallToolResult {
    let text = match error {
        Error::Conflict { message, current_revision: Some(revision) } => {
            format!("{message} Its current revision is {revision}; read_note gives that text.")
        }
        Error::NotFound(_) | Error::Invalid(_) | Error::TooLarge(_) | Error::Conflict { .. } => {
            error.to_string()
        }
        other => Refusal::from(other).to_string(),
    };
    CallToolResult::error(vec![ContentBlock::text(text)])
}
