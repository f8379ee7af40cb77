"""git does not say what a commit moves. A guess never opens anything, and spares everyday work."""

import pytest

from harness.gateway import OWNER
from harness.protection import (
    CONTRIBUTOR,
    INSIDER,
    OUTSIDER,
    PAY,
    SECRET,
    SECRET_NAME,
    RuledWiki,
    lines,
    move,
    written,
)

TEMPLATE = "# Offer\n\nName: to fill in\n\nSalary: to fill in\n"


@pytest.fixture
def wiki(gateway):
    return RuledWiki.create(gateway)


def batch(wiki, who, *changes):
    return wiki.rest(who).post("/batch", json={"changes": changes})


def rewritten(wiki, page, text):
    revision = wiki.rest().get(f"/pages/{page}").json()["revision"]
    return written(page, text) | {"revision": revision}


def test_a_batch_cannot_put_a_page_under_a_rule_and_move_it_out(wiki):
    wiki.hide(pages={"HR": "Kept.", "HR/Pay": PAY})
    out = {"action": "rename", "path": "HR/Pay", "new_path": "Salaries"}
    wiki.assert_refused(lambda: batch(wiki, CONTRIBUTOR, out, written("HR/Pay", PAY)), 422)
    wiki.rest().delete("/pages/HR/Pay").raise_for_status()
    for who in (OWNER, INSIDER, CONTRIBUTOR):
        for first in ({"action": "restore", "path": "HR/Pay"}, written("HR/Pay", PAY)):
            wiki.assert_refused(lambda who=who, first=first: batch(wiki, who, first, out), 422)
    whole = {"action": "rename", "path": "HR", "new_path": "People"}
    batch(wiki, INSIDER, written("HR/Pay", PAY), whole).raise_for_status()
    wiki.assert_secrets_kept()


def test_a_link_and_the_instructions_stay_with_a_page_whose_old_text_is_copied(wiki):
    wiki.hide(pages={"HR/Ann": TEMPLATE, "HR/Bob": TEMPLATE + "\n", "Agents": "Old rules.\n"})
    wiki.cli("wiki set", "--agent-instructions", "Agents")
    for page in ("HR/Ann", "HR/Bob"):
        wiki.cli("share", page)
    changes = rewritten(wiki, "HR/Ann", "Ann gets 50."), written("HR/Cy", TEMPLATE)
    batch(wiki, INSIDER, *changes).raise_for_status()
    files = {"hr/bob.md": "Bob gets 40.", "hr/di.md": TEMPLATE + "\n"}
    wiki.clone(OWNER).commit(files | {"agents.md": "New.", "archive.md": "Old rules.\n"}).push()
    assert [link["page"] for link in wiki.links()] == ["hr/ann", "hr/bob"]
    assert wiki.names() == {"hr", "agents"}
    instructions = "SELECT agent_instructions FROM wikis WHERE slug = ?"
    assert "Agents" in str(wiki.gateway.sql(instructions, wiki.slug))


def test_a_rename_tells_a_guest_no_hidden_name(wiki):
    wiki.hide(pages={"HR/Pay": PAY, "HR/Brief": "See [the pay](/HR/Pay).\n"})
    link = wiki.cli("share", "HR/Brief")
    assert "not told" in wiki.rename("HR/Pay", f"HR/{SECRET_NAME}", INSIDER).text
    shown = wiki.anonymous().open(link).text.lower()
    assert "the pay" in shown
    assert SECRET_NAME not in shown


@pytest.mark.parametrize(
    "commands",
    [
        [("protect", "HR", "--writers", INSIDER)],
        [("protect", "Salaries"), ("unprotect", "HR")],
    ],
)
def test_splitting_a_rule_does_not_open_the_past_of_a_page_that_has_moved(wiki, commands):
    wiki.hide(pages={"HR": "First draft.", "HR/Pay": PAY})
    wiki.write({"HR": "Second draft."})
    wiki.rename("HR/Pay", "Salaries")
    for command in commands:
        wiki.cli(*command)
    assert "first draft" in wiki.published()
    wiki.assert_secrets_kept()


@pytest.mark.parametrize("how", ["edited", "in one commit"])
def test_a_folder_token_ends_when_git_gives_its_name_to_another_folder(wiki, how):
    wiki.write({"Drafts/Essay": "An essay.", "Private/Diary": lines("day")})
    token, clone = wiki.token("--folder", "Drafts"), wiki.clone(OUTSIDER)
    move(clone, "drafts", "old")
    if how == "edited":
        move(clone.commit({}), "private", "drafts").commit({"drafts/diary.md": lines("day", 13)})
    else:
        move(clone, "private", "drafts").commit({})
    clone.push()
    assert wiki.rest(token).get("/pages").status_code == 401


def test_a_folder_token_follows_a_git_rename_that_edits_one_page(wiki):
    wiki.write({"Drafts/A": lines("a") + "[[Drafts/B]]\n", "Drafts/B": lines("b")})
    token, clone = wiki.token("--folder", "Drafts"), wiki.clone(OUTSIDER)
    move(clone, "drafts", "final").commit({"final/a.md": lines("a") + "[[Final/B]]\n"}).push()
    wiki.write({"Drafts/Diary": SECRET})
    assert wiki.pages(token) == {"final/a", "final/b"}


@pytest.mark.parametrize("who", [INSIDER, OWNER])
def test_a_pull_across_a_rename_of_open_pages_is_no_move_of_a_hidden_one(wiki, who):
    form = lines("a heading of the template")
    wiki.hide(pages={"HR/Notes": form + "Hush.\n", "HR/Gone": form + "Shh.\n", "Trip/Notes": form})
    clone = wiki.clone(who).commit({"trip/notes.md": form + "Boots.\n"})
    wiki.write({"HR/Notes": form + "Hush.\nMore.\n"})
    wiki.rest().delete("/pages/HR/Gone").raise_for_status()
    wiki.rename("Trip", "Outing")
    wiki.write({"Outing/Notes": "# Outing\n" + form})
    clone.git("pull", "--no-rebase", "--no-edit")
    clone.push()
    assert wiki.names() == {"hr"}


def test_everyday_changes_beside_a_rule_move_nothing(wiki):
    wiki.hide(pages={"HR": lines("welcome"), "HR/Notes": lines("alpha"), "Inbox/Note": "File it."})
    wiki.write({"Company": "About us.\n", "Template": TEMPLATE})
    wiki.cli("protect", "Template", "--writers", INSIDER)
    clone = wiki.clone(INSIDER)
    clone.git("rm", "hr/notes.md")
    clone.commit({}).commit({"trip/notes.md": "Boots.", "offer.md": TEMPLATE})
    clone.commit({"template.md": TEMPLATE + "Start: to fill in\n"})
    move(clone, "inbox/note.md", "hr/note.md").commit({}).push()
    assert wiki.put("Inbox/Next", "Another.", OUTSIDER).status_code == 201
    pasted = rewritten(wiki, "Company", "About us.\n" + lines("welcome"))
    batch(wiki, OWNER, rewritten(wiki, "HR", "Moved."), pasted).raise_for_status()
    assert wiki.names() == {"hr", "template"}


def test_an_owner_is_told_when_a_guess_has_hidden_a_page(wiki):
    wiki.hide(pages={"HR": "Kept.", "HR/Pay": lines("pay")})
    changes = {"action": "delete", "path": "HR/Pay"}, written("Wages", lines("pay", 13))
    assert "wages is protected now" in batch(wiki, OWNER, *changes).json()["warnings"][0]
