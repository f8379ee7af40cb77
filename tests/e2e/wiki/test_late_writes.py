"""Among several gateways: a request that stands still, or is cut short, while others go on."""

import contextlib
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.fleet import through
from harness.gateway import EDITOR, OWNER, VIEWER, Wiki, sql
from harness.machine import wait_for


@pytest.fixture
def gateway(fleet):
    fleet.wait_until_ready()
    return fleet.first


@contextlib.contextmanager
def standing_still_in(gateway, write, at=None):
    """It stops once the write has been judged, or `at` a marker on a relay. Yields the answer that
    is to come."""
    relay, marker = at or (gateway.storage, b"PUT ")
    relay.hold(marker)
    with ThreadPoolExecutor(1) as pool:
        late = pool.submit(write)
        assert relay.holds.wait(60)
        gateway.process.send_signal(signal.SIGSTOP)
        try:
            if not at:
                relay.release()
            yield late
        finally:
            relay.release()
            gateway.process.send_signal(signal.SIGCONT)


def test_a_gateway_that_wakes_late_in_a_write_forks_nothing(fleet, wiki):
    here, there = fleet.gateways
    wiki.commit({"plan.md": "first\n\nsecond\n"})
    editor, api = through(here, wiki.sign_in(EDITOR)).edit("Plan"), through(there, wiki.api())
    change = {"content": "FIRST\n\nsecond\n", "revision": api.get("/pages/Plan").json()["revision"]}
    with standing_still_in(here, lambda: editor.save("first\n\nsecond\n\nlate\n")) as late:
        assert api.put("/pages/Plan", json=change).is_success
    assert late.result().status_code == 302
    wait_for(lambda: here.events("a write was overtaken"), "the lost swap")
    assert (wiki.repo / "plan.md").read_text() == "FIRST\n\nsecond\n\nlate\n"
    assert wiki.git("rev-list", "--merges", "HEAD") == ""


@pytest.mark.parametrize("change", [("protect", "Plan"), ("revoke", EDITOR)])
def test_a_write_that_wakes_late_is_judged_again(gateway, wiki, change):
    wiki.commit({"plan.md": "soon private"})
    api = through(gateway, wiki.api(wiki.token("--user", EDITOR)))
    with standing_still_in(
        gateway, lambda: api.post("/pages/Plan/rename", json={"new_path": "Open"})
    ) as late:
        gateway.cli(change[0], wiki.slug, change[1])
    assert late.result().status_code == 503
    assert wiki.git("ls-files").split() == ["home.md", "plan.md"]


@pytest.mark.parametrize(
    ("late", "first", "held", "outcome"),
    [("accept", "reject", "storage", "rejected"), ("reject", "accept", "database", "accepted")],
)
def test_a_proposal_is_decided_once(fleet, wiki, late, first, held, outcome):
    here, there = fleet.gateways
    proposed = wiki.api(wiki.token("--role", "contributor")).put("/pages/A", json={"content": "x"})
    route = f"/api/wikis/{wiki.slug}/proposals/{proposed.json()['proposal']['id']}"
    slow, quick = through(here, here.manager(OWNER)), through(there, there.manager(EDITOR))
    at = (getattr(here, held), {"storage": b"PUT ", "database": b"lock_platform"}[held])
    with standing_still_in(here, lambda: slow.post(f"{route}/{late}", json={}), at) as answer:
        assert quick.post(f"{route}/{first}", json={}).status_code == 200
    assert answer.result().status_code == 409
    assert [one["status"] for one in wiki.api().get("/proposals").json()["proposals"]] == [outcome]
    assert ("a.md" in wiki.git("ls-files")) == (outcome == "accepted")


def test_a_change_of_access_fails_nobody_elses_first_view_or_upload(gateway, wiki):
    editor = through(gateway, wiki.sign_in(EDITOR))
    gateway.cli("wiki", "create", "unopened", "--owner", OWNER, "--visibility", "public")
    reader = through(gateway, Wiki(gateway, "unopened").anonymous())
    assert editor.get("/Home").is_success
    for slug, request, status in [
        ("unopened", lambda: reader.get("/Home"), 200),
        (wiki.slug, lambda: editor.upload("Home", "file.txt", b"text"), 302),
    ]:
        with standing_still_in(gateway, request) as late:
            gateway.sql("UPDATE wikis SET name = 'Another' WHERE slug = ?", slug)
        assert late.result().status_code == status
    assert wiki.git("show", "HEAD:home/file.txt") == "text"


