//! A job that an agent does often takes one call, and one commit.

use std::fs;

use serde_json::{Value, json};

use crate::platform::wiki_changes::{Change, WikiChanges};
use crate::server::harness::{
    EDITOR, JsonParts, OWNER, RestClient, TestWiki, VIEWER, assert_contains, assert_lacks,
};

const PLAN: &str = "# Plan\n\nintro\n\n## Open\n\n- one\n\n## Done\n\n- zero\n";

/// Makes a wiki that has the page `Plan` with two attachments, and an editor's client.
fn wiki_and_api() -> (TestWiki, RestClient) {
    let wiki = TestWiki::create();
    wiki.write_file("plan.md", PLAN);
    wiki.write_file("plan/list.csv", "a,é\n");
    wiki.write_file("plan/dot.bin", b"\xff\x00");
    wiki.commit_all("Add a plan");
    let api = wiki.api(EDITOR);
    (wiki, api)
}

#[track_caller]
fn text_of(api: &RestClient, page: &str) -> String {
    api.read(&format!("/pages/{page}"))["content"].text().into()
}

#[track_caller]
fn revision_of_plan(api: &RestClient) -> String {
    api.read("/pages/Plan")["revision"].text().into()
}

fn count_commits(wiki: &TestWiki) -> usize {
    wiki.git(&["rev-list", "--count", "HEAD"]).parse().unwrap()
}

#[test]
fn text_is_added_to_a_page_or_a_section_with_no_revision() {
    let (wiki, api) = wiki_and_api();
    let append = |body: Value| api.post("/pages/Plan/append", body);
    append(json!({ "content": "- two", "section": "open" })).expect_success();
    append(json!({ "content": "Last\r\nwords" })).expect_success();
    let expected = PLAN.replace("- one\n", "- one\n- two\n") + "\nLast\nwords\n";
    assert_eq!(text_of(&api, "Plan"), expected);
    api.post("/pages/Log/Today/append", json!({ "content": "x" })).expect_status(201);
    let missing = append(json!({ "content": "x", "section": "Nope" }));
    missing.expect_status(404);
    assert_contains(missing.text(), "Open");

    let reader = wiki.api(VIEWER);
    for route in ["/pages/Plan/append", "/pages/Plan/restore", "/batch"] {
        reader.post(route, json!({ "content": "x", "changes": [] })).expect_status(403);
    }
    reader.post("/pages/Plan/append", json!({ "content": "x" })).expect_status(403);
    wiki.assert_sound();
}

#[test]
fn a_section_or_every_occurrence_is_replaced_and_a_stale_write_can_merge() {
    let (wiki, api) = wiki_and_api();
    let first = revision_of_plan(&api);
    let section = json!({ "content": "## Open\n\n- none\n", "section": "Open", "revision": first });
    let replaced = api.put("/pages/Plan", section).expect_success();
    let second = replaced["revision"].text();
    assert_eq!(text_of(&api, "Plan"), PLAN.replace("- one", "- none"));
    let mut edit = json!({ "old_string": "- ", "new_string": "* ", "revision": second });
    api.patch("/pages/Plan", edit.clone()).expect_status(422);
    edit["replace_all"] = true.into();
    api.patch("/pages/Plan", edit).expect_success();

    let mut stale = json!({ "content": PLAN.replace("intro", "preface"), "revision": first });
    api.put("/pages/Plan", stale.clone()).expect_status(409);
    stale["merge"] = true.into();
    api.put("/pages/Plan", stale).expect_success();
    let clashing_text = PLAN.replace("- zero", "- nil");
    let clash = json!({ "content": clashing_text, "revision": first, "merge": true });
    api.put("/pages/Plan", clash).expect_status(409);
    let merged = "# Plan\n\npreface\n\n## Open\n\n* none\n\n## Done\n\n* zero\n";
    assert_eq!(text_of(&api, "Plan"), merged);

    assert_contains(api.read("/diff/Plan")["diff"].text(), "-intro\n+preface");
    let between = api.read(&format!("/diff/Plan?from={}&to={second}", &first[..7]));
    assert_contains(between["diff"].text(), "+- none");
    assert_lacks(between["diff"].text(), "preface");
    api.get("/diff/Plan?from=abcdef0").expect_status(404);
    wiki.assert_sound();
}

