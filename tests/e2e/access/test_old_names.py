"""An owner frees a name that protected pages have left, and its past stays hidden."""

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
    merge,
    start_again,
    written,
)


@pytest.fixture
def wiki(gateway):
    return RuledWiki.create(gateway)


def test_a_freed_name_is_open_and_its_past_is_sealed_until_an_owner_opens_that_too(wiki):
    wiki.hide(pages={"HR/Pay": PAY, f"HR/{SECRET_NAME}": "A plan."})
    wiki.write({"HR/Pay": "The bonus is nougat.\n"})
    clone = wiki.clone(OUTSIDER).commit({"aside.md": "From before the rename."})
    wiki.rename("HR", "People")
    wiki.write({"People/Pay": "The bonus is toffee.\n"})
    wiki.free("HR")
    assert (wiki.names(), wiki.freed()) == ({"people"}, {"hr"})
    for page in ("HR", "HR/Pay"):
        wiki.write({page: "Ask the office."}, OUTSIDER)
        merge(clone)
    clone.push()
    wiki.assert_secrets_kept()
    assert "ask the office" in wiki.published()
    assert "nougat" not in wiki.published()
    assert len(wiki.rest(OUTSIDER).get("/pages/HR/Pay/history").json()["history"]) == 1
    assert SECRET in wiki.clone(INSIDER).git("log", "--patch")
    # Outsiders would be left with no page at all there.
    wiki.assert_refused(lambda: wiki.put("HR/Pay", PAY, INSIDER), 403)

    owner, address = wiki.manager(OWNER), f"{wiki.route}/protections/HR"
    wiki.assert_refused(lambda: owner.delete(address), 404)
    wiki.assert_secrets_kept()
    owner.delete(address, params={"history": "true"}).raise_for_status()
    assert (wiki.names(), wiki.freed()) == ({"people"}, set())
    assert SECRET in wiki.published()
    assert "toffee" not in wiki.published()
    wiki.write({"HR/Pay": PAY}, INSIDER)


def test_unprotecting_opens_the_history_only_of_a_name_that_stood_alone(wiki):
    wiki.hide("Alone", {"Alone": "Once it said nougat."})
    wiki.hide()
    wiki.write({"Alone": "Harmless.", "HR/Pay": "Nothing to tell."})
    wiki.rename("HR", "People")
    wiki.write({"People/Pay": f"More {SECRET}."})
    wiki.write({"People/Pay": "Fit to print."})
    wiki.cli("unprotect", "Alone")
    wiki.cli("unprotect", "People")
    assert wiki.text("People/Pay", OUTSIDER) == "Fit to print."
    assert "nougat" in wiki.published()
    wiki.assert_secrets_kept()
    assert (wiki.names(), wiki.freed()) == ({"hr"}, {"people"})

    # It is the rule's only name now, but its pages were renamed away.
    wiki.cli("unprotect", "HR")
    wiki.assert_secrets_kept()
    assert (wiki.names(), wiki.freed()) == (set(), {"hr", "people"})


def test_work_from_before_a_name_was_freed_is_not_published_there(wiki):
    wiki.hide()
    number = wiki.propose(written("HR/Idea", f"More {SECRET}."))
    clone = wiki.clone(INSIDER).commit({"hr/offline.md": f"Yet more {SECRET}."})
    wiki.rename("HR", "People")
    wiki.free("HR")
    wiki.write({"HR": "For all to use."}, OUTSIDER)
    merge(clone).refused()
    assert wiki.rest(OUTSIDER).get(f"/proposals/{number}").status_code == 404
    assert wiki.rest(OUTSIDER).get("/proposals").json()["proposals"] == []
    assert SECRET in wiki.proposal(number, CONTRIBUTOR)["diff"]
    for who in (INSIDER, OWNER):
        wiki.assert_refused(lambda who=who: wiki.decide(number, who), 409)
    wiki.assert_secrets_kept()

    start_again(clone).commit({"hr/fresh.md": "Written in the open."}).push()
    assert wiki.text("HR/Fresh", OUTSIDER) == "Written in the open."


def test_an_owner_can_open_a_held_name_together_with_its_past(wiki):
    wiki.hide(pages={"HR/Pay": "Once it said nougat."})
    wiki.rename("HR", "People")
    wiki.write({"People/Pay": PAY})
    assert "nougat" not in wiki.published()
    wiki.cli("unprotect", "HR", "--history")
    assert "nougat" in wiki.published()
    wiki.assert_secrets_kept()
    assert (wiki.names(), wiki.freed()) == ({"people"}, set())


def test_a_new_rule_at_an_old_name_gives_its_readers_none_of_the_past(wiki):
    wiki.hide()
    wiki.rename("HR", "People")
    wiki.cli("protect", "HR", "--readers", OUTSIDER)
    wiki.write({"HR": "Another department.", "HR/Pay": "Nougat."}, OUTSIDER)
    assert wiki.pages(OUTSIDER) - wiki.pages(INSIDER) == {"hr", "hr/pay"}
    assert wiki.pages(INSIDER) - wiki.pages(OUTSIDER) == {"people/pay"}
    history = wiki.clone(OUTSIDER).git("log", "--patch")
    assert ("Nougat." in history, SECRET in history) == (True, False)
    wiki.assert_secrets_kept()
