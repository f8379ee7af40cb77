//! Restore and undo bring text back only to those who could read it.

use serde_json::{Value, json};

use crate::access::Level;
use crate::server::harness::{
    Answer, Edit, GitClient, INSIDER, JsonParts, MergeStrategy, OUTSIDER, OWNER, PAY, PLATFORM_URL,
    RuledWiki, SECRET, SECRET_NAME, assert_contains, attributes_in, numbered_lines,
};

/// A day before any commit.
const LONG_AGO: &str = "2020-01-01";

fn restore(wiki: &RuledWiki, email: &str, page: &str, body: Value) -> Answer {
    wiki.api_in_person(email).post(&format!("/pages/{page}/restore"), body)
}

/// Has the owner undo all that the insider has done.
fn undo_insider(wiki: &RuledWiki, mut options: Value) -> Answer {
    options["who"] = INSIDER.into();
    options["since"] = LONG_AGO.into();
    wiki.manager(OWNER).post("/undo", options)
}

#[test]
fn a_restore_does_not_bring_protected_text_through_a_symlink() {
    let wiki = RuledWiki::create(Level::Anonymous);
    wiki.write(OWNER, "Plain", "Deleted by mistake.");
    wiki.push(OUTSIDER, &[Edit::symlink("note.md", "hr/pay.md")]);
    wiki.hide("HR");
    wiki.write(OWNER, "HR/Pay", PAY);
    wiki.git(&["rm", "note.md", "plain.md"]);
    wiki.commit_all("Remove two pages");
    wiki.assert_refused(422, || restore(&wiki, OWNER, "Note", json!({})));
    restore(&wiki, OWNER, "Plain", json!({})).expect_success();
    wiki.assert_secrets_kept();
}

#[test]
fn a_restore_does_not_bring_back_a_sealed_version() {
    let wiki = RuledWiki::create(Level::Anonymous);
    wiki.hide("HR");
    wiki.write(OWNER, "HR/Pay", PAY);
    let secret_version = json!({ "revision": wiki.head() });
    wiki.write(OWNER, "HR/Pay", "Nothing to tell.");
    wiki.rename(OWNER, "HR", "People");
    wiki.free("HR");
    wiki.write(OWNER, "HR", "For all to use.");
    for email in [INSIDER, OWNER] {
        wiki.assert_refused(422, || restore(&wiki, email, "HR/Pay", secret_version.clone()));
    }
    restore(&wiki, INSIDER, "People/Pay", secret_version).expect_success();
    assert_eq!(wiki.text(OWNER, "People/Pay"), PAY);
    wiki.assert_secrets_kept();
}

#[test]
fn an_undos_commit_names_only_the_open_files_that_it_left() {
    let wiki = RuledWiki::create(Level::Anonymous);
    let hidden = format!("HR/{SECRET_NAME}");
    wiki.hide("HR");
    for (email, text) in [(OWNER, "First."), (INSIDER, "Second.")] {
        for page in [&hidden, "Contested", "Simple"] {
            wiki.write(email, page, text);
        }
    }
    wiki.write(OWNER, &hidden, "Third.");
    wiki.write(OWNER, "Contested", "Third.");
    let done = undo_insider(&wiki, json!({})).expect_success();
    let mut left: Vec<&String> = done["not_undone"].as_object().unwrap().keys().collect();
    left.sort();
    assert_eq!(left, ["contested.md", &format!("hr/{SECRET_NAME}.md")]);
    assert_eq!(wiki.text(OWNER, "Simple"), "First.");
    assert_contains(wiki.git(&["log", "-1", "--format=%B"]), "contested.md");
    wiki.assert_secrets_kept();
}

#[test]
fn an_undo_leaves_a_page_that_was_moved_under_a_rule() {
    let wiki = RuledWiki::create(Level::Anonymous);
    let budget = numbered_lines("item", 12);
    wiki.hide("Team/HR");
    wiki.write(OWNER, "Team/HR/Pay", PAY);
    wiki.write(OWNER, "Budget", &budget);
    wiki.write(OWNER, "Welcome", "Hello.");
    wiki.rename(INSIDER, "Budget", "Team/HR/Budget");
    wiki.rename(INSIDER, "Welcome", "Team");
    wiki.write(OWNER, "Team/HR/Budget", &format!("{budget}{SECRET}"));
    let done = undo_insider(&wiki, json!({})).expect_success();
    wiki.assert_secrets_kept();
    assert!(done["not_undone"].get("team/hr/budget.md").is_some(), "{done}");
    assert_contains(wiki.text(INSIDER, "Team/HR/Budget"), SECRET);
    assert_eq!(wiki.text(OUTSIDER, "Welcome"), "Hello.");
}

#[test]
fn an_undo_brings_back_what_a_merge_dropped() {
    let wiki = RuledWiki::create(Level::Anonymous);
    let now = wiki.gateway.now();
    // A commit may name any author, so the undo has to go by who pushed it.
    let author = "someone@example.com";
    let mut clone = wiki.git_client(INSIDER);
    let base = clone.fetch(&wiki.gateway).unwrap();
    let ours = clone.commit(base, &[Edit::write("aside.md", "Meanwhile.")], author, now).unwrap();
    wiki.write(OWNER, "Open", "For everyone. Improved.\n");
    let theirs = clone.fetch(&wiki.gateway).unwrap();
    let merge = clone.merge(ours, theirs, MergeStrategy::Ours, author, now).unwrap();
    assert!(GitClient::was_pushed(&clone.push(&wiki.gateway, theirs, merge)));
    assert_eq!(wiki.text(OWNER, "Open"), "For everyone.\n");

    undo_insider(&wiki, json!({})).expect_success();
    assert_eq!(wiki.text(OWNER, "Open"), "For everyone. Improved.\n");
    wiki.api_in_person(OWNER).get("/pages/Aside").expect_status(404);
}

#[test]
fn an_undo_is_refused_if_it_is_no_longer_what_was_previewed() {
    let wiki = RuledWiki::create(Level::Anonymous);
    let preview = || -> String {
        undo_insider(&wiki, json!({ "dry_run": true })).expect_success()["preview"].text().into()
    };
    wiki.write(INSIDER, "Spam", "Buy now.");
    let shown = preview();
    let activity =
        format!("{PLATFORM_URL}/app/wikis/{}/activity?who={INSIDER}&since={LONG_AGO}", wiki.slug);
    let page = wiki.in_browser(OWNER, |visitor| visitor.open(&wiki.gateway, &activity));
    assert_eq!(attributes_in(&page.text(), "#preview [name=preview]", "value"), [shown.as_str()]);

    wiki.write(INSIDER, "Useful", "Worth keeping.");
    wiki.assert_refused(409, || undo_insider(&wiki, json!({ "preview": shown })));
    undo_insider(&wiki, json!({ "preview": preview() })).expect_success();
    assert_eq!(wiki.pages(OWNER), ["home", "open"]);
}
