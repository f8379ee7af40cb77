//! An agent that calls a wiki's MCP tools.

use std::collections::BTreeSet;
use std::rc::Rc;

use http::HeaderName;
use http::header::ACCEPT;
use serde_json::{Value, json};

use super::assertions::JsonParts;
use super::pool::BorrowedGateway;
use super::{Answer, Call};

pub const READING_TOOLS: [&str; 13] = [
    "read_note",
    "list_notes",
    "search_notes",
    "get_links",
    "get_history",
    "get_recent_changes",
    "find_orphaned_notes",
    "list_attachments",
    "download_attachment",
    "read_notes",
    "get_diff",
    "search",
    "fetch",
];
pub const WRITING_TOOLS: [&str; 9] = [
    "write_note",
    "edit_note",
    "rename_note",
    "delete_note",
    "upload_attachment",
    "delete_attachment",
    "append_note",
    "change_notes",
    "restore_note",
];

const PROTOCOL_VERSION: HeaderName = HeaderName::from_static("mcp-protocol-version");

pub struct McpClient {
    gateway: Rc<BorrowedGateway>,
    /// A call with the address and the credential, to which each message is added.
    empty_call: Call,
}

/// One part of a result that is too long for one answer.
pub struct ResultPart {
    pub result: Value,
    /// The size of the whole answer that carried it.
    pub answer_bytes: usize,
}

impl McpClient {
    pub(super) fn new(gateway: &Rc<BorrowedGateway>, call: Call) -> Self {
        let empty_call = call.header(ACCEPT, "*/*").header(PROTOCOL_VERSION, "2025-11-25");
        Self { gateway: gateway.clone(), empty_call }
    }

    pub fn rpc(&self, method: &str, params: Value) -> Answer {
        let message = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        self.gateway.send(&self.empty_call.clone().body("application/json", message.to_string()))
    }

    pub fn call_tool(&self, name: &str, arguments: Value) -> Answer {
        self.rpc("tools/call", json!({ "name": name, "arguments": arguments }))
    }

    /// Returns the structured result of a tool that must succeed.
    #[track_caller]
    pub fn tool(&self, name: &str, arguments: Value) -> Value {
        structured_result(&self.call_tool(name, arguments))
    }

    /// Returns the message of a tool that must fail.
    #[track_caller]
    pub fn tool_error(&self, name: &str, arguments: Value) -> String {
        let result = self.call_tool(name, arguments).expect_success()["result"].take();
        assert_eq!(result["isError"], true, "{name}: {result}");
        result["content"][0]["text"].text().into()
    }

    /// Calls a tool again with each `next_offset`, until there is none.
    #[track_caller]
    pub fn tool_in_parts(&self, name: &str, mut arguments: Value) -> Vec<ResultPart> {
        let mut parts = Vec::new();
        arguments["offset"] = 0.into();
        while !arguments["offset"].is_null() {
            let answer = self.call_tool(name, arguments.clone());
            let result = structured_result(&answer);
            arguments["offset"] = result["next_offset"].clone();
            parts.push(ResultPart { result, answer_bytes: answer.body.len() });
        }
        parts
    }

    pub fn tool_names(&self) -> BTreeSet<String> {
        let listing = self.rpc("tools/list", json!({})).expect_success();
        listing["result"]["tools"].each("name").into_iter().map(String::from).collect()
    }
}

#[track_caller]
fn structured_result(answer: &Answer) -> Value {
    let mut result = answer.expect_success()["result"].take();
    assert_eq!(result["isError"], false, "{}", answer.text());
    result["structuredContent"].take()
}
