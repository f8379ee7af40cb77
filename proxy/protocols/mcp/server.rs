//! Answers the MCP requests of one caller, as the handler that rmcp calls.

use std::sync::Arc;

use rmcp::model::{
    CacheScope, CallToolRequestParams, CallToolResponse, CallToolResult, Implementation,
    ListResourcesResult, ListToolsResult, PaginatedRequestParams, ReadResourceRequestParams,
    ReadResourceResponse, ReadResourceResult, ServerCapabilities, ServerConfig,
};
use rmcp::service::RequestContext;
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::json;
use tracing::Instrument;

use super::tools::{self, Definition, TOOLS, Tool};
use super::widget::{self, Widget};
use super::{Caller, all_wikis, results};
use crate::access::Flags;
use crate::guard::cross_wiki::CrossWikiAuthorizer;
use crate::guard::throttle::Throttle;
use crate::operations::{OperationServices, WikiCall, semantic};
use crate::web::schema::Object;
use crate::wiki::reading::Consumer;
use crate::wiki::{Error, PreparedPermit};

/// How long a client may keep a list or a resource.
const CACHE_TTL_MS: u64 = 60_000;

#[derive(Clone)]
pub struct Server {
    pub services: Arc<OperationServices>,
    pub throttle: Throttle,
    pub caller: Arc<Caller>,
    /// What the model is told of this server. It is empty unless the request asks for it.
    pub greeting: String,
    /// The length of the request's body.
    pub request_bytes: u64,
    /// The request's span, in which a tool runs and is logged.
    pub span: tracing::Span,
}

impl Server {
    fn widget(&self) -> Option<&Widget> {
        match &*self.caller {
            Caller::OneWiki { widget, .. } => widget.as_ref(),
            Caller::AllWikis(_) => None,
        }
    }

    fn offered_tools(&self) -> Vec<Definition> {
        match &*self.caller {
            Caller::OneWiki { permit, .. } => {
                let offered = TOOLS.iter().filter(|tool| self.offers(tool, permit));
                offered.map(|tool| tool.definition.clone()).collect()
            }
            Caller::AllWikis(authorizer) => all_wikis::offered_tools(authorizer, &self.services),
        }
    }

    /// Whether a caller in one wiki gets `tool` in their list. This guards nothing: a tool that is
    /// called checks the permit itself.
    fn offers(&self, tool: &Tool, permit: &PreparedPermit) -> bool {
        match tool.name() {
            tools::SEMANTIC_SEARCH => {
                semantic::settings(&self.services.config(), permit.wiki()).is_ok()
            }
            widget::TOOL => self.widget().is_some(),
            tools::LIST_PROPOSALS => permit.flags().contains(Flags::WRITE),
            _ => permit.flags().contains(tool.operation.needs()),
        }
    }

    /// Calls the tool `name`. Returns `None` if there is no such tool.
    async fn call(&self, name: &str, arguments: Object) -> Option<Result<CallToolResult, Error>> {
        if let Caller::AllWikis(authorizer) = &*self.caller
            && name == all_wikis::LIST_WIKIS
        {
            return Some(self.list_wikis(authorizer).await);
        }
        if name == widget::TOOL && self.widget().is_none() {
            return None;
        }
        let tool = tools::named(name)?;
        let outcome = match &*self.caller {
            Caller::OneWiki { permit, .. } => self.call_in_one_wiki(permit, tool, arguments).await,
            Caller::AllWikis(authorizer) => {
                let Self { services, throttle, request_bytes, .. } = self;
                let call = all_wikis::call(
                    authorizer,
                    services,
                    throttle,
                    tool,
                    arguments,
                    *request_bytes,
                );
                Box::pin(call).await.map(results::success)
            }
        };
        Some(outcome)
    }

    async fn list_wikis(&self, authorizer: &CrossWikiAuthorizer) -> Result<CallToolResult, Error> {
        let wikis = all_wikis::list(authorizer, &self.services).await?;
        Ok(results::success(json!({ "wikis": wikis })))
    }

    async fn call_in_one_wiki(
        &self,
        permit: &PreparedPermit,
        tool: &Tool,
        arguments: Object,
    ) -> Result<CallToolResult, Error> {
        let call = WikiCall::new(&self.services, permit.clone(), Consumer::Model);
        let value = tool.operation.call(&call, arguments).await?;
        let meta = match self.widget() {
            Some(widget) if tool.name() == widget::TOOL => Some(widget.result_meta(permit)?),
            _ => None,
        };
        Ok(results::success(value).with_meta(meta))
    }
}

impl ServerHandler for Server {
    fn get_info(&self) -> ServerConfig {
        let title = match &*self.caller {
            Caller::OneWiki { permit, .. } => permit.wiki().name.as_str(),
            Caller::AllWikis(_) => "My wikis",
        };
        let mut capabilities = ServerCapabilities::builder().enable_tools().build();
        if self.widget().is_some() {
            capabilities.resources = Some(Default::default());
            capabilities.extensions = Some([(widget::EXTENSION.into(), Default::default())].into());
        }
        let info = Implementation::new("ottergate", env!("CARGO_PKG_VERSION")).with_title(title);
        ServerConfig::new(capabilities).with_server_info(info).with_instructions(&self.greeting)
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let list = ListToolsResult::with_all_items(self.offered_tools());
        Ok(list.with_ttl_ms(CACHE_TTL_MS).with_cache_scope(CacheScope::Private))
    }

    async fn list_resources(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListResourcesResult, ErrorData> {
        let resources = match self.widget() {
            Some(widget) => vec![widget.resource()],
            None => Vec::new(),
        };
        let list = ListResourcesResult::with_all_items(resources);
        Ok(list.with_ttl_ms(CACHE_TTL_MS).with_cache_scope(CacheScope::Private))
    }

    async fn read_resource(
        &self,
        request: ReadResourceRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<ReadResourceResponse, ErrorData> {
        let widget = match self.widget() {
            Some(widget) if request.uri == widget::URI => widget,
            _ => return Err(ErrorData::resource_not_found("There is no such resource.", None)),
        };
        let result = ReadResourceResult::new(vec![widget.contents()]);
        Ok(result.with_ttl_ms(CACHE_TTL_MS).with_cache_scope(CacheScope::Private).into())
    }

    fn get_tool(&self, name: &str) -> Option<Definition> {
        tools::named(name).map(|tool| tool.definition.clone())
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let call = self.call(&request.name, request.arguments.unwrap_or_default());
        let Some(outcome) = call.instrument(self.span.clone()).await else {
            return Err(ErrorData::invalid_params("There is no such tool. List the tools.", None));
        };
        let _entered = self.span.enter();
        tracing::info!(tool = %request.name, ok = outcome.is_ok(), "called a tool");
        Ok(CallToolResponse::Complete(outcome.unwrap_or_else(results::failure)))
    }
}
