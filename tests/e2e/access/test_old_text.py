"""Restore, revert and undo bring text back only to those who could read it."""

import pytest

from harness.gateway import OWNER
from harness.protection import (
    INSIDER,
    OUTSIDER,
    PAY,
    SECRET,
    SECRET_NAME,
    RuledWiki,
    lines,
    merge,
)
from harness.visitor import html


@pytest.fixture
def wiki(gateway):
    return RuledWiki.create(gateway)


def restore(wiki, page, who=OWNER, **body):
    return wiki.rest(who).post(f"/pages/{page}/restore", json=body)


def test_a_restore_does_not_bring_protected_text_through_a_symlink(wiki):
    wiki.write({"Plain": "Deleted by mistake."})
    clone = wiki.clone(OUTSIDER)
    (clone.path / "note.md").symlink_to("hr/pay.md")
    clone.commit({}).push()
    wiki.hide()
    wiki.git("rm", "note.md", "plain.md")
    wiki.commit({})
    wiki.assert_refused(lambda: restore(wiki, "Note"), 422)
    restore(wiki, "Plain").raise_for_status()
    wiki.assert_secrets_kept()


def test_a_restore_does_not_bring_back_a_sealed_version(wiki):
    wiki.hide()
    secret_version = wiki.head()
    wiki.write({"HR/Pay": "Nothing to tell."})
    wiki.rename("HR", "People")
    wiki.free("HR")
    wiki.write({"HR": "For all to use."})
    for who in (INSIDER, OWNER):
        wiki.assert_refused(
            lambda who=who: restore(wiki, "HR/Pay", who, revision=secret_version), 422
        )
    restore(wiki, "People/Pay", INSIDER, revision=secret_version).raise_for_status()
    assert wiki.text("People/Pay") == PAY
    wiki.assert_secrets_kept()


def test_a_revert_that_would_publish_needs_an_owner_who_says_so(wiki):
    wiki.hide(pages={"HR": "Contents", "HR/Report": lines("finding") + f"{SECRET}\n"})
    wiki.write({"HR/Report": lines("finding")})
    address = f"/-/revert/{wiki.head()}"
    wiki.rename("HR/Report", "Report")
    wiki.free("Report")
    assert wiki.text("Report", OUTSIDER) == lines("finding")
    insider, owner = wiki.browser(INSIDER), wiki.browser(OWNER)
    wiki.assert_refused(lambda: insider.send_form(address, message="Back"), 403)
    wiki.assert_refused(lambda: insider.send_form(address, message="Back", publish="1"), 403)
    wiki.assert_refused(lambda: owner.send_form(address, message="Back"), 403)
    wiki.assert_secrets_kept()
    boxes = [html(one.open(address)).select("input[name=publish]") for one in (insider, owner)]
    assert list(map(len, boxes)) == [0, 1]
    assert owner.send_form(address, message="Back", publish="1").is_redirect
    assert SECRET in wiki.text("Report", OUTSIDER)


def test_an_undos_commit_names_only_the_open_files_that_it_left(wiki):
    hidden = f"HR/{SECRET_NAME}"
    wiki.hide(pages={hidden: "First.", "Contested": "First.", "Simple": "First."})
    wiki.write({hidden: "Second.", "Contested": "Second.", "Simple": "Second."}, INSIDER)
    wiki.write({hidden: "Third.", "Contested": "Third."})
    done = wiki.undo(INSIDER).raise_for_status().json()
    assert set(done["not_undone"]) == {f"hr/{SECRET_NAME}.md", "contested.md"}
    assert wiki.text("Simple") == "First."
    assert "contested.md" in wiki.git("log", "-1", "--format=%B")
    wiki.assert_secrets_kept()


def test_an_undo_leaves_a_page_that_was_moved_under_a_rule(wiki):
    wiki.hide("Team/HR", {"Team/HR/Pay": PAY, "Budget": lines("item"), "Welcome": "Hello."})
    wiki.rename("Budget", "Team/HR/Budget", INSIDER)
    wiki.rename("Welcome", "Team", INSIDER)
    wiki.write({"Team/HR/Budget": lines("item") + SECRET})
    done = wiki.undo(INSIDER).raise_for_status().json()
    wiki.assert_secrets_kept()
    assert "team/hr/budget.md" in done["not_undone"]
    assert SECRET in wiki.text("Team/HR/Budget", INSIDER)
    assert wiki.text("Welcome", OUTSIDER) == "Hello."


def test_an_undo_brings_back_what_a_merge_dropped(wiki):
    clone = wiki.clone(INSIDER).commit({"aside.md": "Meanwhile."})
    wiki.write({"Open": "For everyone. Improved.\n"})
    merge(clone, "--strategy=ours").push()
    assert wiki.text("Open") == "For everyone.\n"
    wiki.undo(INSIDER).raise_for_status()
    assert (wiki.text("Open"), wiki.text("Aside")) == ("For everyone. Improved.\n", None)


def test_an_undo_is_refused_if_it_is_no_longer_what_was_previewed(gateway, wiki):
    wiki.write({"Spam": "Buy now."}, INSIDER)
    shown = wiki.undo(INSIDER, dry_run=True).json()["preview"]
    query = {"who": INSIDER, "since": "2020-01-01"}
    page = wiki.manager(OWNER).get(f"/app/wikis/{wiki.slug}/activity", params=query)
    assert html(page).select_one("#preview [name=preview]")["value"] == shown
    wiki.write({"Useful": "Worth keeping."}, INSIDER)
    wiki.assert_refused(lambda: wiki.undo(INSIDER, preview=shown), 409)
    shown = wiki.undo(INSIDER, dry_run=True).json()["preview"]
    wiki.undo(INSIDER, preview=shown).raise_for_status()
    assert wiki.pages(OWNER) == {"home", "open"}