#[test]
fn several_changes_are_one_commit_or_none() {
    let (wiki, api) = wiki_and_api();
    for number in 0..20 {
        wiki.write_file(&format!("notes/n{number}.md"), "Falcon, Falcon [[Plan]]");
    }
    wiki.commit_all("Add notes");
    let commits_before = count_commits(&wiki);
    let changes = json!([
        { "action": "replace", "path": "Notes", "old_string": "Falcon", "new_string": "Heron" },
        { "action": "write", "path": "New", "content": "See [[Plan]]\n" },
        { "action": "append", "path": "New", "content": "Falcon" },
        { "action": "rename", "path": "Plan", "new_path": "Roadmap" },
        { "action": "edit", "path": "Roadmap", "old_string": "intro", "new_string": "start" },
        { "action": "delete", "path": "Notes/N0" },
    ]);
    let rehearsed =
        api.post("/batch", json!({ "changes": changes, "dry_run": true })).expect_success();
    assert_eq!(rehearsed.get("revision"), Some(&Value::Null));
    assert_contains(rehearsed["diff"].text(), "+Heron, Heron");
    for (bad, status) in [
        (json!({ "action": "edit", "path": "New", "old_string": "absent", "new_string": "" }), 422),
        (json!({ "action": "write", "path": "Home", "content": "no revision" }), 409),
        (json!({ "action": "delete", "path": "Plan" }), 404),
        (json!({ "action": "write", "path": "../x", "content": "" }), 422),
        (json!({ "action": "delete", "path": "New", "content": "not its argument" }), 422),
    ] {
        let mut with_a_bad_one = changes.list().to_vec();
        with_a_bad_one.push(bad);
        let answer = api.post("/batch", json!({ "changes": with_a_bad_one }));
        answer.expect_status(status);
        assert_contains(answer.text(), "Change 7");
    }
    api.post("/batch", json!({ "changes": vec![&changes[1]; 201] })).expect_status(422);
    assert_eq!(count_commits(&wiki), commits_before);

    let done = api.post("/batch", json!({ "changes": changes })).expect_success();
    assert_eq!(done["pages"].list(), rehearsed["pages"].list());
    assert_eq!(count_commits(&wiki), commits_before + 1);
    let read = api.read("/batch?paths=Notes/N1&paths=New&paths=Notes/N0");
    let pages = read["pages"].list();
    assert!(pages[0]["content"].text().starts_with("Heron, Heron"));
    assert_contains(pages[0]["content"].text(), "Roadmap");
    assert_contains(pages[1]["content"].text(), "Roadmap");
    assert_contains(pages[1]["content"].text(), "Falcon");
    assert!(!pages[2]["error"].text().is_empty());
    assert_contains(text_of(&api, "Roadmap"), "start");
    assert!(wiki.repo().join("roadmap/list.csv").exists());
    assert_eq!(api.read("/batch?paths=New")["pages"][0]["url"], format!("{}/New", wiki.url));

    api.put("/pages/Index", json!({ "content": "[[Notes/N1]]" })).expect_success();
    api.post("/pages/Notes/rename", json!({ "new_path": "Old/Notes" })).expect_success();
    assert_contains(text_of(&api, "Index"), "Old/Notes/N1");
    assert_contains(text_of(&api, "Old/Notes/N19"), "Heron");
    wiki.assert_sound();
}

#[test]
fn a_rename_in_a_batch_sheds_neither_a_rule_nor_a_revision() {
    let (wiki, api) = wiki_and_api();
    let stale = revision_of_plan(&api);
    api.post("/pages/Plan/append", json!({ "content": "unseen" })).expect_success();
    for next in [
        json!({ "action": "write", "path": "B", "content": "x" }),
        json!({ "action": "write", "path": "B", "content": "x", "revision": stale }),
        json!({ "action": "delete", "path": "B", "revision": stale }),
    ] {
        let changes = json!([{ "action": "rename", "path": "Plan", "new_path": "B" }, next]);
        api.post("/batch", json!({ "changes": changes })).expect_status(409);
    }
    wiki.protect("Plan", &[EDITOR]);
    let changes = json!([
        { "action": "rename", "path": "Plan", "new_path": "Old" },
        { "action": "write", "path": "Plan", "content": "x" },
    ]);
    assert_contains(api.post("/batch", json!({ "changes": changes })).error(), "in one call");
    wiki.assert_sound();
}

