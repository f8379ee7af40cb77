"""A write by someone who has not heard of a move follows its page, or is refused."""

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


def test_a_folder_of_nearly_the_same_name_does_not_reopen_the_old_one(wiki):
    wiki.hide()
    wiki.write({"_Drafts/Kept": "Stays open.", "Drafts/Plan": "Goes to HR."})
    wiki.rename("Drafts", "HR/Drafts")
    wiki.assert_refused(lambda: wiki.put("Drafts/Late", SECRET, INSIDER), 409)
    wiki.write({"_Drafts/More": "Open too."}, INSIDER)
    wiki.assert_secrets_kept()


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
    answer = wiki.assert_refused(lambda: editor.save(f"On Friday.\n\nWith {SECRET}.\n"), 409)
    assert SECRET in answer.text
    assert "more people can read it now" in answer.text
    assert wiki.text("Party", OUTSIDER) == "On Friday.\n"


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


def hide(wiki, name):
    wiki.cli("protect", name, "--readers", INSIDER, CONTRIBUTOR)


def renamed_twice(wiki):
    hide(wiki, "HR")
    wiki.rename("Team", "Crew")
    wiki.rename("Crew", "HR/Crew")


def moved_before_its_folder(wiki):
    hide(wiki, "HR")
    wiki.rename("Team/Plan", "HR/Plan")
    wiki.rename("Team", "Crew")


def protected_after_its_folders_rename(wiki):
    wiki.rename("Team", "Crew")
    hide(wiki, "Crew/Plan")


def moved_and_edited_by_git(wiki):
    clone = move(wiki.clone(OWNER), "team/plan.md", "board/plan.md")
    clone.commit({"board/plan.md": "Decided.\n" + lines("plan")}).push()
    hide(wiki, "Board")


def moved_from_under_a_lock_that_then_ends(wiki):
    hide(wiki, "HR")
    wiki.cli("protect", "Team/Plan", "--writers", INSIDER, CONTRIBUTOR)
    wiki.rename("Team/Plan", "HR/Plan")
    wiki.cli("unprotect", "Team/Plan")


def moved_through_a_name_that_is_then_freed(wiki):
    hide(wiki, "HR")
    wiki.rename("Team/Plan", "HR/Plan")
    wiki.rename("HR", "People")
    wiki.free("HR")


@pytest.mark.parametrize(
    "meanwhile",
    [
        renamed_twice,
        moved_before_its_folder,
        protected_after_its_folders_rename,
        moved_and_edited_by_git,
        moved_from_under_a_lock_that_then_ends,
        moved_through_a_name_that_is_then_freed,
    ],
)
@pytest.mark.parametrize("team_has_a_rule", [False, True])
def test_a_write_is_late_however_its_page_came_to_fewer_readers(wiki, meanwhile, team_has_a_rule):
    if team_has_a_rule:
        wiki.cli("protect", "Team", "--readers", INSIDER, CONTRIBUTOR, OUTSIDER)
    wiki.write({"Team/Plan": lines("plan"), "Team/Lunch": lines("lunch")})
    waiting = wiki.propose(written("Team/Plan/Idea", SECRET))
    clone = wiki.clone(INSIDER).commit({"team/plan.md": lines("plan") + SECRET})
    meanwhile(wiki)

    text = {"content": SECRET}
    wiki.assert_refused(lambda: wiki.rest(INSIDER).post("/pages/Team/Plan/append", json=text), 409)
    wiki.assert_refused(lambda: wiki.decide(waiting), 409)
    assert "pull --rebase" in merge(clone).refused()
    clone.git("pull", "--rebase")
    clone.push()
    assert SECRET in wiki.clone(INSIDER).git("log", "--patch")
    assert SECRET not in wiki.clone(OUTSIDER).git("log", "--patch")


def test_a_stale_commit_is_late_even_if_the_old_name_is_in_use(wiki):
    wiki.hide()
    wiki.write({"Plan": lines("plan")})
    clone = wiki.clone(INSIDER).commit({"plan.md": lines("plan") + SECRET})
    wiki.rename("Plan", "HR/Plan")
    wiki.write({"Plan": "Moved.\n"})
    run_git(clone.path, "pull", "--no-rebase", "--no-edit")
    clone.commit({"plan.md": "Moved.\n", "hr/plan.md": lines("plan") + SECRET}).refused()
    clone.git("reset", "--soft", "@{u}")
    clone.commit({}).push()
    assert SECRET in wiki.text("HR/Plan")
    wiki.assert_secrets_kept()


def test_the_advice_for_a_late_file_leads_to_a_push_that_is_taken(wiki):
    wiki.hide()
    wiki.write({"Plan": lines("plan")})
    clone = wiki.clone(INSIDER).commit({"plan/notes.md": SECRET})
    wiki.rename("Plan", "HR/Plan")
    clone.git("pull", "--rebase")
    assert "moved to hr/plan" in clone.refused()
    move(clone, "plan/notes.md", "hr/plan/notes.md").commit({})
    assert "git reset --soft @{u} && git commit" in clone.refused()
    clone.git("reset", "--soft", "@{u}")
    clone.commit({}).push()
    assert wiki.text("HR/Plan/Notes") == SECRET
    wiki.assert_secrets_kept()


