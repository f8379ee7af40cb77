//! A job that reads or writes a wiki is held to its caller's permit, whatever the job checks.

use http::Method;
use serde_json::json;

use crate::access::{Flags, Level, Role};
use crate::platform::tokens;
use crate::server::harness::{
    CONTRIBUTOR, Call, EDITOR, INSIDER, JsonParts, OUTSIDER, OWNER, PAY, RestClient, RuledWiki,
    SECRET, TestWiki, VIEWER, assert_contains, assert_lacks,
};
use crate::web::Refusal;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::{Outcome, WikiWriter};
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

/// Returns a request that anyone who may read gets a permit for.
fn list_pages(wiki: &TestWiki, email: &str) -> Call {
    wiki.api(email).call(Method::GET, "/pages")
}

fn put_new_page(api: &RestClient) -> Call {
    api.call(Method::PUT, "/pages/New").json(&json!({ "content": "text" }))
}

/// This job checks no rights of its own.
fn commit_new_page(wiki: &WikiWriter<'_>) -> Result<Outcome> {
    let mut changes = ChangeSet::new(wiki);
    changes.write("new.md", b"text".into())?;
    wiki.commit(changes, None, "Add a page")
}

/// Returns the name and the text of every file that a reader has, with no regard for its permit.
fn read_everything(wiki: &WikiReader<'_>) -> Result<String> {
    let mut everything = String::new();
    for file in wiki.index.files()? {
        everything += &file.path;
        everything += &wiki.text_in(file.entry.id, file.size)?.content;
    }
    Ok(everything)
}

#[test]
fn an_editors_write_is_committed() {
    let wiki = TestWiki::create();
    let outcome = wiki.gateway.write_as(&list_pages(&wiki, EDITOR), Flags::WRITE, commit_new_page);
    assert_eq!(outcome.unwrap(), Outcome::Committed(wiki.head().parse().unwrap()));
    assert_eq!(wiki.read_file("new.md"), "text");
    wiki.assert_sound();
}

#[test]
fn a_read_only_permit_cannot_write_even_if_the_job_asks_for_too_little() {
    let wiki = TestWiki::create();
    let head = wiki.head();
    for needs in [Flags::WRITE, Flags::READ] {
        let outcome = wiki.gateway.write_as(&list_pages(&wiki, VIEWER), needs, commit_new_page);
        let Err(Error::Refused(refusal)) = outcome else { panic!("{needs}: {outcome:?}") };
        assert_eq!(refusal.status, Refusal::NOT_ALLOWED.status, "{needs}: {refusal}");
    }
    assert_eq!(wiki.head(), head);
    wiki.assert_sound();
}

#[test]
fn a_contributors_write_is_proposed_and_changes_nothing() {
    let wiki = TestWiki::create();
    wiki.grant(CONTRIBUTOR, Role::Contributor);
    let head = wiki.head();
    let call = put_new_page(&wiki.api(CONTRIBUTOR));
    let outcome = wiki.gateway.write_as(&call, Flags::WRITE, commit_new_page).unwrap();
    let Outcome::Proposed(proposal) = outcome else { panic!("{outcome:?}") };

    let owner = wiki.api(OWNER);
    assert_contains(owner.read(&format!("/proposals/{proposal}"))["diff"].text(), "+text");
    owner.get("/pages/New").expect_status(404);
    assert_eq!(wiki.head(), head);
    wiki.assert_sound();
}

#[test]
fn the_reader_of_an_excerpt_never_gets_a_hidden_page() {
    let wiki = RuledWiki::create(Level::Approved);
    wiki.write(OWNER, "HR/Pay", PAY);
    let outsider = list_pages(&wiki, OUTSIDER);
    assert_contains(wiki.gateway.read_as(&outsider, read_everything).unwrap(), SECRET);

    wiki.hide("HR");
    let excerpt = wiki.gateway.read_as(&outsider, read_everything).unwrap();
    assert_contains(&excerpt, "For everyone.");
    assert_lacks(&excerpt, "hr/pay.md");
    assert_lacks(&excerpt, SECRET);

    // Even a job that knows the id of the page's blob cannot read it.
    let blob = wiki.git(&["rev-parse", "HEAD:hr/pay.md"]).parse().unwrap();
    let can_read_blob = move |wiki: &WikiReader<'_>| Ok(wiki.objects.size(blob).is_ok());
    assert!(!wiki.gateway.read_as(&outsider, can_read_blob).unwrap());
    assert!(wiki.gateway.read_as(&list_pages(&wiki, INSIDER), can_read_blob).unwrap());
}

#[test]
fn a_revocation_while_a_body_arrives_is_honoured() {
    let wiki = TestWiki::create();
    let gateway = &wiki.gateway;
    let head = wiki.head();

    let token = gateway.token_from_operator(&wiki.slug, EDITOR, Role::Editor, None);
    let by_token = put_new_page(&wiki.api_with(&token.text));
    let revoke_token = || {
        gateway.operate(|act| tokens::revoke(act, None, &token.id));
    };
    gateway.while_a_body_arrives(&by_token, revoke_token).expect_status(401);

    let in_person = put_new_page(&wiki.api_in_person(EDITOR));
    let revoke_grant = || gateway.revoke_grant(&wiki.slug, EDITOR);
    gateway.while_a_body_arrives(&in_person, revoke_grant).expect_status(403);
    assert_eq!(wiki.head(), head);

    // The same late body is taken from someone who keeps their right.
    wiki.grant(EDITOR, Role::Editor);
    gateway.while_a_body_arrives(&in_person, || {}).expect_status(201);
}
