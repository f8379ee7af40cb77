//! The REST API's routes and refusals. Each successful answer is held to the OpenAPI document.

use std::fs;
use std::os::unix::fs::symlink;

use http::Method;
use serde_json::{Value, json};

use crate::platform::users;
use crate::server::harness::{EDITOR, JsonParts, RestClient, TestWiki, assert_contains};

fn wiki_and_api() -> (TestWiki, RestClient) {
    let wiki = TestWiki::create();
    let api = wiki.api(EDITOR).checking_answers();
    (wiki, api)
}

/// Creates a page, and returns its revision.
#[track_caller]
fn create(api: &RestClient, page: &str, content: &str) -> String {
    let created = api.put(&format!("/pages/{page}"), json!({ "content": content }));
    created.expect_success()["revision"].text().into()
}

#[test]
fn a_page_is_written_read_edited_and_deleted_without_a_worker() {
    let (wiki, api) = wiki_and_api();
    wiki.gateway.operate(|act| users::add(act, &EDITOR.parse()?, Some(&"Zoë 山田".parse()?), None));
    let text = "---\ntitle: The Plan\ncategory: work\ntags: [a, b]\n---\n\
                # One\nSee [[Home]].\n## Two\nx\n";
    let body = json!({ "content": text, "commit_message": "Begin" });
    let created = api.put("/pages/projects/plan", body).expect_status(201);
    let first = wiki.head();
    let expected = json!({
        "name": "The Plan", "path": "Projects/Plan", "revision": first, "created": true,
        "url": format!("{}/Projects/Plan", wiki.url),
    });
    assert_eq!(created, expected);
    let logged = wiki.git(&["log", "-1", "--format=%an <%ae> %s"]);
    assert_eq!(logged, format!("Zoë 山田 <{EDITOR}> Begin"));

    let page = api.read("/pages/Projects/Plan");
    assert_eq!(page["content"], text);
    assert_eq!(page["links_to"], json!(["Home"]));
    assert_eq!(page["revision"], first);
    let front_matter = json!({ "title": "The Plan", "category": "work", "tags": ["a", "b"] });
    assert_eq!(page["frontmatter"], front_matter);
    assert_eq!(page["last_commit"]["author"], "Zoë 山田");
    assert_eq!(api.read("/pages/Home")["linked_from"], json!(["Projects/Plan"]));
    assert_eq!(api.read("/pages/Projects/Plan?section=two")["content"], "## Two\nx\n");
    assert_contains(api.get("/pages/Projects/Plan?section=no").error(), "One > Two");

    let edit = json!({ "revision": first[..7], "old_string": "x\n", "new_string": "y\n" });
    let edited = api.patch("/pages/Projects/Plan", edit).expect_success();
    let second = edited["revision"].text();
    let new_text = text.replace("x\n", "y\n");
    assert_eq!(wiki.read_file("projects/plan.md"), new_text);
    let unchanged = json!({ "content": new_text, "revision": second });
    assert_eq!(api.put("/pages/Projects/Plan", unchanged).expect_success()["revision"], second);
    let history = api.read("/pages/Projects/Plan/history");
    assert_eq!(history["history"].each("revision"), [second, &first]);
    assert_eq!(api.read("/pages/Projects/Plan/history?limit=1")["history"].list().len(), 1);

    let deleted = api.delete("/pages/Projects/Plan").expect_success();
    assert_eq!(deleted["deleted"], true);
    assert_eq!(deleted["path"], "Projects/Plan");
    assert!(deleted.as_object().unwrap().len() > 2);
    api.get("/pages/Projects/Plan").expect_status(404);
    let old_version = api.read(&format!("/pages/Projects/Plan?revision={}", &first[..7]));
    assert_eq!(old_version["content"], text);
    let changelog = api.read("/changelog?limit=3");
    assert_eq!(changelog["entries"].list().len(), 3);
    for entry in changelog["entries"].list() {
        assert_eq!(entry["pages_affected"], json!(["Projects/Plan"]));
    }
    assert!(!wiki.repo().join("projects").exists());
    wiki.assert_sound();
    assert!(!wiki.has_workers());
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let (wiki, api) = wiki_and_api();
    let revision = create(&api, "Page", "aaa b");
    let put_new = |body: Value| api.put("/pages/New", body);
    let edit = |old: &str| {
        let body = json!({ "revision": revision, "old_string": old, "new_string": "c" });
        api.patch("/pages/Page", body)
    };
    let attach = |filename: &str, content: &str| {
        api.post("/pages/Page/attachments", json!({ "filename": filename, "content": content }))
    };
    let nested: Value = serde_json::from_str(&("[".repeat(99) + &"]".repeat(99))).unwrap();
    let long_path = format!("/pages/{}", "n".repeat(300));
    for (answer, cause) in [
        (put_new(json!({})), "content"),
        (put_new(json!({ "content": 1 })), "content"),
        (put_new(json!([])), "JSON object"),
        (put_new(json!({ "content": "x", "more": vec![0; 20_000] })), "values"),
        (put_new(json!({ "content": "x", "more": nested })), "nested"),
        (put_new(json!({ "content": "x".repeat((16 << 20) + 1) })), "16 MiB"),
        (put_new(json!({ "content": "x", "commit_message": "m".repeat(5000) })), "commit_message"),
        (api.put(&long_path, json!({ "content": "x" })), "too long"),
        (api.put("/pages/!!", json!({ "content": "x" })), "no letter"),
        (api.put("/pages/Page", json!({ "content": "x", "revision": revision[..6] })), "7 to 40"),
        (edit("aa"), "more than once"),
        (edit("z"), "not found"),
        (edit(""), "empty"),
        (api.post("/pages/Page/rename", json!({ "new_path": "PAGE" })), "same page"),
        (attach("a.txt", "%%"), "base64"),
        (attach("a.md", "eA=="), "page"),
        (api.get("/pages?updated_since=yesterday"), "2026-01-31"),
        (api.get("/search"), "query"),
        (api.get("/changelog?limit=-1"), "arguments"),
    ] {
        assert_eq!(answer.status, 422, "{cause}: {}", answer.text());
        assert_contains(answer.error(), cause);
    }
    api.send(&api.call(Method::POST, "/pages/Page")).expect_status(405);
    api.get("/nothing").expect_status(404);
    assert_eq!(wiki.head(), revision);
}

