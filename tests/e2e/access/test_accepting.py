"""Accepting a proposal lands what was shown, under the rights of its author and its reviewer."""

import pytest

from harness.gateway import OWNER
from harness.protection import (
    CONTRIBUTOR,
    INSIDER,
    OUTSIDER,
    PAY,
    SECRET,
    RuledWiki,
    lines,
    written,
)
from harness.visitor import html

LINK = "Read [[Manual]].\n"


@pytest.fixture
def wiki(gateway):
    return RuledWiki.create(gateway)


def propose_a_rename(wiki):
    """The browser's form leaves the links for the acceptance to mend."""
    fields = {"new_pagename": "Handbook", "update_backlinks": "1"}
    wiki.browser(CONTRIBUTOR).send_form("/Manual/rename", **fields)
    (proposal,) = wiki.rest().get("/proposals").json()["proposals"]
    return proposal["id"]


def test_a_rename_mends_only_links_that_both_author_and_reviewer_may_change(wiki):
    wiki.write({"Manual": "How to."} | dict.fromkeys(["Index", "Agents", "Ours", "Theirs"], LINK))
    wiki.cli("wiki set", "--agent-instructions", "Agents")
    wiki.cli("protect", "Ours", "--writers", INSIDER)
    wiki.cli("protect", "Theirs", "--writers", CONTRIBUTOR)
    number = propose_a_rename(wiki)
    shown = {who: wiki.proposal(number, who)["diff"] for who in (OWNER, INSIDER)}
    wiki.decide(number, INSIDER).raise_for_status()
    assert [wiki.text(page) for page in ("Agents", "Ours", "Theirs")] == [LINK] * 3
    assert "Handbook" in wiki.text("Index")
    for who, mended in [(OWNER, ["index.md", "theirs.md"]), (INSIDER, ["index.md"])]:
        files = ["agents.md", "index.md", "ours.md", "theirs.md"]
        assert [file for file in files if file in shown[who]] == mended


def test_it_is_refused_if_it_is_no_longer_what_was_previewed(wiki):
    wiki.write({"Manual": "How to.", "Agents": LINK})
    wiki.cli("wiki set", "--agent-instructions", "Agents")
    number, owner = propose_a_rename(wiki), wiki.manager(OWNER)
    shown = wiki.proposal(number)
    page = owner.open(shown["url"])
    wiki.write({"Index": LINK})
    form = "form:has([value=AcceptProposal])"
    wiki.assert_refused(lambda: owner.submit(page, form), 409)
    wiki.assert_refused(lambda: wiki.decide(number, preview=shown["preview"]), 409)
    assert html(page).select_one(f"{form} [name=preview]")["value"] == shown["preview"]

    shown = wiki.proposal(number)
    assert (shown["status"], shown["would_publish"]) == ("open", [])
    wiki.decide(number, preview=shown["preview"]).raise_for_status()
    assert "Handbook" in wiki.text("Index")
    # The reviewer is an owner, and the author is not.
    assert wiki.text("Agents") == LINK


def test_one_that_removes_a_protected_page_and_writes_outside_needs_an_owner_to_publish(wiki):
    wiki.hide(pages={"HR": "Contents", "HR/Pay": PAY})
    removal = {"action": "delete", "path": "HR/Pay"}
    padded = wiki.propose(removal, written("Padded", PAY + lines("padding", 30)))
    reworded = wiki.propose(removal, written("Reworded", f"They get {SECRET}."))
    for number, file in [(padded, "padded.md"), (reworded, "reworded.md")]:
        wiki.assert_refused(lambda number=number: wiki.decide(number, INSIDER), 409)
        wiki.assert_refused(lambda number=number: wiki.decide(number, OWNER), 409)
        assert wiki.proposal(number)["would_publish"] == [file]

    def publish(who):
        shown = wiki.proposal(reworded, who)["preview"]
        return wiki.decide(reworded, who, publish=True, preview=shown)

    wiki.assert_refused(lambda: publish(INSIDER), 403)
    wiki.assert_refused(lambda: wiki.decide(reworded, OWNER, publish=True), 422)
    wiki.assert_secrets_kept()
    publish(OWNER).raise_for_status()
    assert SECRET in wiki.text("Reworded", OUTSIDER)
    assert wiki.names() == {"hr"}


def test_an_owner_who_accepts_lends_no_power_to_move_things(wiki):
    wiki.hide(pages={"HR": "Contents", "HR/Pay": PAY, "Club/Rota": "Who brings cake."})
    for old, new, status in [("HR/Pay", "Wages", 409), ("HR", "Elsewhere", 403)]:
        number = wiki.propose({"action": "rename", "path": old, "new_path": new})
        if old == "HR":
            wiki.rename("Club", new)
        wiki.assert_refused(lambda number=number: wiki.decide(number), status)
    assert wiki.text("Elsewhere/Rota", OUTSIDER)

    # Its author may rename the whole of it to a name that holds nothing.
    number = wiki.propose({"action": "rename", "path": "HR", "new_path": "People"})
    assert wiki.proposal(number)["would_publish"] == []
    wiki.decide(number, INSIDER).raise_for_status()
    assert wiki.names() == {"hr", "people"}


def test_it_cannot_be_accepted_while_its_author_could_not_make_it(gateway, wiki):
    wiki.hide()
    number = wiki.propose(written("HR/Idea", "More leave."))
    rule, grant = ("protect", wiki.slug, "HR", "--readers", INSIDER), ("grant", wiki.slug)
    for take_away, give_back in [
        (rule, (*rule, CONTRIBUTOR)),
        ((*grant, CONTRIBUTOR, "viewer"), (*grant, CONTRIBUTOR, "contributor")),
        (("user", "disable", CONTRIBUTOR), ("user", "enable", CONTRIBUTOR)),
    ]:
        gateway.cli(*take_away)
        try:
            wiki.assert_refused(lambda: wiki.decide(number), 409)
            assert not wiki.proposal(number)["can_accept"]
        finally:
            gateway.cli(*give_back)
    wiki.decide(number).raise_for_status()


def test_a_padded_proposal_needs_an_owner_even_after_its_source_is_deleted(wiki):
    wiki.hide()
    removal = {"action": "delete", "path": "HR/Pay"}
    number = wiki.propose(removal, written("Padded", PAY + lines("padding")))
    wiki.rest().delete("/pages/HR/Pay").raise_for_status()
    assert wiki.proposal(number)["would_publish"] == ["padded.md"]
    wiki.assert_refused(lambda: wiki.decide(number, INSIDER), 409)
    wiki.assert_secrets_kept()
