"""Drafts are bounded, give their space back, and end with their author's access."""

import contextlib
import signal
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from harness.gateway import EDITOR, OWNER, PEOPLE, STRANGER, VIEWER, Wiki, sql
from harness.machine import wait_for
from harness.visitor import NAVIGATION, html

MIB = 1 << 20


def draft(person, page, size=5, **fields):
    return person.send_form(f"/{page}/draft", **{"content": "x" * size} | fields).status_code


def authors(wiki):
    return {who for who, _ in wiki.drafts()}


def size(wiki):
    """What the drafts take, with any room that their copies have left in the worker's database."""
    stored = sum(len(text) for _, text in wiki.drafts())
    return stored + (wiki.folder / "wiki.db").stat().st_size


def copies(wiki):
    return [text for (text,) in sql(wiki.folder / "wiki.db", "SELECT content FROM drafts")]


def as_an_earlier_release_left_it(wiki, drafts):
    """Each draft is an address, a text, and how long from now it was saved."""
    add = """INSERT INTO drafts (pagepath, author_email, content, datetime)
        VALUES ('Page', ?, ?, datetime('now', ?))"""
    for one in drafts:
        sql(wiki.folder / "wiki.db", add, *one)
    wiki.gateway.sql("DELETE FROM drafts")
    wiki.gateway.sql("INSERT INTO drafts SELECT id, '', NULL, '', '', 0, 0, -id FROM wikis")


def test_a_draft_is_bounded_whichever_field_holds_its_bytes(wiki):
    editor = wiki.sign_in(EDITOR)
    for field in ["revision", "cursor_line", "cursor_ch"]:
        assert draft(editor, "Page", **{field: "1" * (15 * MIB)}) == 400
    assert draft(editor, "Page", other="1" * (15 * MIB), revision="abc123", cursor_ch=7) == 200
    assert draft(wiki.sign_in(VIEWER), "Page") == 403
    assert size(wiki) < MIB
    assert [draft(editor, f"P{n}") for n in range(200)] == [200] * 199 + [413]
    assert draft(editor, "P0", 9) == 200


def test_each_person_has_a_share_and_none_can_lock_another_out(gateway, wiki):
    gateway.cli("grant", wiki.slug, "everyone", "editor")
    people = [wiki.sign_in(who) for who in PEOPLE[4:9]]
    assert [draft(people[0], page, 15 * MIB) for page in "AAB"] == [200, 200, 413]
    assert [draft(person, "A", 15 * MIB) for person in people[1:]] == [200, 200, 200, 413]
    assert draft(people[4], "A", 4 * MIB - 2000) == 200
    owner = wiki.sign_in(OWNER)
    assert (draft(owner, "A", MIB - 1000), draft(owner, "B", 2000)) == (200, 413)

    assert size(wiki) > 64 * MIB
    people[0].send_form("/A/draft/discard")
    people[1].save("A", "text")
    people[2].edit("A", draft="discard")
    assert size(wiki) < 21 * MIB
    gateway.cli("revoke", wiki.slug, "everyone")
    assert (authors(wiki), size(wiki) < 2 * MIB) == ({OWNER}, True)


def test_drafts_count_as_writes(make_gateway):
    editor = (
        make_gateway(tables="[limits]\nwrites_per_minute = 2").start().new_wiki().sign_in(EDITOR)
    )
    assert [draft(editor, "Page") for _ in range(3)] == [200, 200, 429]


def test_drafts_end_with_a_grant_and_outlast_a_suspension(gateway, wiki):
    owner, grants = gateway.manager(OWNER), f"/api/wikis/{wiki.slug}/grants"
    for end in [
        lambda: gateway.cli("revoke", wiki.slug, STRANGER),
        lambda: gateway.cli("grant", wiki.slug, STRANGER, "viewer"),
        lambda: owner.delete(f"{grants}/{STRANGER}").raise_for_status(),
    ]:
        gateway.cli("grant", wiki.slug, STRANGER, "editor")
        assert draft(wiki.sign_in(STRANGER), "Page") == draft(wiki.sign_in(EDITOR), "Page") == 200
        gateway.cli("grant", wiki.slug, STRANGER, "editor", "--unapproved")
        assert authors(wiki) == {STRANGER, EDITOR}
        end()
        assert authors(wiki) == {EDITOR}


@pytest.mark.parametrize("grant", ["own", "shared", "of a deleted wiki"])
def test_a_new_account_is_not_shown_the_drafts_of_an_old_one_at_its_address(gateway, wiki, grant):
    who = PEOPLE[10]
    gateway.cli("grant", wiki.slug, who if grant == "own" else "everyone", "editor")
    wiki.sign_in(who).send_form("/Page/draft", content="private words")
    if grant == "of a deleted wiki":
        gateway.cli("wiki", "delete", wiki.slug, "--yes")
    assert gateway.manager(who).delete("/api/me", params={"confirm": who}).is_success
    if grant == "of a deleted wiki":
        gateway.cli("wiki", "restore", wiki.slug)
    else:
        assert authors(wiki) == set()
    if grant == "own":
        gateway.cli("grant", wiki.slug, who, "editor")
    newcomer = wiki.sign_in(who)
    assert "private words" not in newcomer.edit("Page", draft="edit").page.text
    assert authors(wiki) == set()