def test_a_read_that_a_rename_overtakes_shows_no_protected_page(fleet, wiki):
    here, there = fleet.gateways
    owner, viewer = (
        through(there, wiki.api()),
        through(here, wiki.api(wiki.token("--user", VIEWER))),
    )
    owner.put("/pages/Vault", json={"content": "the secret"})
    there.cli("protect", wiki.slug, "Vault")
    assert viewer.get("/pages/Vault").status_code == 404
    # After this it reads the wiki's rules again, once it has learnt where the head is.
    there.cli("user", "add", VIEWER, "--name", wiki.slug)
    here.database.hold(wiki.slug.encode())
    with ThreadPoolExecutor(1) as pool:
        late = pool.submit(viewer.get, "/pages/Vault")
        assert here.database.holds.wait(60)
        renamed = owner.post("/pages/Vault/rename", json={"new_path": "Safe"})
        here.database.release()
    assert (renamed.status_code, late.result().status_code) == (200, 404)


def test_a_save_that_wakes_late_takes_no_newer_draft_away(fleet, wiki):
    here, there = fleet.gateways
    editor = wiki.sign_in(EDITOR)
    assert editor.send_form("/Plan/draft", content="first").is_success
    with standing_still_in(here, lambda: through(here, editor).save("Plan", "first")) as late:
        assert through(there, editor).send_form("/Plan/draft", content="first, and more").is_success
        # It has five seconds of leeway.
        there.sql("UPDATE drafts SET saved_at = saved_at + 10")
    assert late.result().status_code == 302
    assert wiki.drafts() == [(EDITOR, "first, and more")]


def test_a_draft_is_kept_though_its_tab_is_closed(gateway, wiki):
    editor = through(gateway, wiki.sign_in(EDITOR))
    assert editor.get("/Plan/edit").is_success
    # The first loan makes the table that is watched below.
    assert editor.send_form("/Plan/draft/discard").is_success
    (worker,) = wiki.workers()
    worker.suspend()
    with socket.create_connection(("127.0.0.1", gateway.port)) as tab:
        tab.sendall(
            f"POST /Plan/draft HTTP/1.1\r\nHost: {wiki.host}\r\nCookie: {editor.cookie()}\r\n"
            "Sec-Fetch-Site: same-origin\r\nContent-Type: application/x-www-form-urlencoded\r\n"
            "Content-Length: 12\r\n\r\ncontent=last".encode()
        )
        wait_for(lambda: sql(wiki.folder / "wiki.db", "SELECT 1 FROM loans"), "the loan")
        tab.shutdown(socket.SHUT_WR)
        assert tab.recv(1) == b""
    worker.resume()
    assert wait_for(wiki.drafts, "the draft") == [(EDITOR, "last")]


def test_an_author_leaves_only_so_many_notes_of_saves(gateway, wiki):
    gateway.sql("DELETE FROM notes")
    editor = wiki.sign_in(EDITOR)

    def save(who, name):
        revision = wiki.git("rev-parse", "HEAD")
        assert who.send_form("/A/save", content=name, revision=revision, editor=name).is_redirect

    save(editor, "first")
    gateway.sql("""INSERT INTO notes SELECT int4send(n), value, expires_at - n, holder
        FROM notes, generate_series(1, 150) AS n""")
    save(wiki.sign_in(OWNER), "theirs")
    save(editor, "second")
    counts = "SELECT count(*), count(*) FILTER (WHERE length(key) > 4) FROM notes GROUP BY holder"
    assert sorted(gateway.sql(counts)) == [(1, 1), (100, 2)]


def test_drafts_are_ordered_by_the_databases_clock(make_gateway):
    gateway = make_gateway(platform=True).start()
    wiki = gateway.new_wiki()
    editor = wiki.sign_in(EDITOR)
    gateway.sql("""CREATE OR REPLACE FUNCTION now_ms() RETURNS BIGINT LANGUAGE sql
        RETURN (extract(epoch FROM statement_timestamp()) + 3600) * 1000""")
    for text in ["first", "second"]:
        assert editor.send_form("/Plan/draft", content=text).is_success
        assert wiki.drafts() == [(EDITOR, text)]
        gateway.sql("UPDATE drafts SET saved_at = now_ms() / 1000")
    assert editor.save("Plan", "second").status_code == 302
    assert wiki.drafts() == []
