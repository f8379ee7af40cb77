//! Accepting a proposal lands what was shown, under the rights of its author and its reviewer.

use serde_json::{Value, json};

use crate::access::{Level, Role};
use crate::server::harness::{
    Answer, CONTRIBUTOR, EDITOR, Edit, INSIDER, JsonParts, OUTSIDER, OWNER, PAY, RuledWiki, SECRET,
    TestWiki, assert_contains, numbered_lines,
};

/// Makes a public wiki whose folder `HR` is hidden, and has the page `HR/Pay`.
fn wiki_with_hidden_pay() -> RuledWiki {
    let wiki = RuledWiki::create(Level::Anonymous);
    wiki.hide("HR");
    wiki.write(OWNER, "HR/Pay", PAY);
    wiki
}

/// Has the contributor send a batch of changes, and returns the id of its proposal.
#[track_caller]
fn propose(wiki: &TestWiki, changes: &[Value]) -> i64 {
    let answer = wiki.api_in_person(CONTRIBUTOR).post("/batch", json!({ "changes": changes }));
    answer.expect_status(202)["proposal"]["id"].as_i64().unwrap()
}

fn writing(page: &str, text: &str) -> Value {
    json!({ "action": "write", "path": page, "content": text })
}

fn deleting(page: &str) -> Value {
    json!({ "action": "delete", "path": page })
}

fn renaming(old: &str, new: &str) -> Value {
    json!({ "action": "rename", "path": old, "new_path": new })
}

#[track_caller]
fn shown_to(wiki: &TestWiki, email: &str, proposal: i64) -> Value {
    wiki.api_in_person(email).read(&format!("/proposals/{proposal}"))
}

fn accept(wiki: &TestWiki, email: &str, proposal: i64) -> Answer {
    wiki.decide(proposal, email, "accept", json!({}))
}

#[test]
fn one_that_removes_a_protected_page_and_writes_outside_needs_an_owner_to_publish() {
    let wiki = wiki_with_hidden_pay();
    wiki.write(OWNER, "HR", "Contents");
    let padded_text = format!("{PAY}{}", numbered_lines("padding", 30));
    let padded = propose(&wiki, &[deleting("HR/Pay"), writing("Padded", &padded_text)]);
    let reworded_text = format!("They get {SECRET}.");
    let reworded = propose(&wiki, &[deleting("HR/Pay"), writing("Reworded", &reworded_text)]);
    for (proposal, file) in [(padded, "padded.md"), (reworded, "reworded.md")] {
        wiki.assert_refused(409, || accept(&wiki, INSIDER, proposal));
        wiki.assert_refused(409, || accept(&wiki, OWNER, proposal));
        assert_eq!(shown_to(&wiki, OWNER, proposal)["would_publish"], json!([file]));
    }

    let publish = |email: &str| {
        let shown = shown_to(&wiki, email, reworded);
        let body = json!({ "publish": true, "preview": shown["preview"].text() });
        wiki.decide(reworded, email, "accept", body)
    };
    wiki.assert_refused(403, || publish(INSIDER));
    wiki.assert_refused(422, || wiki.decide(reworded, OWNER, "accept", json!({ "publish": true })));
    wiki.assert_secrets_kept();
    publish(OWNER).expect_success();
    assert_contains(wiki.text(OUTSIDER, "Reworded"), SECRET);
    assert_eq!(wiki.protected_names(), ["hr"]);
}

#[test]
fn an_owner_who_accepts_lends_no_power_to_move_things() {
    let wiki = wiki_with_hidden_pay();
    wiki.write(OWNER, "HR", "Contents");
    wiki.write(OWNER, "Club/Rota", "Who brings cake.");
    let out_of_the_rule = propose(&wiki, &[renaming("HR/Pay", "Wages")]);
    wiki.assert_refused(409, || accept(&wiki, OWNER, out_of_the_rule));
    let onto_other_pages = propose(&wiki, &[renaming("HR", "Elsewhere")]);
    wiki.rename(OWNER, "Club", "Elsewhere");
    wiki.assert_refused(403, || accept(&wiki, OWNER, onto_other_pages));
    assert_eq!(wiki.text(OUTSIDER, "Elsewhere/Rota"), "Who brings cake.");

    // The author may rename the whole folder to a name that holds nothing.
    let to_a_free_name = propose(&wiki, &[renaming("HR", "People")]);
    assert_eq!(shown_to(&wiki, OWNER, to_a_free_name)["would_publish"], json!([]));
    accept(&wiki, INSIDER, to_a_free_name).expect_success();
    assert_eq!(wiki.protected_names(), ["hr", "people"]);
}

#[test]
fn a_proposal_cannot_be_accepted_while_its_author_could_not_make_it() {
    let wiki = wiki_with_hidden_pay();
    let proposal = propose(&wiki, &[writing("HR/Idea", "More leave.")]);
    let assert_cannot_be_accepted = || {
        wiki.assert_refused(409, || accept(&wiki, OWNER, proposal));
        assert_eq!(shown_to(&wiki, OWNER, proposal)["can_accept"], false);
    };

    wiki.protect("HR", &[INSIDER]);
    assert_cannot_be_accepted();
    wiki.protect("HR", &[INSIDER, CONTRIBUTOR]);

    wiki.grant(CONTRIBUTOR, Role::Viewer);
    assert_cannot_be_accepted();
    wiki.grant(CONTRIBUTOR, Role::Contributor);

    wiki.gateway.set_disabled(CONTRIBUTOR, true);
    assert_cannot_be_accepted();
    wiki.gateway.set_disabled(CONTRIBUTOR, false);

    accept(&wiki, OWNER, proposal).expect_success();
}

#[test]
fn a_padded_proposal_needs_an_owner_even_after_its_source_is_deleted() {
    let wiki = wiki_with_hidden_pay();
    let padded_text = format!("{PAY}{}", numbered_lines("padding", 12));
    let proposal = propose(&wiki, &[deleting("HR/Pay"), writing("Padded", &padded_text)]);
    wiki.delete(OWNER, "HR/Pay");
    assert_eq!(shown_to(&wiki, OWNER, proposal)["would_publish"], json!(["padded.md"]));
    wiki.assert_refused(409, || accept(&wiki, INSIDER, proposal));
    wiki.assert_secrets_kept();
}

#[test]
fn a_proposal_whose_folder_has_become_a_file_can_be_read_and_rejected() {
    let wiki = TestWiki::create();
    let contributor = wiki.api_with(&wiki.token(OWNER, Role::Contributor));
    let proposed = contributor.put("/pages/Notes/New", json!({ "content": "New" }));
    let proposal = proposed.expect_status(202)["proposal"]["id"].as_i64().unwrap();
    wiki.push(OWNER, &[Edit::write("notes", "A file, and no folder.")]);
    let shown = wiki.api(OWNER).read(&format!("/proposals/{proposal}"));
    assert_eq!(shown["clashes"].each("file"), ["notes/new.md"]);
    accept(&wiki, EDITOR, proposal).expect_status(409);
    wiki.decide(proposal, EDITOR, "reject", json!({})).expect_status(200);
    wiki.assert_sound();
}