@pytest.mark.one_machine
def test_the_sweep_ends_what_an_earlier_release_left_and_keeps_what_was_imported(make_gateway):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    assert draft(wiki.sign_in(EDITOR), "Page") == 200
    gateway.stop()
    as_an_earlier_release_left_it(
        wiki,
        [
            (EDITOR, "x", "+1 day"),
            (VIEWER, "x" * MIB, "+1 day"),
            ("gone@example.com", "x" * MIB, "+1 day"),
            (STRANGER, "x", "-1 day"),
            ("user-1@users.ottergate.invalid", "x", "-1 day"),
        ],
    )
    gateway.start()
    wait_for(lambda: authors(wiki) == {EDITOR, STRANGER}, "the sweep")
    wait_for(lambda: size(wiki) < MIB, "the folder to shrink")


@pytest.mark.one_machine
def test_drafts_that_a_move_left_in_the_folder_are_not_moved_again(make_gateway):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    editor, database = wiki.sign_in(EDITOR), wiki.folder / "wiki.db"
    assert editor.get("/Home").is_success
    gateway.stop()
    as_an_earlier_release_left_it(wiki, [(EDITOR, "old words", "+1 day")])
    before_the_move = database.read_bytes()
    gateway.start()
    wait_for(lambda: copies(wiki) == [], "the move")
    assert wiki.drafts() == [(EDITOR, "old words")]
    assert editor.save("Page", "saved").status_code == 302
    gateway.stop()

    # A kill just after the move's commit leaves the file as it was.
    database.write_bytes(before_the_move)
    gateway.start()
    assert "old words" not in editor.get("/Page?edit").text
    assert (wiki.drafts(), copies(wiki)) == ([], [])


def test_copies_that_a_crash_leaves_bring_no_draft_back(make_gateway, tmp_path):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    editor, owner = wiki.sign_in(EDITOR), wiki.sign_in(OWNER)
    editor.send_form("/Saved/draft", content="soon discarded")
    editor.send_form("/Kept/draft", content="hours of work")
    (worker,) = wiki.workers()
    worker.suspend()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(editor.get, "/Kept?edit")
        wait_for(lambda: copies(wiki), "the loan")
        gateway.stop(signal.SIGKILL)
    with contextlib.suppress(psutil.NoSuchProcess):
        worker.kill()
    gateway.start()
    assert editor.save("Saved", "text").status_code == 302
    assert "soon discarded" in copies(wiki)

    gateway.cli("wiki", "export", wiki.slug, tmp_path / "export")
    exported = tmp_path / "export/db.sqlite"
    assert sql(exported, "SELECT author_email, content FROM drafts") == [(EDITOR, "hours of work")]
    assert b"soon discarded" not in exported.read_bytes()
    gateway.cli("backup", tmp_path / "backup")
    restored = make_gateway()
    restored.cli("restore", tmp_path / "backup")
    restored_wiki = Wiki(restored.start(), wiki.slug)
    assert "soon discarded" not in restored_wiki.sign_in(EDITOR).get("/Saved?edit").text
    assert restored_wiki.drafts() == [(EDITOR, "hours of work")]

    assert owner.get("/Saved?edit").is_success
    assert copies(wiki) == []
    assert "soon discarded" not in editor.get("/Saved?edit").text
    assert wiki.drafts() == [(EDITOR, "hours of work")]


def test_the_rename_form_warns_of_everyones_drafts_and_an_excerpts_only_of_ones_own(gateway, wiki):
    wiki.commit({"plan.md": "text", "vault.md": "text"})
    editor, owner = wiki.sign_in(EDITOR), wiki.sign_in(OWNER)

    def warnings():
        items = html(editor.get("/Plan/rename")).select(".invalid-feedback li")
        return [item.text.split()[0] for item in items]

    assert warnings() == []
    assert draft(owner, "Plan") == draft(editor, "Plan") == draft(owner, "Other") == 200
    assert warnings() == [f"{OWNER}'s", "Your"]
    gateway.cli("protect", wiki.slug, "Vault")
    assert warnings() == ["Your"]


def test_a_draft_counts_once_against_the_plan_and_leaves_the_directorys_cache(make_gateway):
    gateway = make_gateway(tables="[plans.small]\ndisk_mib = 3").start()
    wiki = gateway.new_wiki()
    gateway.cli("user", "add", OWNER, "--plan", "small")
    editor = wiki.sign_in(EDITOR)
    assert editor.get("/Home").is_success
    generation = gateway.sql("SELECT value FROM generation")
    assert [draft(editor, page, MIB) for page in "ABC"] == [200, 200, 403]
    assert editor.send_form("/A/draft/discard").is_success
    assert draft(editor, "C", MIB) == 200
    assert gateway.sql("SELECT value FROM generation") == generation


@pytest.mark.parametrize("page", ["Plan/a", "Plan/t", "Plan/source", "Plan/attachment", "a"])
def test_a_safe_method_changes_no_draft(wiki, page):
    editor = wiki.sign_in(EDITOR)
    editor.send_form(f"/{page}/draft", content="hours of work")
    editor.send_form("/Plan/draft", content="hours of work")
    before = wiki.drafts()
    link = NAVIGATION | {"Sec-Fetch-Site": "cross-site"}
    for path in ["draft", "draft/", "draft/discard", "edit?draft=discard", "save"]:
        for method in ["GET", "HEAD", "OPTIONS"]:
            assert editor.request(method, f"/{page}/{path}", headers=link).status_code < 500
    assert wiki.drafts() == before != []