def test_a_new_page_may_pass_through_an_old_name(wiki):
    wiki.hide()
    wiki.write({"Draft": lines("plan")})
    wiki.rename("Draft", "HR/Plan")
    clone = wiki.clone(OUTSIDER).commit({"draft.md": "Party ideas", "draft/cake.png": "Cake"})
    clone.git("rm", "draft/cake.png")
    move(clone, "draft.md", "party.md").commit({}).push()
    assert wiki.text("Party") == "Party ideas"


def test_a_stale_write_does_not_land_on_another_page_at_the_old_name(wiki):
    wiki.hide()
    wiki.write({"Plan": lines("plan"), "Budget": lines("budget")})
    revision = wiki.head()
    waiting = wiki.propose({"action": "append", "path": "Budget", "content": SECRET})
    rename = {"action": "rename", "path": "Plan", "new_path": "HR/Plan"}
    batch = {"changes": [rename, written("Plan", "Moved.")]}
    wiki.rest().post("/batch", json=batch).raise_for_status()
    paste = f"/Plan/inline_attachment?began_at={revision}"
    picture = {"file": ("chart.png", SECRET.encode(), "image/png")}
    wiki.assert_refused(lambda: wiki.browser(INSIDER).send_form(paste, files=picture), 409)

    wiki.rename("Budget", "HR/Budget")
    wiki.write({"Budget": lines("budget")})
    stale = {"content": lines("budget") + SECRET, "revision": revision, "merge": True}
    wiki.assert_refused(lambda: wiki.rest(INSIDER).put("/pages/Budget", json=stale), 409)
    wiki.assert_refused(lambda: wiki.decide(waiting), 409)
    wiki.assert_secrets_kept()


def test_the_answer_to_a_late_commit_tells_no_sealed_name(wiki):
    wiki.hide(pages={f"HR/{SECRET_NAME}": "A plan."})
    wiki.write({"News": "From while the name was protected."})
    clones = {name: wiki.clone(OUTSIDER) for name in (SECRET_NAME, "nothing")}
    wiki.rename("HR", "People")
    wiki.free("HR")
    wiki.write({"HR": "Open."})
    wiki.rename("HR", "People/Office")
    for name, clone in clones.items():
        clone.commit({f"hr/{name}.md": "A guess."})
        clone.git("rm", f"hr/{name}.md")
        assert "is no longer there" in merge(clone.commit({})).refused()


def test_moves_in_a_push_are_remembered_before_there_is_any_rule(wiki):
    wiki.write({"Plan": lines("plan"), "Budget": lines("budget")})
    waiting = [wiki.propose(written(f"{page}/Idea", SECRET)) for page in ("Plan", "Budget")]
    clone = wiki.clone(OWNER)
    move(clone, "plan.md", "board/decision.md").commit({"plan.md": "Moved."}).push()
    move(clone, "budget.md", "board/money.md").commit({})
    clone.commit({"board/money.md": "All new."}).push()
    hide(wiki, "Board")
    for number in waiting:
        wiki.assert_refused(lambda number=number: wiki.decide(number), 409)


def test_a_refusal_does_not_tell_whether_a_protected_name_has_pages(wiki):
    hide(wiki, "Full/Pay")
    hide(wiki, "Empty/Pay")
    wiki.write({"Full/Pay": PAY, "One/A": "One.", "Two/A": "Two."})
    clone = wiki.clone(OUTSIDER)
    move(move(clone, "one/a.md", "full/a.md"), "two/a.md", "empty/a.md").commit({}).push()
    answers = [wiki.put(f"{folder}/Pay/X", "A guess.", OUTSIDER) for folder in ("One", "Two")]
    assert [answer.status_code for answer in answers] == [201, 201]


def test_work_on_a_page_that_never_left_or_has_come_back_is_not_late(wiki):
    wiki.hide()
    wiki.write({"Plan": lines("plan"), "Plan/Part": lines("part"), "Team/Lunch": lines("lunch")})
    revision = wiki.head()
    appends = [
        wiki.propose({"action": "append", "path": page, "content": "More."})
        for page in ("Plan/Part", "Team/Lunch")
    ]
    move(wiki.clone(OWNER), "plan.md", "hr/plan.md").commit({}).push()
    wiki.rename("Team", "Crew")
    wiki.rename("Crew", "Team")
    hide(wiki, "Crew")
    for number in appends:
        wiki.decide(number).raise_for_status()
    stale = {"content": "First.\n" + lines("lunch"), "revision": revision, "merge": True}
    wiki.rest(INSIDER).put("/pages/Team/Lunch", json=stale).raise_for_status()
    assert wiki.text("Team/Lunch").split()[::25] == ["First.", "More."]

    wiki.write({"Plan": "A new plan."})
    paste = f"/Plan/inline_attachment?began_at={wiki.head()}"
    wiki.write({"Plan": "Edited by someone else."})
    picture = {"file": ("chart.png", b"chart", "image/png")}
    wiki.browser(INSIDER).send_form(paste, files=picture).raise_for_status()


def test_splitting_a_lock_does_not_end_the_refusal_of_late_writes(wiki):
    wiki.hide()
    wiki.write({"Team/Plan": lines("plan"), "Team/Lunch": lines("lunch")})
    wiki.cli("protect", "Team", "--writers", INSIDER)
    wiki.rename("Team/Plan", "HR/Plan")
    # The lock has followed the page, so this sets one of its two names apart.
    wiki.cli("protect", "HR/Plan", "--writers", CONTRIBUTOR)
    text = {"content": SECRET}
    wiki.assert_refused(lambda: wiki.rest(INSIDER).post("/pages/Team/Plan/append", json=text), 409)
