//! An agent is offered the tools that it may call, results that fit, and errors that it can act on.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::ACCEPT;
use serde_json::{Value, json};

use crate::access::{Flags, Grant, Level, Role};
use crate::platform::wiki_changes::WikiChanges;
use crate::server::harness::{
    Call, JsonParts, McpClient, OWNER, READING_TOOLS, STRANGER, TestWiki, WRITING_TOOLS,
    assert_contains,
};

#[test]
fn the_2025_revisions_are_spoken_with_or_without_a_slash() {
    let wiki = TestWiki::create();
    let token = wiki.token(OWNER, Role::Editor);
    for version in ["2025-03-26", "2025-06-18", "2025-11-25"] {
        let client = json!({ "name": "x", "version": "1" });
        let hello = json!({ "protocolVersion": version, "capabilities": {}, "clientInfo": client });
        let message = json!({ "jsonrpc": "2.0", "id": 1, "method": "initialize", "params": hello });
        for path in ["/mcp", "/mcp/"] {
            let call = Call::post(&format!("{}{path}", wiki.url)).bearer(&token).json(&message);
            let answer = wiki.gateway.send(&call.header(ACCEPT, "*/*")).expect_success();
            assert_eq!(answer["result"]["protocolVersion"], version);
        }
    }
}

#[test]
fn tools_are_offered_and_refused_by_right() {
    let wiki = TestWiki::create();
    let head = wiki.head();
    let arguments = json!({
        "path": "Home", "content": "eA==", "revision": head, "old_string": "first",
        "new_string": "x", "new_path": "N", "filename": "a", "query": "x",
    });
    let mut offered = BTreeSet::from(READING_TOOLS.map(String::from));
    let viewer = wiki.agent_with(&wiki.token(OWNER, Role::Viewer));
    assert_eq!(viewer.tool_names(), offered);
    for name in WRITING_TOOLS {
        assert_contains(viewer.tool_error(name, arguments.clone()), "not allowed");
    }

    let without_uploads = Grant { flags: Flags::READ | Flags::WRITE, approved: true };
    wiki.gateway.put_grant(&wiki.slug, STRANGER, without_uploads);
    let writer = wiki.agent(STRANGER);
    offered.extend(WRITING_TOOLS.map(String::from));
    offered.insert("list_proposals".into());
    offered.remove("upload_attachment");
    assert_eq!(writer.tool_names(), offered);
    assert_contains(writer.tool_error("upload_attachment", arguments.clone()), "not allowed");

    wiki.gateway.put_grant(&wiki.slug, STRANGER, Grant { approved: false, ..without_uploads });
    let from_another_wiki = wiki.agent_with(&wiki.neighbour().token(OWNER, Role::Editor));
    let with_cookie = wiki.agent_with_cookie(OWNER);
    for name in READING_TOOLS.into_iter().chain(WRITING_TOOLS) {
        writer.call_tool(name, arguments.clone()).expect_status(403);
        from_another_wiki.call_tool(name, arguments.clone()).expect_status(401);
        with_cookie.call_tool(name, arguments.clone()).expect_status(401);
    }

    let make_public = WikiChanges { read_level: Some(Level::Anonymous), ..WikiChanges::default() };
    wiki.gateway.change_wiki(&wiki.slug, &make_public);
    let refused = wiki.anonymous_agent().rpc("tools/list", json!({})).expect_status(401);
    assert_eq!(refused["error"], "Not authenticated");
    assert_eq!(wiki.head(), head);
}

/// Returns one field of each part of a result, and asserts that no part has too many characters.
fn short_parts(agent: &McpClient, tool: &str, field: &str, arguments: Value) -> Vec<Value> {
    let mut fields = Vec::new();
    for mut part in agent.tool_in_parts(tool, arguments) {
        let text = part.result.to_string();
        // A client may show the model a space after each comma and colon.
        let length = text.chars().count() + text.matches([',', ':']).count();
        assert!(length < 45_000, "{tool} gave {length} characters");
        fields.push(part.result[field].take());
    }
    fields
}