#[test]
fn a_body_may_have_a_byte_order_mark_and_be_in_utf_16() {
    let (wiki, api) = wiki_and_api();
    let body = "\u{feff}{\"content\": \"é\\r\\n\"}";
    let utf_16: Vec<u8> = body.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (page, bytes) in [("utf-8-sig", Vec::from(body)), ("utf-16", utf_16)] {
        let mut call = api.call(Method::PUT, &format!("/pages/{page}"));
        call.body = bytes;
        api.send(&call).expect_status(201);
        assert_eq!(wiki.read_file(&format!("{page}.md")), "é\n");
    }
}

#[test]
fn no_path_or_symlink_reaches_outside_or_into_git() {
    let (wiki, api) = wiki_and_api();
    let repo = wiki.repo();
    let outside = tempfile::tempdir().unwrap();
    let secret = outside.path().join("secret.md");
    fs::write(&secret, "outside").unwrap();
    symlink(outside.path(), repo.join("out")).unwrap();
    symlink(&secret, repo.join("leak.md")).unwrap();
    symlink(".git/config", repo.join("config.md")).unwrap();
    symlink("home.md", repo.join("alias.md")).unwrap();
    wiki.commit_all("Add symlinks");
    symlink(outside.path(), repo.join("uncommitted")).unwrap();
    let git_config = wiki.read_file(".git/config");

    for page in ["Leak", "Config", "Out/Secret", "Uncommitted/Secret"] {
        api.get(&format!("/pages/{page}")).expect_status(404);
        api.put(&format!("/pages/{page}"), json!({ "content": "x" })).expect_status(422);
    }
    for path in ["../x", "a/../../x", ".git/config", "a\\..\\x", ".GIT/hooks/x", "git~1/x"] {
        api.post("/pages/Home/rename", json!({ "new_path": path })).expect_status(422);
    }
    for name in ["../x", "..", ".git", ".gitignore", "a/b", "..\\x", "．．／x"] {
        let upload = json!({ "filename": name, "content": "eA==" });
        api.post("/pages/Home/attachments", upload).expect_status(422);
    }
    assert_eq!(api.read("/search?q=outside")["total"], 0);
    assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(&secret).unwrap(), "outside");
    assert_eq!(wiki.read_file(".git/config"), git_config);

    let change = json!({ "content": "changed", "revision": api.read("/pages/Home")["revision"] });
    api.put("/pages/Home", change).expect_success();
    assert_eq!(api.read("/pages/Alias")["content"], "changed");
}

