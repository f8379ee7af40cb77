//! The page widget, which shows a wiki page inside a chat. It is offered as an MCP Apps resource.
//! Each `openai/` key is ChatGPT's name for a setting of that standard.

use std::sync::Arc;

use anyhow::Context;
use rmcp::model::{MetaObject, Resource, ResourceContents};
use serde_json::{Value, json};

use crate::base::clock::Time;
use crate::base::names::PublicUrl;
use crate::guard::identity::WidgetTokens;
use crate::guard::permit::Permit;

/// The name of the tool whose result the widget shows.
pub const TOOL: &str = "show_note";
pub const URI: &str = "ui://ottergate/page.html";
pub const EXTENSION: &str = "io.modelcontextprotocol/ui";
const MIME_TYPE: &str = "text/html;profile=mcp-app";
const HTML: &str = concat!(
    include_str!("assets/page.html"),
    "<style>",
    include_str!("assets/style.css"),
    "</style><script type=\"module\">",
    include_str!("assets/host.js"),
    include_str!("assets/view.js"),
    "</script>"
);

#[derive(Clone)]
pub struct Widget {
    pub tokens: Arc<WidgetTokens>,
    /// The site that the client called, which is the only one that the widget may connect to.
    pub site: PublicUrl,
}

fn meta(value: Value) -> MetaObject {
    MetaObject(value.as_object().cloned().unwrap_or_default())
}

/// Returns the `_meta` that ties `TOOL` to the widget.
pub fn tool_meta() -> MetaObject {
    meta(json!({
        "ui": { "resourceUri": URI },
        "openai/outputTemplate": URI,
        // The widget calls the tool itself when its token has expired.
        "openai/widgetAccessible": true,
    }))
}

impl Widget {
    /// Returns the widget as the list of resources has it.
    pub fn resource(&self) -> Resource {
        let resource = Resource::new(URI, "page").with_title("A wiki page");
        resource.with_mime_type(MIME_TYPE).with_meta(self.resource_meta())
    }

    pub fn contents(&self) -> ResourceContents {
        ResourceContents::text(HTML, URI).with_mime_type(MIME_TYPE).with_meta(self.resource_meta())
    }

    fn resource_meta(&self) -> MetaObject {
        let origins = [self.site.origin()];
        meta(json!({
            "ui": { "csp": { "connectDomains": origins }, "prefersBorder": true },
            "openai/widgetCSP": { "connect_domains": origins, "resource_domains": [] },
            "openai/widgetPrefersBorder": true,
        }))
    }

    /// Returns the `_meta` for a result of `TOOL`, with a token for the widget's own requests. A
    /// chat's host gives `_meta` to the widget, and keeps it from the model.
    pub fn result_meta(&self, permit: &Permit) -> anyhow::Result<MetaObject> {
        let source = permit.widget_token_source().context("this caller has no credential")?;
        let token = self.tokens.issue(permit.wiki().id, source, Time::now())?;
        Ok(meta(json!({
            "widgetToken": token,
            "wikiUrl": self.site.to_string(),
            "wikiName": permit.wiki().name.as_str(),
        })))
    }
}