#[test]
fn output_is_bounded_and_the_parts_add_up() {
    let wiki = TestWiki::create();
    let text = format!("# Long\n{}", "東é line\n".repeat(20_000));
    let data = Vec::from_iter(0..=u8::MAX).repeat(400);
    wiki.write_file("long.md", &text);
    wiki.write_file("long/data.bin", &data);
    for number in 0..450 {
        wiki.write_file(&format!("p{number}.md"), "zebra");
    }
    wiki.commit_all("Add pages");
    let agent = wiki.agent(OWNER);

    let parts = short_parts(&agent, "read_note", "content", json!({ "path": "Long" }));
    assert_eq!(parts.iter().map(Value::text).collect::<String>(), text);

    let file = json!({ "path": "Long", "filename": "data.bin" });
    let parts = short_parts(&agent, "download_attachment", "content", file);
    assert_eq!(STANDARD.decode(parts.iter().map(Value::text).collect::<String>()).unwrap(), data);

    let parts = short_parts(&agent, "list_notes", "pages", json!({ "limit": 9999 }));
    let lengths: Vec<usize> = parts.iter().map(|pages| pages.list().len()).collect();
    assert_eq!(lengths, [200, 200, 52]);

    let parts = short_parts(&agent, "search_notes", "results", json!({ "query": "zebra" }));
    let hits: Vec<&str> = parts.iter().flat_map(|results| results.each("path")).collect();
    assert_eq!(hits.len(), 450);
    assert_eq!(BTreeSet::from_iter(hits).len(), 450);

    assert_eq!(agent.tool("get_recent_changes", json!({}))["entries"][0]["pages_omitted"], 431);
}

#[test]
fn results_are_bounded_in_bytes_and_their_parts_make_the_whole() {
    let wiki = TestWiki::create();
    let agent = wiki.agent(OWNER);
    let text = "水獭吃鱼。\x01\n".repeat(6000);
    for number in 0..12 {
        wiki.write_file("long.md", format!("{text}{number}"));
        wiki.commit_all(&"水".repeat(4000));
    }
    let parts_of = |tool: &str, arguments: Value| {
        let mut results = Vec::new();
        for part in agent.tool_in_parts(tool, arguments) {
            assert!(part.answer_bytes < 110_000, "{tool} gave {} bytes", part.answer_bytes);
            results.push(part.result);
        }
        results
    };

    let parts = parts_of("read_note", json!({ "path": "Long" }));
    let content: String = parts.iter().map(|part| part["content"].text()).collect();
    assert_eq!(content, format!("{text}11"));

    let parts = parts_of("get_history", json!({ "path": "Long" }));
    let revisions: Vec<&str> =
        parts.iter().flat_map(|part| part["history"].each("revision")).collect();
    assert_eq!(revisions.join("\n"), wiki.git(&["log", "--format=%H", "long.md"]));

    let parts = parts_of("get_recent_changes", json!({}));
    assert_eq!(parts.iter().map(|part| part["entries"].list().len()).sum::<usize>(), 13);
}

#[test]
fn errors_say_how_to_recover() {
    let wiki = TestWiki::create();
    let agent = wiki.agent(OWNER);
    let head = wiki.head();
    for (tool, arguments, advice) in [
        ("write_note", json!({ "path": "Home", "content": "x" }), head.as_str()),
        ("read_note", json!({ "path": "Missing" }), "Search for it"),
        ("write_note", json!({ "path": "New" }), "`content`"),
        ("read_note", json!({ "path": "../other/repo/home" }), "from the top"),
    ] {
        assert_contains(agent.tool_error(tool, arguments), advice);
    }
    let unknown_tool = agent.rpc("tools/call", json!({ "name": "nothing" }));
    assert_eq!(unknown_tool.json()["error"]["code"], -32602);
}

#[test]
fn a_page_of_several_megabytes_is_taken() {
    let wiki = TestWiki::create();
    let page = json!({ "path": "Large", "content": "x ".repeat(3 << 20) });
    assert_eq!(wiki.agent(OWNER).tool("write_note", page)["created"], true);
}