#[test]
fn uncommitted_text_is_committed_and_not_overwritten() {
    let (wiki, api) = wiki_and_api();
    let revision = create(&api, "Page", "one");
    wiki.write_file("page.md", "left by a crash");
    api.put("/pages/Page", json!({ "content": "two", "revision": revision })).expect_status(409);
    assert_eq!(api.read("/pages/Page")["content"], "left by a crash");
    wiki.assert_sound();
}

#[test]
fn listings_are_filtered_and_links_are_listed() {
    let (_wiki, api) = wiki_and_api();
    create(&api, "A/One", "---\ncategory: Work\ntags: x, y\n---\n[[A/Two]] [[Missing]] three");
    create(&api, "A/Two", "---\ntags: [y]\n---\n");
    let listing = api.read("/pages");
    assert_eq!(listing["pages"].each("path"), ["A/One", "A/Two", "Home"]);
    assert_eq!(listing["pages"][0]["content_length"], 3);
    for (query, expected) in [
        ("prefix=a/", vec!["A/One", "A/Two"]),
        ("category=work", vec!["A/One"]),
        ("tag=Y&prefix=A/T", vec!["A/Two"]),
        ("updated_since=2999-01-01", vec![]),
        ("updated_since=2020-01-01T00:00:00+02:00&limit=1&offset=2", vec!["Home"]),
    ] {
        assert_eq!(api.read(&format!("/pages?{query}"))["pages"].each("path"), expected, "{query}");
    }
    assert_eq!(api.read("/links/Missing")["linked_from"], json!(["A/One"]));
    let graph = api.read("/links");
    assert_eq!(graph["nodes"], json!(["A/One", "A/Two", "Home", "Missing"]));
    assert!(graph["edges"].list().contains(&json!({ "source": "A/One", "target": "A/Two" })));
}

#[test]
fn search_ranks_and_knows_accents_and_cjk() {
    let (wiki, api) = wiki_and_api();
    let filler = "filler ".repeat(100);
    wiki.write_file("otters.md", "About them.");
    wiki.write_file("zoo.md", format!("{filler}The otters eat crème brûlée. {filler}"));
    wiki.write_file("tokyo.md", "私は東京都に住んでいます。");
    wiki.write_file("kyoto.md", "京都と東の国。한국어를 배웁니다.");
    wiki.commit_all("Add pages");

    for (query, expected) in [
        ("OTTER", vec!["Otters", "Zoo"]),
        ("creme BRULEE", vec!["Zoo"]),
        ("\"eat crème\"", vec!["Zoo"]),
        ("\"crème eat\"", vec![]),
        ("walrus", vec![]),
        ("東京", vec!["Tokyo"]),
        ("한국어", vec!["Kyoto"]),
        ("\" OR * NEAR( title: ^", vec![]),
        ("***", vec![]),
    ] {
        let found = api.get_with("/search", &[("q", query)]).expect_success();
        assert_eq!(found["results"].each("path"), expected, "{query}");
    }
    let found = api.read("/search?q=brulee");
    let snippets = found["results"].each("snippet");
    assert_eq!(snippets.len(), 1);
    assert_contains(snippets[0], "otters eat crème brûlée");
    assert!(snippets[0].chars().count() < 220);
}

#[test]
fn a_name_that_cleans_to_another_is_still_not_overwritten() {
    let (_wiki, api) = wiki_and_api();
    for name in [" -a", "Notes / "] {
        create(&api, name, "one");
        api.put(&format!("/pages/{name}"), json!({ "content": "two" })).expect_status(409);
        assert_eq!(api.read(&format!("/pages/{name}"))["content"], "one");
    }
}

#[test]
fn a_rename_cannot_blow_pages_up() {
    let (_wiki, api) = wiki_and_api();
    create(&api, "Many", &"[[Home]]".repeat(100_000));
    let refused = api.post("/pages/Home/rename", json!({ "new_path": "n".repeat(250) }));
    assert_contains(refused.error(), "too large");
}
