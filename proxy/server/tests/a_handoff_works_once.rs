//! The link that carries a session from the platform host to a wiki's host is hard to misuse.

use crate::access::Role;
use crate::base::clock::MINUTE;
use crate::server::harness::{Answer, Call, EDITOR, TestWiki, Visitor};

fn get(wiki: &TestWiki, visitor: &mut Visitor, url: &str) -> Answer {
    visitor.send(&wiki.gateway, Call::get(url))
}

/// Takes a browser that is signed in on the platform host up to the hand-off's last step.
fn handoff_link(wiki: &TestWiki, visitor: &mut Visitor) -> String {
    let to_platform = get(wiki, visitor, &format!("{}/auth/login?return_to=/auth/me", wiki.url));
    get(wiki, visitor, to_platform.location().unwrap()).location().unwrap().into()
}

#[test]
fn a_handoff_is_for_one_use_one_wiki_and_one_minute() {
    let wiki = TestWiki::create();
    let other = wiki.neighbour();
    other.grant(EDITOR, Role::Editor);
    let mut visitor = Visitor::signed_in(&wiki.gateway, EDITOR);
    let link = handoff_link(&wiki, &mut visitor);
    get(&wiki, &mut visitor, &link.replace(&wiki.url, &other.url)).expect_status(400);
    get(&wiki, &mut visitor, &link).expect_status(400);

    let link = handoff_link(&wiki, &mut visitor);
    wiki.gateway.advance_clock(MINUTE);
    get(&wiki, &mut visitor, &link).expect_status(400);

    let link = handoff_link(&wiki, &mut visitor);
    assert_eq!(visitor.open(&wiki.gateway, &link).json()["authenticated"], true);
    get(&wiki, &mut visitor, &link).expect_status(400);
}