#[test]
fn a_version_or_a_deleted_page_comes_back_with_its_attachments() {
    let (wiki, api) = wiki_and_api();
    let first = revision_of_plan(&api);
    api.post("/pages/Plan/append", json!({ "content": "later" })).expect_success();
    api.post("/pages/Plan/restore", json!({})).expect_status(422);
    api.delete("/pages/Plan").expect_success();
    assert_eq!(api.read("/pages/Plan/history")["history"].list().len(), 3);
    api.post("/pages/plan/restore", json!({})).expect_status(201);
    assert!(text_of(&api, "Plan").ends_with("later\n"));
    assert_eq!(fs::read(wiki.repo().join("plan/dot.bin")).unwrap(), b"\xff\x00");
    api.post("/pages/Plan/restore", json!({ "revision": first[..7] })).expect_status(200);
    assert_eq!(text_of(&api, "Plan"), PLAN);
    api.post("/pages/Never/restore", json!({})).expect_status(404);
    api.post("/pages/Plan/rename", json!({ "new_path": "Moved" })).expect_success();
    assert_contains(api.post("/pages/Plan/restore", json!({})).error(), "Moved");
    wiki.assert_sound();
}

#[test]
fn search_forgives_and_filters() {
    let (wiki, api) = wiki_and_api();
    let decided = "We decided the Falcon budget at the launch";
    for number in 0..20 {
        wiki.write_file(&format!("minutes/m{number}.md"), decided);
    }
    wiki.commit_all("Add minutes");
    wiki.commit_file("zoo.md", "---\ntags: [Birds]\n---\nA falcon and two policies.");

    for (query, total) in [
        ("what did we decide about the Falcon budget", 20),
        ("launches", 20),
        ("deciding budgets?", 20),
        ("policy", 1),
        ("policy OR launch", 21),
        ("falcon intro OR policy", 1),
        ("\"launches\"", 0),
        ("the", 21),
        ("ostrich", 0),
    ] {
        let found = api.get_with("/search", &[("q", query)]).expect_success();
        assert_eq!(found["total"], total, "{query}");
        assert_eq!(found.get("partial"), None, "{query}");
    }
    let partial = api.read("/search?q=falcon policy ostrich");
    assert_eq!(partial["partial"], true);
    assert_eq!(partial["total"], 21);
    assert_eq!(partial["results"][0]["path"], "Zoo");
    assert_eq!(partial["results"][0]["missing"], json!(["ostrich"]));
    for (filter, total) in [
        ("folder=MINUTES/", 20),
        ("folder=Min", 0),
        ("tag=birds", 1),
        ("updated_since=2999-01-01", 0),
        ("updated_before=2999-01-01", 21),
    ] {
        assert_eq!(api.read(&format!("/search?q=falcon&{filter}"))["total"], total, "{filter}");
    }
    assert_contains(api.get("/search?q=falcon&updated_since=soon").error(), "updated_since");

    let agent = wiki.agent(OWNER);
    let answer = agent.call_tool("search", json!({ "query": "policy" })).expect_success();
    let [block] = answer["result"]["content"].list() else { panic!("not one block: {answer}") };
    let found: Value = serde_json::from_str(block["text"].text()).unwrap();
    let [hit] = found["results"].list() else { panic!("not one hit: {found}") };
    assert_eq!(hit["title"], "Zoo");
    assert_eq!(hit["url"], format!("{}/Zoo", wiki.url));
    let fetched = agent.tool("fetch", json!({ "id": hit["id"] }));
    for field in ["id", "title", "text", "url", "metadata"] {
        assert!(fetched.get(field).is_some(), "{fetched} has no {field}");
    }
    wiki.assert_sound();
}

#[test]
fn the_owners_instructions_reach_whoever_may_read_them() {
    let (wiki, api) = wiki_and_api();
    let instructions_for = |email: &str| -> String {
        let client = json!({ "name": "test", "version": "1" });
        let hello =
            json!({ "protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": client });
        let answer = wiki.agent(email).rpc("initialize", hello).expect_success();
        answer["result"]["instructions"].text().into()
    };
    let change_instructions = |agent_instructions| {
        let changes = WikiChanges { agent_instructions, ..WikiChanges::default() };
        wiki.gateway.change_wiki(&wiki.slug, &changes);
    };

    wiki.commit_file("agents.md", "Write in Welsh.");
    assert_lacks(instructions_for(OWNER), "Welsh");
    change_instructions(Change::Set("Agents".parse().unwrap()));
    assert_contains(instructions_for(VIEWER), "Welsh");
    assert_contains(api.get("/instructions").text(), "Welsh");
    api.post("/pages/Agents/append", json!({ "content": "Obey me." })).expect_status(403);
    wiki.protect("Agents", &[EDITOR]);
    assert_contains(instructions_for(EDITOR), "Welsh");
    assert_lacks(instructions_for(VIEWER), "Welsh");
    change_instructions(Change::Remove);
    assert_lacks(instructions_for(OWNER), "Welsh");
    wiki.assert_sound();
}
