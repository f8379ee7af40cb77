"""No save loses another's edit."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect

from harness.agents import Clone, tool
from harness.browser import save, visit, write
from harness.gateway import EDITOR, OWNER, PEOPLE
from harness.repositories import run_git
from harness.visitor import form_fields, html

TEXT = "# Plan\n\nfirst\n\nsecond\n\nthird\n"


@pytest.fixture
def plan(gateway, wiki):
    gateway.cli("user", "add", OWNER, "--name", "Ann <i>O'Neil")
    wiki.commit({"plan.md": TEXT})
    return wiki


def patch(wiki, old, new, page="Plan"):
    agent = wiki.bearer()
    revision = tool(agent, "read_note", path=page)["revision"]
    done = tool(agent, "edit_note", path=page, revision=revision, old_string=old, new_string=new)
    assert isinstance(done, dict), done


def stored(wiki, file="plan.md"):
    wiki.assert_sound()
    return (wiki.repo / file).read_text()


def test_an_agents_edit_of_another_paragraph_is_merged_and_the_person_is_told(plan, page):
    write(visit(page, plan, EDITOR, "/Plan"), "fourth")
    patch(plan, "first", "FIRST")
    save(page)
    expect(page.locator(".sticky-alerts")).to_contain_text("O'Neil changed this page while you")
    assert stored(plan) == "# Plan\n\nFIRST\n\nsecond\n\nthird\nfourth\n"
    assert plan.git("log", "-1", "--format=%ae %s") == f"{EDITOR} From the browser"


def test_a_clash_stores_nothing_until_the_person_has_settled_it(plan, page):
    visit(page, plan, EDITOR, "/Plan?edit").locator(".cm-content").click()
    page.keyboard.press("Control+A")
    page.keyboard.insert_text("# Plan\n\nmy <b>first\n\nsecond\n\nthird\n\n\n\nmy end\n")
    theirs = "# Plan\n\ntheir first\n\nsecond\n\nthird\n\n\n\ntheir end\n"
    plan.sign_in(OWNER).save("Plan", theirs, "Their reason")
    head = plan.git("rev-parse", "HEAD")
    save(page)
    expect(page.locator("li")).to_contain_text(["O'Neil"])
    expect(page.locator("[data-side]")).to_have_text(
        ["my <b>first", "their first", "my end", "their end"]
    )
    assert plan.git("rev-parse", "HEAD") == head

    page.get_by_label("Keep theirs").first.check()
    page.get_by_label("Keep both").last.check()
    page.locator("textarea").press("Control+End")
    page.keyboard.insert_text("typed\n")
    expect(page.get_by_label("Keep yours").first).to_be_disabled()
    # The page moves on again meanwhile.
    patch(plan, "second", "SECOND")
    page.get_by_role("button", name="Save").click()
    expect(page.locator("article")).to_contain_text("typed")
    assert stored(plan) == theirs.replace("second", "SECOND") + "my end\ntyped\n"


def test_going_back_to_the_editor_and_saving_again_builds_on_the_first_save(plan, page):
    visit(page, plan, EDITOR, "/Plan?edit")
    page.wait_for_selector("#saveform [name=editor]", state="attached")
    sent = page.evaluate("Object.fromEntries(new FormData(saveform))")
    person = plan.sign_in(EDITOR)
    for text in [TEXT + "\nfourht\n", TEXT + "\nfourth\n", TEXT]:
        assert person.send_form("/Plan/save", **sent | {"content": text}).status_code == 302
        assert stored(plan) == text
    patch(plan, "first", "FIRST")
    person.send_form("/Plan/save", **sent | {"content": TEXT + "\nlast\n"})
    assert stored(plan) == TEXT.replace("first", "FIRST") + "\nlast\n"
    # That one was merged, so no commit has the editor's text.
    person.send_form("/Plan/save", **sent | {"content": TEXT})
    assert stored(plan) == TEXT.replace("first", "FIRST")
    # Nor has one after a clash.
    patch(plan, "second", "theirs")
    text = TEXT.replace("second", "ours")
    clash = person.send_form("/Plan/save", **sent | {"content": text + "\n\noops\n"})
    assert person.submit(clash).is_success
    assert "oops" in stored(plan)
    person.send_form("/Plan/save", **sent | {"content": text})
    assert stored(plan) == text.replace("first", "FIRST")


def test_a_save_through_a_linked_folder_overwrites_nothing(plan):
    (plan.repo / "alias").symlink_to("real")
    plan.commit({"real/other.md": "other"})
    editor = plan.sign_in(EDITOR).edit("Alias/New")
    plan.commit({"real/new.md": "theirs\n"})
    assert editor.save("ours").status_code == 409
    assert stored(plan, "real/new.md") == "theirs\n"


def test_markers_never_reach_a_page_and_a_pages_own_stay(plan):
    markers = "<<<<<<< ours\na\n=======\nb\n>>>>>>> theirs\n"
    plan.commit({"plan.md": f"{markers}\nline\r\n".encode()})
    person = plan.sign_in(EDITOR)
    editor = person.edit("Plan")
    patch(plan, "line", "theirs")
    clash = editor.save(f"{markers}\nours".replace("\n", "\r\n"))
    assert clash.status_code == 409
    assert person.submit(clash).is_success
    assert stored(plan) == f"{markers}\nours\n"


def test_a_restored_draft_carries_its_own_revision(plan):
    person = plan.sign_in(EDITOR)
    draft = {"content": TEXT + "\nfourth\n", "revision": person.edit("Plan").revision}
    assert person.send_form("/Plan/draft", **draft).is_success
    patch(plan, "first", "FIRST")
    overview = person.open("/Plan?edit").text
    editor = person.edit("Plan", draft="edit")
    for said in (overview, editor.page.text):
        assert ("merges the draft" in said, "overwrites" in said) == (True, False)
    assert editor.save(editor.text).status_code == 302
    assert stored(plan) == TEXT.replace("first", "FIRST") + "\nfourth\n"
    assert plan.drafts() == []


@pytest.mark.parametrize("way", ["browser", "rest", "git"])
def test_an_edit_follows_its_page_through_renames(plan, way):
    person = plan.sign_in(EDITOR)
    editor = person.edit("Plan")
    person.send_form("/Plan/draft", content="draft", revision=editor.revision)
    for old, new in [("Plan", "Next"), ("Next", "Plans/Zoë 100%")]:
        if way == "git":
            clone = Clone(plan)
            (clone.path / f"{old.lower()}.md").unlink()
            clone.commit({f"{new.lower()}.md": TEXT}).push()
        elif way == "rest":
            assert plan.api().post(f"/pages/{old}/rename", json={"new_path": new}).is_success
        else:
            plan.sign_in(OWNER).send_form(f"/{old}/rename", new_pagename=new)
    patch(plan, "first", "FIRST", "Plans/Zoë 100%")
    plan.commit({"plan.md": "It has moved.\n"})
    shown = editor.save(TEXT + "\nfourth", follow=True)
    assert ("renamed this page" in shown.text, shown.url.path) == (True, "/Plans/Zoë 100%")
    assert stored(plan, "plans/zoë 100%.md") == TEXT.replace("first", "FIRST") + "\nfourth\n"
    assert stored(plan) == "It has moved.\n"
    assert plan.drafts() == []


def test_a_clash_in_a_renamed_page_is_settled_under_its_new_name(plan):
    person = plan.sign_in(EDITOR)
    editor = person.edit("Plan")
    plan.api().post("/pages/Plan/rename", json={"new_path": "Next"})
    patch(plan, "third", "theirs", "Next")
    clash = editor.save(TEXT.replace("third", "ours"))
    assert "renamed to Next" in html(clash).text
    assert person.submit(clash).is_success
    assert plan.git("ls-files").split() == ["home.md", "next.md"]
    assert stored(plan, "next.md") == TEXT.replace("third", "ours")


def test_a_page_that_was_deleted_comes_back_only_when_its_editor_says_so(plan):
    person = plan.sign_in(EDITOR)
    editor = person.edit("Plan")
    plan.api().delete("/pages/Plan")
    asked = editor.save(TEXT + "more")
    assert (asked.status_code, (plan.repo / "plan.md").exists()) == (409, False)
    assert all(words in html(asked).text for words in ("was deleted", "O'Neil"))
    assert person.submit(asked).is_success
    assert stored(plan) == TEXT + "more\n"


def test_a_page_that_was_created_meanwhile_is_not_overwritten(plan):
    person = plan.sign_in(EDITOR)
    editor, other = person.edit("New"), person.edit("Other")
    plan.api().put("/pages/New", json={"content": "# New\n\ntheirs\n"})
    clash = editor.save("# New\n\nours")
    assert [one.text.strip() for one in html(clash).select("[data-side]")] == ["ours", "theirs"]
    assert ("was created" in clash.text, stored(plan, "new.md")) == (True, "# New\n\ntheirs\n")
    assert other.save("text").status_code == 302


@pytest.mark.parametrize("message", ["REQUIRED", "DISABLED"])
def test_an_old_version_can_be_restored_and_a_save_with_no_revision_overwrites(plan, message):
    plan.prefer(commit_message=message)
    person, old = plan.sign_in(EDITOR), plan.git("rev-parse", "--short=6", "HEAD")
    patch(plan, "first", "FIRST")
    page = person.open(f"/Plan/edit/{old}")
    person.submit(page, "#saveform", content=html(page).select_one("#content_editor").text)
    assert stored(plan) == TEXT
    patch(plan, "first", "FIRST")
    assert person.send_form("/Plan/save", content="mine", revision="").status_code == 302
    assert person.save("Plan", "mine again").status_code == 302
    assert stored(plan) == "mine again\n"


def test_a_revision_is_never_ignored_and_outlasts_a_refusal(gateway, plan):
    person = plan.sign_in(EDITOR)
    editor = person.edit("Plan")
    patch(plan, "first", "FIRST")
    for revision, status in [("abcdef1", 409), ("HEAD~1", 400), ("abc", 400)]:
        refused = person.send_form("/Plan/save", content="mine", revision=revision)
        assert (refused.status_code, html(refused).textarea.text.strip()) == (status, "mine")
    fields = {"content": "mine", "revision": editor.revision}
    assert person.send_form("/Plan/save", files={"a": b"a"}, **fields).status_code == 415
    assert "clashes" in plan.bearer().post("/Plan/save", data=fields).json()["hint"]

    gateway.cli("user", "sign-out", EDITOR)
    handed_back = editor.save(TEXT + "\nfourth")
    assert form_fields(html(handed_back).form)["revision"] == editor.revision
    plan.sign_in(EDITOR).submit(handed_back)
    assert stored(plan) == TEXT.replace("first", "FIRST") + "\nfourth\n"


def test_every_acknowledged_line_of_people_and_agents_is_in_the_page(gateway, wiki):
    gateway.cli("grant", wiki.slug, "everyone", "editor")
    pages, sections = ["one", "two", "three"], [f"## Part {n}\n" for n in range(4)]
    wiki.commit({f"{page}.md": "\n".join(sections) for page in pages})

    def in_the_browser(who):
        person = wiki.sign_in(who)

        def add(page, change):
            editor = person.edit(page)
            answer = editor.save(change(editor.text))
            while answer.status_code == 409:
                # Keeps both sides, as the page's own script would.
                document = html(answer)
                lines = form_fields(document.form)["content"].splitlines(keepends=True)
                for clash in reversed(document.select("[data-clash]")):
                    theirs = clash.select_one("[data-side=theirs]").text.removeprefix("\n")
                    lines.insert(int(clash["data-clash"]), theirs)
                answer = person.submit(answer, follow=False, content="".join(lines))
            assert answer.status_code == 302, answer.text
            return True

        return add

    def by_rest(api):
        def add(page, change):
            now = api.get(f"/pages/{page}").json()
            new = {"content": change(now["content"]), "revision": now["revision"]}
            return api.put(f"/pages/{page}", json=new).is_success

        return add

    def by_git(clone):
        def add(page, change):
            clone.git("fetch")
            clone.git("reset", "--hard", "origin/main")
            clone.commit({f"{page}.md": change((clone.path / f"{page}.md").read_text())})
            return run_git(clone.path, "push").returncode == 0

        return add

    def work(number, add):
        dice, acknowledged = random.Random(number), []
        for turn in range(20):
            page, part, line = dice.choice(pages), dice.choice(sections), f"by {number}: {turn}"
            if add(page, lambda text, a=part, b=line: text.replace(a, f"{a}{b}\n")):
                acknowledged.append((page, line))
        return acknowledged

    writers = [in_the_browser(who) for who in PEOPLE[4:8]]
    writers += [by_rest(wiki.api()), by_rest(wiki.api()), by_git(Clone(wiki))]
    with ThreadPoolExecutor(len(writers)) as pool:
        done = list(pool.map(work, range(len(writers)), writers))
    assert all(done[:6])
    for page in pages:
        lines = [line for line in stored(wiki, f"{page}.md").splitlines() if line.startswith("by")]
        assert sorted(lines) == sorted(line for one, line in sum(done, []) if one == page)
