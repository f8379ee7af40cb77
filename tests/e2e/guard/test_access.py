"""Who gets in, and what they may do there."""

import itertools
import sqlite3
from pathlib import Path

import pytest

from harness.gateway import EDITOR, OWNER, PEOPLE, STRANGER, VIEWER
from harness.visitor import NAVIGATION, SAME_ORIGIN, Visitor

READS = ["/Home", "/Home/history", "/Home/file.txt", "/-/changelog", "/-/create", "/-/healthz"]
RIGHTS = {
    "owner": {"read", "write", "upload", "admin"},
    "editor": {"read", "write", "upload"},
    "token": {"read", "write", "upload"},
    "viewer": {"read"},
    "viewer token": {"read"},
}
CALLERS = [*RIGHTS, "anonymous", "stranger", "foreign token", "foreign cookie", "platform cookie"]
names = (f"n{number}" for number in itertools.count())


@pytest.fixture(scope="module", params=["private", "internal", "public"])
def stage(request, gateway):
    wiki, other = gateway.new_wiki("--visibility", request.param), gateway.new_wiki()
    wiki.commit({"home/file.txt": "attached"})
    callers = {
        "anonymous": wiki.anonymous(),
        "stranger": wiki.sign_in(STRANGER),
        "viewer": wiki.sign_in(VIEWER),
        "editor": wiki.sign_in(EDITOR),
        "owner": wiki.sign_in(OWNER),
        "token": wiki.bearer(),
        "viewer token": wiki.bearer(wiki.token("--role", "viewer")),
        # These three are the owner's own, but were made for another host.
        "foreign token": wiki.bearer(other.token()),
        "foreign cookie": Visitor(wiki.url, headers={"Cookie": other.sign_in(OWNER).cookie()}),
        "platform cookie": Visitor(wiki.url, headers={"Cookie": gateway.sign_in(OWNER).cookie()}),
    }
    return request.param, wiki, callers


@pytest.mark.parametrize("caller", CALLERS)
def test_the_matrix_of_caller_visibility_and_action(stage, caller):
    visibility, wiki, callers = stage
    client, name = callers[caller], next(names)
    is_known = caller in RIGHTS or caller == "stranger"
    rights = set(RIGHTS.get(caller, ()))
    if (
        visibility == "public"
        and caller != "foreign token"
        or visibility == "internal"
        and is_known
    ):
        rights.add("read")

    def check(right, method, path, effect=None, **request):
        head = wiki.git("rev-parse", "HEAD")
        status = client.request(method, path, headers=SAME_ORIGIN, **request).status_code
        if right in rights:
            redirects = effect == "commit" or (right, method) == ("admin", "POST")
            assert status == (302 if redirects else 200), (method, path)
        else:
            assert status == (403 if is_known else 401), (method, path)
        assert (wiki.git("rev-parse", "HEAD") != head) == bool(effect and right in rights), path

    for path in READS:
        check("read", "GET", path)
    check("read", "POST", "/-/search", data={"query": "Welcome"})
    check("write", "GET", "/Home?edit")
    check("write", "POST", "/Home/draft", data={"content": name})
    check("write", "POST", f"/{name}/save", "commit", data={"content": name})
    check("upload", "POST", "/Home/attachments", "commit", files={"file": (f"{name}.txt", b"x")})
    wiki.commit({f"{name}a.md": "text", f"{name}b.md": "text"})
    check("write", "POST", f"/{name}a/rename", "commit", data={"new_pagename": f"{name}c"})
    check("write", "POST", f"/{name}b/delete", "commit")
    check("write", "POST", f"/-/revert/{wiki.git('rev-parse', 'HEAD')}", "commit")
    check("admin", "GET", "/-/admin")
    check("admin", "POST", "/-/admin/content_and_editing", data={"commit_message": "OPTIONAL"})
    wiki.assert_sound()


def test_a_navigation_goes_to_sign_in_and_a_script_gets_401(wiki):
    client = wiki.anonymous()
    navigation = client.get("/A%20b?x=1&y=2", headers=NAVIGATION)
    assert navigation.headers["location"] == "/auth/login?return_to=%2FA%2520b%3Fx%3D1%26y%3D2"
    assert client.get("/", headers={"Accept": "text/html"}).is_redirect
    script = client.get("/", headers={"Accept": "text/html", "Sec-Fetch-Mode": "cors"})
    assert (script.status_code, script.json()["error"]) == (401, "Not authenticated")
    assert script.json()["hint"]
    assert wiki.workers() == []


def test_a_stranger_is_told_who_they_are_and_what_to_do(wiki):
    page = wiki.sign_in(STRANGER).open("/")
    assert page.status_code == 403
    assert STRANGER in page.text
    assert "Ask one of its owners" in page.text
    assert page.headers["x-request-id"] in page.text


