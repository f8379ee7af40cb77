//! A token or a consent for one folder ends when a rename would show it other pages.

use crate::access::{Level, Role};
use crate::server::harness::{JsonParts, OUTSIDER, OWNER, RuledWiki, SECRET, TestToken};

fn wiki_with_drafts() -> RuledWiki {
    let wiki = RuledWiki::create(Level::Approved);
    wiki.write(OWNER, "Drafts/Essay", "To be finished.");
    wiki
}

fn token_for_drafts(wiki: &RuledWiki) -> TestToken {
    wiki.gateway.token_from_operator(&wiki.slug, OWNER, Role::Editor, Some("Drafts"))
}

/// Asserts that a token and a consent for `Drafts` outlive the deletion of `deleted_page`, and end
/// when `old` is then renamed to `new`. The wiki also has the folder `Private`.
fn assert_a_rename_ends_them(deleted_page: Option<&str>, old: &str, new: &str) {
    let wiki = wiki_with_drafts();
    wiki.write(OWNER, "Private/Diary", SECRET);
    let token = token_for_drafts(&wiki);
    let by_token = wiki.api_with(&token.text);
    let by_consent = wiki.api_with(&wiki.consent_to_folder(OWNER, "Drafts"));
    let for_the_whole_wiki = wiki.api(OWNER);
    if let Some(page) = deleted_page {
        wiki.delete(OWNER, page);
    }
    by_token.get("/pages").expect_success();
    by_consent.get("/pages").expect_success();

    wiki.rename(OUTSIDER, old, new);
    by_token.get("/pages").expect_status(401);
    by_consent.get("/pages").expect_status(401);
    for_the_whole_wiki.get("/pages").expect_status(200);
    let audit = wiki.manager(OWNER).read("/audit");
    let is_audited = audit["events"].list().iter().any(|event| {
        event["detail"].text().contains(&token.id) && event["action"] != "token.create"
    });
    assert!(is_audited, "{audit}");
}

#[test]
fn it_ends_when_its_folder_is_renamed_onto_other_pages() {
    assert_a_rename_ends_them(None, "Drafts", "Private");
}

#[test]
fn it_ends_when_its_folder_is_renamed_onto_the_history_of_other_pages() {
    assert_a_rename_ends_them(Some("Private/Diary"), "Drafts", "Private");
}

#[test]
fn it_ends_when_other_pages_are_renamed_onto_its_folder() {
    assert_a_rename_ends_them(Some("Drafts/Essay"), "Private", "Drafts");
}

#[test]
fn it_does_not_go_back_to_a_name_that_has_been_used_since() {
    let wiki = wiki_with_drafts();
    let api = wiki.api_with(&token_for_drafts(&wiki).text);
    wiki.rename(OUTSIDER, "Drafts", "Writing");
    wiki.write(OWNER, "Drafts/Diary", SECRET);
    wiki.delete(OWNER, "Drafts/Diary");
    wiki.rename(OUTSIDER, "Writing", "Drafts");
    api.get("/pages").expect_status(401);
}
