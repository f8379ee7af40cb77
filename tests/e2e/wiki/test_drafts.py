"""Drafts are bounded, give their space back, and end with their author's access."""

import pytest

from harness.gateway import EDITOR, OWNER, PEOPLE, STRANGER, VIEWER, sql
from harness.machine import wait_for
from harness.visitor import NAVIGATION

MIB = 1 << 20


def draft(person, page, size=5, **fields):
    return person.send_form(f"/{page}/draft", **{"content": "x" * size} | fields).status_code


def authors(wiki):
    return {who for who, _ in wiki.drafts()}


def size(wiki):
    if wiki.stored:
        return sum(len(text) for _, text in wiki.drafts())
    return (wiki.folder / "wiki.db").stat().st_size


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
    wiki, database = gateway.new_wiki(), gateway.data / "wikis/wiki1/wiki.db"
    assert draft(wiki.sign_in(EDITOR), "Page") == 200
    gateway.stop()
    sql(database, "DROP TABLE draft_authors")
    add = "INSERT INTO drafts (author_email, content, datetime) VALUES (?, ?, datetime('now', ?))"
    for who, when in [(VIEWER, "+1 day"), ("gone@example.com", "+1 day"), (STRANGER, "-1 day")]:
        sql(database, add, who, "x" * (MIB if when[0] == "+" else 1), when)
    gateway.start()
    wait_for(lambda: authors(wiki) == {EDITOR, STRANGER}, "the sweep")
    assert size(wiki) < MIB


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