@pytest.mark.parametrize(
    ("change", "statuses"),
    [
        (lambda wiki, who: ["revoke", wiki.slug, who], [403, 401]),
        (lambda wiki, who: ["grant", wiki.slug, who, "editor", "--unapproved"], [403, 403]),
        (lambda wiki, who: ["user", "disable", who], [401, 401]),
        (lambda wiki, who: ["wiki", "delete", wiki.slug], [404, 404]),
    ],
    ids=["revoke", "suspend", "disable", "delete"],
)
def test_a_change_by_the_cli_holds_on_the_very_next_request(gateway, wiki, change, statuses):
    who = PEOPLE[-1]
    gateway.cli("grant", wiki.slug, who, "editor")
    clients = [wiki.sign_in(who), wiki.bearer(wiki.token("--user", who))]
    assert [client.get("/").status_code for client in clients] == [200, 200]
    gateway.cli(*change(wiki, who))
    assert [client.get("/").status_code for client in clients] == statuses
    gateway.cli("user", "enable", who)


def test_a_change_by_any_program_holds_on_the_very_next_request(gateway, echo):
    wiki = gateway.new_wiki("--upstream", echo.url)
    client = wiki.sign_in(STRANGER)
    for level, status in [("REGISTERED", 200), ("APPROVED", 403)] * 50:
        gateway.sql("UPDATE wikis SET read_level = ? WHERE slug = ?", level, wiki.slug)
        assert client.get("/").status_code == status


def test_subjects_flags_and_levels_reach_otterwiki(gateway, wiki):
    who = PEOPLE[5]
    client = wiki.sign_in(who)

    def after(*command):
        gateway.cli(*command)
        explained = gateway.listing("explain", wiki.slug, who)["permissions"]
        assert client.me()["permissions"] == explained
        assert (client.save("Page", next(names)).status_code == 302) == ("WRITE" in explained)
        assert (client.upload("Home", "a.txt", b"a").status_code == 302) == ("UPLOAD" in explained)
        return ",".join(explained)

    assert after("grant", wiki.slug, "domain:example.com", "editor") == ""
    assert after("grant", wiki.slug, "everyone", "viewer") == "READ"
    assert after("grant", wiki.slug, "domain:EXAMPLE.org", "upload") == "READ,UPLOAD"
    assert after("grant", wiki.slug, who.upper(), "write", "--unapproved") == "READ,UPLOAD"
    assert after("wiki", "set", wiki.slug, "--write-level", "registered") == "READ,WRITE,UPLOAD"
    assert after("revoke", wiki.slug, "everyone") == ""
    assert wiki.anonymous().get("/").status_code == 401


def test_an_invitation_binds_at_first_sign_in(gateway, wiki):
    who = PEOPLE[6]
    assert "next sign-in" in gateway.cli("grant", wiki.slug, who, "editor")
    assert wiki.sign_in(who).save("Page", "text").status_code == 302
    assert gateway.sql("SELECT 1 FROM grants WHERE subject = ?", who) == []


def test_a_second_wiki_shares_nothing_with_the_first(gateway):
    first, second = gateway.new_wiki(), gateway.new_wiki()
    one, two = first.sign_in(OWNER), second.sign_in(OWNER)
    one.save("Secret", "only in the first")
    one.send_form("/Home/draft", content="a private draft")
    one.submit(one.open("/-/admin"), "#application_preferences form", site_name="First Site")
    assert "First Site" in one.get("/").text

    assert two.get("/Secret").status_code == 404
    assert "only in the" not in two.send_form("/-/search", query="first").text
    assert "private draft" not in two.get("/Home?edit").text
    assert "First Site" not in two.get("/").text
    assert not set(first.workers()) & set(second.workers())


def test_a_new_wiki_inherits_nothing_from_a_deleted_one_of_the_same_name(gateway, wiki):
    editor, token = wiki.sign_in(EDITOR), wiki.bearer()
    editor.save("Old", "old text")
    stored = wiki.stored
    kept = gateway.cli("wiki", "delete", wiki.slug).split()[-1]
    repo = stored.up_to_date() if stored else Path(kept, "repo")
    assert (repo / "old.md").read_text() == "old text\n"

    gateway.cli("wiki", "create", wiki.slug, "--owner", OWNER)
    assert token.get("/").status_code == 401
    assert editor.me()["authenticated"] is False
    assert editor.open("/").status_code == 403
    assert wiki.sign_in(OWNER).get("/Old").status_code == 404


def test_my_wikis_lists_what_i_can_open_and_keeps_names_as_text(gateway):
    who = PEOPLE[7]
    mine, suspended, other = (gateway.new_wiki("--name", 'A & "b"') for _ in range(3))
    gateway.cli("grant", mine.slug, who, "viewer")
    gateway.cli("grant", suspended.slug, who, "viewer", "--unapproved")
    page = gateway.sign_in(who).open("/").text
    assert [f"//{wiki.host}" in page for wiki in (mine, suspended, other)] == [True, False, False]
    assert "A &#38; &#34;b&#34;" in page
    assert gateway.anonymous().get("/app").status_code == 401


@pytest.mark.one_machine
def test_changes_hold_after_an_older_database_is_put_back(gateway, wiki, tmp_path):
    client = wiki.sign_in(VIEWER)
    live, copy = sqlite3.connect(gateway.data / "ottergate.db"), sqlite3.connect(tmp_path / "copy")
    live.backup(copy)
    gateway.cli("grant", wiki.slug, VIEWER, "editor")
    assert "WRITE" in client.me()["permissions"]
    copy.backup(live)
    gateway.cli("revoke", wiki.slug, VIEWER)
    assert client.get("/").status_code == 403
