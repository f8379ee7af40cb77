//! Arguments are taken as models really give them, or the refusal names the one that is wrong.

use serde_json::json;

use crate::server::harness::{JsonParts, OWNER, TestWiki, WRITING_TOOLS, assert_contains};

#[test]
fn a_writing_tool_refuses_an_unknown_argument_and_the_others_warn() {
    let wiki = TestWiki::create();
    let agent = wiki.agent(OWNER);
    let api = wiki.api(OWNER);
    let head = wiki.head();
    let arguments = json!({ "path": "Home", "content": "x", "revision": head, "append": true });
    let refusal = agent.tool_error("write_note", arguments);
    assert_contains(&refusal, "no argument \"append\"");
    assert_contains(&refusal, "commit_message, content, merge, path, revision");
    for name in WRITING_TOOLS {
        assert_contains(agent.tool_error(name, json!({ "path": "Home", "x": 1 })), "no argument");
    }
    assert_eq!(wiki.head(), head);

    for result in [
        agent.tool("read_note", json!({ "path": "Home", "lines": 5 })),
        api.read("/pages?lines=5"),
        api.put("/pages/New", json!({ "content": "x", "lines": 5 })).expect_success(),
    ] {
        assert_contains(result["warnings"][0].text(), "no argument \"lines\"");
    }
    let with_null = json!({ "path": "Other", "content": "x", "append": null });
    assert_eq!(agent.tool("write_note", with_null).get("warnings"), None);
}

#[test]
fn a_number_is_taken_as_it_comes_or_its_argument_is_named() {
    let wiki = TestWiki::create();
    let agent = wiki.agent(OWNER);
    wiki.write_file("a.md", "a");
    wiki.write_file("b.md", "b");
    wiki.commit_all("Add pages");
    for (limit, count) in
        [(json!("2"), 2), (json!(2.0), 2), (json!(" 2 "), 2), (json!(null), 3), (json!(""), 3)]
    {
        let listing = agent.tool("list_notes", json!({ "limit": limit }));
        assert_eq!(listing["pages"].list().len(), count, "{limit}");
    }
    for limit in [json!("five"), json!(-1), json!(1.5), json!([2]), json!(true)] {
        let refusal = agent.tool_error("list_notes", json!({ "limit": limit }));
        assert_contains(refusal, "limit must be a whole number");
    }
    assert_contains(wiki.api(OWNER).get("/pages?limit=x").error(), "limit");
    assert_contains(agent.tool_error("list_notes", json!({ "tag": ["a"] })), "tag");
}
