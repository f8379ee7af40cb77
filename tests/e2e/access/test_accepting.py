"""Accepting a proposal lands what was shown, under the rights of its author and its reviewer."""

import pytest

from harness.gateway import OWNER
from harness.protection import (
    CONTRIBUTOR,
    INSIDER,
    RuledWiki,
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
