"""What becomes of a name that its pages have left: writes that come late, and freeing it."""

import pytest

from harness.browser import pick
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
    merge,
    move,
    start_again,
    written,
)
from harness.repositories import run_git

PICTURE = {"filename": "chart.png", "content": "Y2hhcnQ="}
PASTE = """(editor, content) => {
    const clipboardData = new DataTransfer();
    clipboardData.items.add(new File([content], "chart.png", { type: "image/png" }));
    editor.dispatchEvent(new ClipboardEvent("paste", { clipboardData, bubbles: true }));
}"""


@pytest.fixture
def wiki(gateway):
    return RuledWiki.create(gateway)


def test_nothing_is_added_below_a_page_that_has_moved_under_a_rule(wiki):
    wiki.hide()
    wiki.write({"Plan": "Still open."})
    waiting, clone = wiki.propose(written("Plan/Idea", SECRET)), wiki.clone(INSIDER)
    wiki.rename("Plan", f"HR/{SECRET_NAME}", INSIDER)
    text = {"content": SECRET}
    for who in (INSIDER, OUTSIDER):
        rest = wiki.rest(who)
        for attempt in [
            lambda rest=rest: rest.put("/pages/Plan/Notes", json=text),
            lambda rest=rest: rest.post("/pages/Plan/append", json=text),
        ]:
            answer = wiki.assert_refused(attempt, 409)
            assert (SECRET_NAME in answer.text.lower()) == (who == INSIDER)
    wiki.assert_refused(
        lambda: wiki.rest(INSIDER).post("/pages/Plan/attachments", json=PICTURE), 404
    )
    wiki.assert_refused(lambda: wiki.browser(INSIDER).upload("Plan", "chart.png", b"chart"), 409)
    wiki.assert_refused(lambda: wiki.decide(waiting), 409)
    merge(clone.commit({"plan/chart.png": SECRET})).refused()
    wiki.assert_secrets_kept()

    wiki.write({"Plan": "A new plan.", "Plan/Notes": "On the new plan."}, OUTSIDER)
    wiki.rest(OUTSIDER).post("/pages/Plan/attachments", json=PICTURE).raise_for_status()


def test_a_late_writer_is_told_the_new_name_only_if_they_may_read_it(wiki):
    wiki.hide()
    wiki.cli("protect", "Board")
    wiki.rename("HR", f"Board/{SECRET_NAME}")
    for who in (OWNER, INSIDER):
        answer = wiki.assert_refused(lambda who=who: wiki.put("HR/Late", "Late.", who), 409)
        assert (SECRET_NAME in answer.text.lower()) == (who == OWNER)
    answer = wiki.assert_refused(lambda: wiki.put("HR/Late", "Late.", OUTSIDER), 403)
    assert SECRET_NAME not in answer.text.lower()


def test_a_picture_pasted_in_an_editor_from_before_a_rename_follows_its_page(wiki, page):
    wiki.hide()
    wiki.write({"Plan": "Still open."})
    page.goto(f"{wiki.url}/auth/login")
    pick(page, INSIDER)
    page.wait_for_url(lambda url: url.startswith(wiki.url) and "/auth/" not in url)
    page.goto(f"{wiki.url}/Plan/edit")
    page.locator(".cm-content").click()
    wiki.rename("Plan", "HR/Plan", INSIDER)
    page.once("dialog", lambda prompt: prompt.accept("chart.png"))
    with page.expect_response(lambda answer: "inline_attachment" in answer.url) as upload:
        page.locator(".cm-content").evaluate(PASTE, SECRET)
    assert upload.value.ok
    wiki.assert_secrets_kept()
    assert len(wiki.rest(INSIDER).get("/pages/HR/Plan/attachments").json()["attachments"]) == 1


def test_a_proposal_from_before_a_rename_is_refused_even_beside_a_new_page_at_the_old_name(wiki):
    wiki.hide()
    early = wiki.propose(written("HR/Idea", SECRET))
    wiki.rename("HR", "People")
    wiki.assert_refused(lambda: wiki.decide(early), 409)
    wiki.write({"HR": "See People."})
    wiki.assert_refused(lambda: wiki.decide(early), 409)
    wiki.decide(wiki.propose(written("HR/Later", SECRET))).raise_for_status()
    wiki.assert_secrets_kept()
    assert wiki.text("HR/Later", INSIDER) == SECRET


def test_a_file_that_passes_through_an_old_name_within_a_push_is_not_published(wiki):
    wiki.hide()
    wiki.rename("HR", "People")
    clone = wiki.clone(INSIDER).commit({"hr/late.md": SECRET})
    clone.refused()
    run_git(move(clone, "hr/late.md", "people/late.md").commit({}).path, "push")
    wiki.assert_secrets_kept()
    assert wiki.text("HR/Late") is None


def test_a_save_is_handed_back_if_its_page_was_published_meanwhile(wiki):
    wiki.hide(pages={"HR": "Contents", "HR/Party": "On Friday.\n"})
    editor = wiki.browser(INSIDER).edit("HR/Party")
    wiki.rename("HR/Party", "Party")
    wiki.free("Party")
    answer = wiki.assert_refused(lambda: editor.save(f"On Friday.\n\nWith {SECRET}.\n"))
    assert SECRET in answer.text
    assert "more people can read it now" in answer.text
    assert wiki.text("Party", OUTSIDER) == "On Friday.\n"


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
    wiki.assert_refused(lambda: wiki.put("HR/Pay", PAY, INSIDER))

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
        wiki.assert_refused(lambda who=who: wiki.decide(number, who))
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


def test_a_merge_does_not_leave_a_late_edit_in_the_history_of_the_old_name(wiki):
    wiki.hide()
    wiki.write({"Plan": lines("plan")})
    clone = wiki.clone(INSIDER)
    wiki.rename("Plan", "HR/Plan")
    merge(clone.commit({"plan.md": lines("plan") + SECRET}))
    assert "pull --rebase" in clone.refused()
    clone.git("pull", "--rebase")
    clone.push()
    assert SECRET in wiki.text("HR/Plan")
    wiki.assert_secrets_kept()


def test_a_late_file_does_not_pass_through_a_push_by_someone_who_lost_sight_of_its_page(wiki):
    wiki.cli("protect", "Board")
    wiki.write({"Plan": "Still open."})
    wiki.rename("Plan", f"Board/{SECRET_NAME}")
    clone = wiki.clone(INSIDER).commit({"plan/notes.md": SECRET})
    clone.git("rm", "plan/notes.md")
    assert SECRET_NAME not in clone.commit({}).refused()
    wiki.assert_secrets_kept()
